import math

import casadi as ca
import numpy as np
import pytest

from plants import Axis, InputError, InputRange, NoSolutionError, Plant, simulate
from synthesis import GainTable, schedule_lqr, state_feedback_law, table_margins

CART = Plant.from_equations(
    ["x", "v"],
    ["force"],
    lambda s: {"x": s.v, "v": (s.force + s.push) / s.mass},
    parameters=["mass", "push"],
    defaults={"mass": 1.0, "push": 0.0},
)


def test_table_over_two_axes_has_the_closed_form_everywhere():
    mass, push = Axis("mass", [1, 2, 5]), Axis("push", [1, 4])
    K = schedule_lqr(CART, [mass, push], lambda point: [point["push"], 0], 1).table["K"]
    assert K.shape == (1, 2, 3, 2)
    np.testing.assert_allclose(K[0, 0], np.tile(np.sqrt(push.values), (3, 1)))
    np.testing.assert_allclose(K[0, 1], np.sqrt(2 * np.outer(mass.values, np.sqrt(push.values))))


def test_failure_names_the_grid_point():
    plant = Plant.from_equations(["x"], ["u"], lambda s: {"x": s.x + s.p * s.u}, parameters=["p"])
    with pytest.raises(NoSolutionError, match="at p = 0: the plant cannot be stabilised"):
        schedule_lqr(plant, [Axis("p", [-1, 0, 1])], 1, 1)


def test_integral_action_rejects_a_push_and_does_not_wind_up():
    table = schedule_lqr(CART, [], 1, 1, integrate=["x"], sample_time=0.05).table
    law = state_feedback_law(table, limits=[InputRange("force", -1, 1)])
    flight = simulate(CART, law, {"x": 10}, 200, external={"push": 0.3})
    assert flight.peak("force") == 1
    assert flight.final("x") == pytest.approx(0, abs=1e-9)
    assert flight.final("force") == pytest.approx(-0.3)


def test_law_holds_a_trim_point_of_a_nonlinear_plant():
    pendulum = Plant.from_equations(["a", "w"], ["u"], lambda s: {"a": s.w, "w": s.u - ca.sin(s.a)})
    trim = {"a": 2.5, "u": math.sin(2.5)}
    table = schedule_lqr(pendulum, [], 1, 1, trim=trim, integrate=["a"], sample_time=0.1).table
    assert simulate(pendulum, state_feedback_law(table), [2, 0], 60).final("a") == pytest.approx(
        2.5
    )
    assert table_margins(pendulum, table).gain_down.value < 20


def test_margins_include_the_sampling():
    table = schedule_lqr(CART, [], 1, 1).table
    assert table_margins(CART, table).gain_up.value == math.inf
    # A held double integrator loses stability when its speed gain reaches 2 / T.
    sampled = table_margins(CART, table, sample_time=0.1)
    assert sampled.gain_up.value == pytest.approx(20 * math.log10(20 / math.sqrt(3)))


def test_table_in_another_state_order_is_refused():
    with pytest.raises(InputError, match="order"):
        table_margins(CART, GainTable.from_gains([[1, 1]], states=["v", "x"]))
