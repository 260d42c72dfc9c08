"""Step time of predictive control on cw-mpc.toml: against do-mpc, and against the horizon."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.measure import EXAMPLES, print_table
from ionctl import load_design
from optimal.mpc.controller import PredictiveController

START, STEPS, REPEATS = np.array([0.1, 6.0, 0.0, 0.0]), 100, 5
Step = Callable[[float, Any], Any]


def controller_for(horizon: int) -> PredictiveController:
    design: Any = load_design(EXAMPLES / "cw-mpc.toml", {"controller.horizon": horizon})
    return PredictiveController(design.problem())


def peer_step(controller: PredictiveController) -> Step:
    """The same discrete model, weights and limit in do-mpc, with its default solver settings."""
    import do_mpc

    system, model = controller.formulation.system, do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_rhs("x", ca.DM(system.A) @ x + ca.DM(system.B) @ u)
    model.setup()
    peer = do_mpc.controller.MPC(model)
    peer.settings.n_horizon, peer.settings.t_step = controller.solver.steps, system.sample_time
    peer.settings.supress_ipopt_output()
    peer.set_objective(lterm=x.T @ x + u.T @ u, mterm=x.T @ ca.DM(controller.P) @ x)
    peer.set_rterm(u=0)
    peer.set_nl_cons("thrust", (u[0] - 0.15) ** 2 + u[1] ** 2, ub=0.25)
    peer.setup()
    peer.x0 = START
    peer.set_initial_guess()
    return lambda t, state: peer.make_step(state[:, None]).ravel()


def fly(controller: PredictiveController, step: Step) -> Any:
    """A row for each step: its processor time, and then its inputs."""
    system, x, rows = controller.formulation.system, START, []
    for k in range(STEPS):
        began = time.thread_time()
        u = step(k * 0.15, x)
        rows.append([time.thread_time() - began, *u])
        x = system.A @ x + system.B @ u
    return np.array(rows)


def measure(controller: PredictiveController, make: Callable[[], Step]) -> tuple[Any, Any]:
    """Each step's least time over several flights, and the inputs."""
    flights = np.array([fly(controller, make()) for _ in range(REPEATS)])
    return flights[:, :, 0].min(axis=0), flights[0, :, 1:]


def at_the_limit(inputs: Any) -> Any:
    return np.hypot(inputs[:, 0] - 0.15, inputs[:, 1]) > 0.5 - 1e-6


def against_the_peer() -> None:
    controller = controller_for(40)
    try:
        # do-mpc warns of its optional parts, and CasADi of do-mpc's use of NumPy.
        with warnings.catch_warnings(action="ignore"):
            peer_times, peer_inputs = measure(controller, lambda: peer_step(controller))
    except ImportError:
        print("do-mpc is missing; to compare with it, run: pip install '.[bench]'\n")
        return
    times, inputs = measure(controller, controller.stepper)
    rows = []
    for name, steps in {"All": slice(None), "Limit active": at_the_limit(inputs)}.items():
        ours, theirs = times[steps].mean(), peer_times[steps].mean()
        cells = [f"{ours * 1e6:.0f} µs", f"{theirs * 1e6:.0f} µs", f"{theirs / ours:.0f}"]
        rows.append([f"{name} ({len(times[steps])})", *cells])
    print_table(["Steps", "ionctl", "do-mpc", "Times as fast"], rows)
    print(f"The inputs differ by at most {np.abs(inputs - peer_inputs).max():.1e}.\n")


def against_the_horizon() -> None:
    rows = []
    for horizon in (40, 100, 200, 400):
        controller = controller_for(horizon)
        times, inputs = measure(controller, controller.stepper)
        means = times.mean() * 1e6, times[at_the_limit(inputs)].mean() * 1e6
        rows.append(
            [horizon, *(f"{mean:.0f} µs" for mean in means), f"{means[0] / horizon:.2f} µs"]
        )
    print_table(["Horizon", "Mean step", "Limit active", "Mean over horizon"], rows)


def main() -> None:
    against_the_peer()
    against_the_horizon()


if __name__ == "__main__":
    main()
