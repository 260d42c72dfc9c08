import subprocess

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from optimal.constraints import Constraint
from optimal.mpc.controller import PredictiveController
from optimal.mpc.problem import PredictiveProblem
from optimal.trajectory.problem import TrajectoryProblem, Transcription
from optimal.trajectory.solve import optimise_trajectory
from plants import InputError, NoSolutionError, Plant, linear_system, simulate
from synthesis.export.c import write_c

CART = Plant.from_equations(["x", "v"], ["u"], lambda s: {"x": s.v, "v": s.u})
PENDULUM = Plant.from_equations(
    ["a", "w"], ["u"], lambda s: {"a": s.w, "w": 9.81 * ca.sin(s.a) + s.u}
)
WALL = {"u": (-1, 1), "x": (0, None)}


def cart(fallback=None, horizon=30, **options):
    return PredictiveController(PredictiveProblem(CART, 0.1, horizon, 1, 0.1, **options), fallback)


@pytest.mark.parametrize("seed", range(6))
def test_plan_matches_a_conic_solver_under_every_kind_of_limit(seed):
    random, steps = np.random.default_rng(seed), 12
    A, B = random.standard_normal((3, 3)), random.standard_normal((3, 2))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    start, face = 3 * random.standard_normal(3), random.standard_normal(3)
    path = [
        Constraint("norm", lambda s: ca.hypot(s.u1, s.u2), upper=0.6),
        Constraint("facet", lambda s: s.u1 + 2 * s.u2, upper=0.7),
        Constraint("soft", lambda s: face @ [s.x1, s.x2, s.x3], upper=0.2, penalty=7.0),
    ]
    system, bounds = linear_system(A, B, sample_time=1.0), {"u1": (-0.5, 0.3)}
    problem = PredictiveProblem(system, None, steps, [1, 2, 3], 0.5, bounds=bounds, path=path)
    plan = PredictiveController(problem).plan(start)

    Q, R = np.diag([1.0, 2, 3]), 0.5 * np.eye(2)
    x, u = cp.Variable((steps + 1, 3)), cp.Variable((steps, 2))
    cost = cp.sum_squares(x[:-1] @ Q**0.5) + 0.5 * cp.sum_squares(u)
    cost += cp.quad_form(x[-1], scipy.linalg.solve_discrete_are(A, B, Q, R))
    limits = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.norm(u, axis=1) <= 0.6]
    limits += [u @ [1, 2] <= 0.7, u[:, 0] >= -0.5, u[:, 0] <= 0.3]
    whole = cp.Problem(cp.Minimize(cost + 7 * cp.sum(cp.pos(x[1:] @ face - 0.2))), limits)
    whole.solve("CLARABEL", canon_backend="SCIPY", tol_gap_rel=1e-11, tol_feas=1e-11)
    assert plan.iterations > 0
    np.testing.assert_allclose(plan.inputs, u.value, atol=2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_a_plan_exactly_when_a_linear_program_says_that_one_exists(seed):
    random, steps = np.random.default_rng(seed), 7
    A, B = random.standard_normal((3, 3)), random.standard_normal((3, 1))
    A *= 1.1 / np.abs(np.linalg.eigvals(A)).max()
    bounds = {"u1": (-1, 1)} | dict.fromkeys(["x1", "x2", "x3"], (-6, 6))
    system = linear_system(A, B, sample_time=1.0)
    controller = PredictiveController(PredictiveProblem(system, None, steps, 1, 1, bounds=bounds))
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    G = np.block([[powers[k - j] @ B * (j <= k) for j in range(steps)] for k in range(steps)])
    for start in 4 * random.standard_normal((10, 3)):
        drift = np.vstack(powers[1:]) @ start
        limits = np.vstack([G, -G]), np.append(6 - drift, 6 + drift)
        if scipy.optimize.linprog(np.zeros(steps), *limits, bounds=(-1, 1)).success:
            assert np.abs(controller.plan(start).states[1:]).max() <= 6 + 1e-6
        else:
            with pytest.raises(NoSolutionError, match="infeasible"):
                controller.plan(start)


def test_a_cone_and_a_sum_of_magnitudes_match_a_conic_solver():
    A, B = np.eye(6) + 0.2 * np.eye(6, k=3), 0.2 * np.eye(6, 3, k=-3) + 0.02 * np.eye(6, 3)
    start, steps = [1, -10, 0, 0.5, 0, 0.8], 20
    path = [
        Constraint("cone", lambda s: ca.hypot(s.x1, s.x3) + 0.2 * s.x2, upper=0.01),
        Constraint("shared", lambda s: ca.fabs(s.u1) + ca.fabs(s.u2) + ca.fabs(s.u3), upper=2),
    ]
    problem = PredictiveProblem(linear_system(A, B, sample_time=0.2), None, steps, 1, 1, path=path)
    x, u = cp.Variable((steps + 1, 6)), cp.Variable((steps, 3))
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(6), np.eye(3))
    cost = cp.sum_squares(x[:-1]) + cp.sum_squares(u) + cp.quad_form(x[-1], P)
    cone = cp.norm(x[1:, [0, 2]], axis=1) + 0.2 * x[1:, 1] <= 0.01
    limits = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.norm(u, 1, axis=1) <= 2, cone]
    cp.Problem(cp.Minimize(cost), limits).solve(
        "CLARABEL", canon_backend="SCIPY", tol_gap_rel=1e-11
    )
    assert cone.dual_value.max() > 0.1
    np.testing.assert_allclose(PredictiveController(problem).plan(start).inputs, u.value, atol=2e-4)


