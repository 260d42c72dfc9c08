import math
from dataclasses import astuple

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from optimal import staged_spiral
from plants import EARTH, InputError, NoSolutionError, StagedPropulsion

HOUR = 3600.0
PAPER = StagedPropulsion(0.64e-3, 0.2, 1000 * HOUR)
BURNING = StagedPropulsion(6.4e-3, 0.1, 70 * HOUR, specific_impulse=1000)


def test_paper_transfer_has_the_recomputed_figures():
    spiral = staged_spiral(4, PAPER, 7000e3, 42164e3)
    assert spiral.stages_used == pytest.approx(8.27591, abs=5e-6)
    assert spiral.stages_estimate == pytest.approx(8.42828, abs=5e-6)
    assert spiral.stages == 9
    assert spiral.delta_v == pytest.approx(4471.387, abs=5e-4)
    assert spiral.arrival_radial_speed == pytest.approx(5.4853, abs=5e-5)
    assert math.degrees(spiral.phasing) == pytest.approx(130.523, abs=5e-4)
    moved = staged_spiral(4, PAPER, 7000e3, 42163e3).phasing - spiral.phasing
    assert abs(math.degrees(moved)) == pytest.approx(4.4, abs=0.05)


@pytest.mark.parametrize("radii", [(2e7, 42164e3), (42164e3, 2e7)])
def test_feedforward_flies_each_arc_exactly(radii):
    spiral = staged_spiral(4, BURNING, *radii)

    def rates(t, state):
        r, _, v_r, v_theta, mass = state
        at = spiral.at(t)
        return [
            v_r,
            v_theta / r,
            v_theta**2 / r - EARTH.mu / r**2 + at.a_r,
            -v_r * v_theta / r + at.a_theta,
            -mass * abs(at.a_theta) / 9806.65,
        ]

    def state(t):
        at = spiral.at(t)
        return [at.r, at.theta, at.v_r, at.v_theta, at.mass]

    assert len(spiral.arcs) > 5
    for arc in spiral.arcs:
        span = arc.start, arc.end - 1e-3
        flown = solve_ivp(rates, span, state(span[0]), method="DOP853", rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(flown.y[:, -1], state(span[1]), rtol=1e-8, atol=1e-6)
    assert spiral.at(spiral.transfer_time).r == pytest.approx(radii[1], rel=1e-14)


def test_single_stage_takes_delta_v_over_acceleration():
    spiral = staged_spiral(4, StagedPropulsion(1e-3), 42164e3, 7e6, throttle=0.5)
    assert spiral.transfer_time == pytest.approx(spiral.delta_v * 4 / 0.5e-3)
    assert (spiral.stages, spiral.stages_used) == (1, 1)


def test_symbolic_reference_switches_at_the_same_instants():
    spiral = staged_spiral(4, BURNING, 2e7, 42164e3)
    t = ca.SX.sym("t")
    at = spiral.symbolic(t)[0]
    function = ca.Function("f", [t], [ca.vertcat(*vars(at).values())])
    for time in [arc.start + offset for arc in spiral.arcs for offset in (0, 1, -1)] + [1e8]:
        np.testing.assert_allclose(
            function(time).full()[:, 0], astuple(spiral.at(time)), rtol=1e-12
        )


def test_too_little_mass_says_how_far_the_stack_gets():
    heavy = StagedPropulsion(1e-3, 1.5, 1e5)
    with pytest.raises(NoSolutionError, match=r"holds 2 stages, which give 48\.8 of the 4471\.4"):
        staged_spiral(4, heavy, 7e6, 42164e3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start_radius": 600e3}, "start_radius = 600 km is inside Earth"),
        ({"end_radius": 7e6}, "equal"),
        ({"throttle": 1.2}, "at most 1"),
        ({"mass": math.nan}, "mass"),
        ({"propulsion": StagedPropulsion(1e-3, 0, 1)}, "limit of 10,000"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    good = {"mass": 4, "propulsion": PAPER, "start_radius": 7e6, "end_radius": 42164e3}
    with pytest.raises(InputError, match=message):
        staged_spiral(**good | changes)