def test_an_input_may_move_nothing():
    plant = Plant.from_equations(["x", "v"], ["u", "idle"], lambda s: {"x": s.v, "v": s.u})
    plan = PredictiveController(PredictiveProblem(plant, 0.1, 30, 1, 0.1)).plan([1, 0])
    np.testing.assert_allclose(plan.inputs, cart().plan([1, 0]).inputs * [1, 0], atol=1e-9)


def test_the_lqr_fallback_keeps_to_constraints_on_inputs():
    limit = Constraint("thrust", lambda s: s.u**2, upper=0.25)
    step = cart("lqr", bounds={"x": (0, None)}, path=[limit]).stepper()
    assert step(0, [-5, 0])[0] == pytest.approx(0.5, rel=1e-6)
    assert step.fallbacks == 1


def test_away_from_its_limits_it_is_the_riccati_law():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), [[0.1]])
    K = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
    step = cart(horizon=3, bounds={"u": (-9, 9)}).stepper()
    np.testing.assert_allclose(step(0.0, [0.3, -0.1]), -K @ [0.3, -0.1], rtol=1e-9)


def test_units_do_not_change_the_plan():
    metre, newton = 1e6, 1e-5
    plant = Plant.from_equations(["x", "v"], ["u"], lambda s: {"x": s.v, "v": s.u * metre / newton})
    bounds = {"u": (-newton, newton), "v": (-0.8 * metre, None)}
    problem = PredictiveProblem(plant, 0.1, 30, metre**-2, 0.1 * newton**-2, bounds=bounds)
    scaled = PredictiveController(problem).plan([5 * metre, 0])
    plain = cart(bounds={"u": (-1, 1), "v": (-0.8, None)}).plan([5, 0])
    np.testing.assert_allclose(scaled.inputs / newton, plain.inputs, atol=1e-6)
    assert plain.states[:, 1].min() == pytest.approx(-0.8, abs=1e-7)


def test_nonlinear_plan_matches_the_trajectory_optimiser():
    bounds, steps, period = {"u": (-4, 4)}, 15, 0.05
    plant = Plant.from_equations(
        ["a", "w"],
        ["u"],
        lambda s: {"a": s.a + period * s.w, "w": s.w + period * (9.81 * ca.sin(s.a) + s.u)},
        sample_time=period,
    )
    problem = PredictiveProblem(plant, None, steps, 1, 0.01, terminal=5, bounds=bounds)
    plan = PredictiveController(problem).plan([0.35, 0])
    costs = lambda s: (s.a**2 + s.w**2 + 0.01 * s.u**2) / period, lambda s: 5 * (s.a**2 + s.w**2)
    offline = TrajectoryProblem(plant, steps * period, {"a": 0.35, "w": 0}, {}, *costs, bounds)
    best = optimise_trajectory(offline, Transcription(starts=1))
    assert plan.inputs.min() == pytest.approx(-4)
    np.testing.assert_allclose(plan.inputs[:, 0], best["u"][:-1], atol=1e-4)


def test_nonlinear_control_swings_a_weak_pendulum_up():
    problem = PredictiveProblem(PENDULUM, 0.05, 40, [10, 1], 0.1, bounds={"u": (-6, 6)})
    flown = PredictiveController(problem).fly([3.0, 0], 7)
    assert abs(flown.flight.final("a")) < 1e-4
    assert flown.flight.peak("u") <= 6


@pytest.mark.parametrize("model", ["time-varying", "nonlinear"])
def test_a_moving_reference_is_followed(model):
    plant = Plant.from_equations(
        ["x", "y", "h"],
        ["v", "w"],
        lambda s: {"x": s.v * ca.cos(s.h), "y": s.v * ca.sin(s.h), "h": s.w},
    )
    circle = {"x": ca.sin, "y": lambda t: 1 - ca.cos(t), "h": lambda t: t, "v": 1, "w": 1}
    problem = PredictiveProblem(
        plant, 0.1, 20, 1, 0.1, reference=circle, model=model, bounds={"v": (0, 1.2)}
    )
    flight = PredictiveController(problem).fly([-0.5, -0.3, 0.2], 12).flight
    assert flight.peak("v") == pytest.approx(1.2)
    assert (flight.final("x"), flight.final("y")) == pytest.approx(
        (np.sin(12), 1 - np.cos(12)), abs=1e-3
    )


def test_linear_model_holds_a_set_point_away_from_the_origin():
    trim = {"a": 0.4, "u": -9.81 * np.sin(0.4)}
    problem = PredictiveProblem(PENDULUM, 0.05, 10, 1, 0.1, reference=trim, model="linear")
    assert PredictiveController(problem).fly([0.5, 0], 8).flight.final("a") == pytest.approx(
        0.4, 1e-6
    )


def test_braking_at_the_last_moment_stays_feasible():
    problem = PredictiveProblem(CART, 0.1, 50, [100, 0], 0.01, bounds=WALL)
    flown = PredictiveController(problem).fly([5, -1], 6)
    assert flown.violations["x >= 0"] < 1e-6
    assert flown.flight["u"].max() == pytest.approx(1)


def test_a_soft_norm_is_exact_when_it_can_be_met_and_smooth_at_zero():
    def speed(penalty):
        return [Constraint("speed", lambda s: ca.hypot(s.v, 0.1 * s.x), upper=0.8, penalty=penalty)]

    soft, hard = cart(path=speed(1e3)), cart(path=speed(None))
    np.testing.assert_allclose(soft.plan([5, 0]).inputs, hard.plan([5, 0]).inputs, atol=1e-4)
    assert not soft.plan([0, 0]).inputs.any()


def test_an_end_constraint_is_met():
    end = [Constraint(name, lambda s, name=name: s[name], 0, 0) for name in "xv"]
    plan = cart(horizon=50, bounds={"u": (-1, 1)}, end=end).plan([5, 0])
    np.testing.assert_allclose(plan.states[-1], 0, atol=1e-7)


def test_warm_start_saves_iterations_and_changes_nothing():
    controller = cart(bounds={"u": (-1, 1), "v": (-0.8, 0.8)})
    solve, following = controller.solver.function, controller.plan([5, 0]).states[1]
    cold, warm = solve(0, following, 0), solve(0, following, solve(0, [5, 0], 0)[1])
    assert float(warm[3]) < float(cold[3]) / 2
    assert float(warm[0]) == pytest.approx(float(cold[0]), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": WALL}, "'x >= 0' cannot be met.*given '-1 <= u <= 1'"),
        ({"bounds": {"u": (-1, 1)}, "path": [Constraint("push", lambda s: s.u, 2)]}, "'push'"),
    ],
)
def test_an_infeasible_step_raises_and_names_its_constraint(options, message):
    with pytest.raises(NoSolutionError, match=f"t = 0 s failed: it is infeasible.*{message}"):
        cart(**options).fly([1, -2], 1)


def test_a_failed_step_is_never_flown_by_the_compiled_law():
    flight = simulate(CART, cart(bounds=WALL).law, [1, -2], 1)
    assert (flight.stopped_by, flight.steps) == ("divergence", 0)


def test_fallbacks_command_what_they_say_and_are_counted():
    step = (controller := cart("plan", bounds=WALL)).stepper()
    step(0.0, [1, -0.5])
    assert step(0.1, [1, -3]) == pytest.approx(controller.plan([1, -0.5]).inputs[1], abs=1e-6)
    assert step.fallbacks == 1
    assert cart("reference", bounds=WALL).stepper()(0.0, [1, -3]) == 0
    flown = cart("lqr", bounds=WALL).fly([1, -2], 12)
    assert flown.flight["u"][0] == 1
    assert 0 < flown.fallbacks < flown.flight.steps
    assert flown.violations["x >= 0"] == pytest.approx(1, rel=1e-3)


def test_a_state_that_is_not_finite_raises():
    with pytest.raises(NoSolutionError, match="NaN"):
        cart().stepper()(0.0, [np.nan, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**6}, "limit of 2,000"),
        ({"fallback": "hope"}, "unknown fallback"),
        ({"reference": {"z": 1}}, "'z'"),
        ({"end": [Constraint("late", lambda s: s.u, 0)]}, "reads an input"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cart(**options)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_nonlinear_c_needs_only_libm_and_its_self_test_can_fail(precision, tmp_path, self_test):
    problem = PredictiveProblem(PENDULUM, 0.05, 11, [10, 1], 0.1, bounds={"u": (-6, 6)})
    controller = PredictiveController(problem)
    write_c(
        controller.law,
        tmp_path,
        prefix="arm",
        precision=precision,
        flight=controller.fly([0.5, 0], 2).flight,
    )
    assert self_test(tmp_path).returncode == 0
    source = tmp_path / "arm_solver.c"
    assert not any(word in source.read_text() for word in ("alloc", "printf", "stdio"))
    source.write_text(source.read_text().replace("9.81", "9.80"))
    assert self_test(tmp_path).returncode == 1


def test_c_reports_an_infeasible_step(tmp_path, compile_c):
    controller = cart(horizon=11, bounds=WALL)
    write_c(controller.law, tmp_path, flight=controller.fly([1, 0], 1).flight)
    (tmp_path / "selftest.c").write_text(
        '#include "ionctl.h"\n'
        "int main(void) {\n"
        "    double memory[IONCTL_MEMORY], x[] = {1, -3}, u[] = {7};\n"
        "    ionctl_init(memory);\n"
        "    return ionctl_step(0, x, memory, u) == 1 && u[0] == 0 ? 0 : 1;\n"
        "}\n"
    )
    assert subprocess.run([compile_c(sorted(tmp_path.glob("*.c")))]).returncode == 0
