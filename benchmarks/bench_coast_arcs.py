"""Costate shooting against direct transcription, for an escape from GEO in 300 days."""

import math
import tempfile
import time
from typing import Any

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.measure import EXAMPLES, print_table, run_python
from optimal.constraints import Constraint
from optimal.escape.coast_arcs import coast_arcs
from optimal.escape.pointing import fly_to_escape
from optimal.escape.workers import worker_count
from optimal.trajectory.problem import TrajectoryProblem, Transcription
from optimal.trajectory.solve import optimise_trajectory
from plants.bodies import EARTH
from plants.orbit import orbital_energy
from plants.plant import Plant
from plants.propulsion.staged import StagedPropulsion

STATES = ["r", "v_r", "v_theta", "mass"]


def transcribe(
    mass: float, engine: StagedPropulsion, radius: float, deadline: float, how: Transcription
) -> tuple[float, Any]:
    """The propellant by direct transcription, from a guess of one steady throttle.

    The equations are typed here, in orbit units, so that they share nothing with the shooting.
    """
    thrust = engine.thrust / mass * radius**2 / EARTH.mu
    flow = thrust * EARTH.circular_speed(radius) / engine.exhaust_speed
    duration = deadline * EARTH.mean_motion(radius)

    def rates(r: Any, v_r: Any, v_theta: Any, m: Any, throttle: Any) -> list[Any]:
        push = thrust * throttle / m
        return [v_r, v_theta**2 / r - 1 / r**2, push - v_r * v_theta / r, -flow * throttle]

    def lateness(throttle: float) -> float:
        weaker = StagedPropulsion(throttle * engine.thrust, 0.0, None, engine.specific_impulse)
        return fly_to_escape(mass, weaker, radius).time - deadline

    steady = brentq(lateness, 0.2, 1.0, xtol=1e-3)
    start = [1.0, 0.0, 1.0, 1.0]
    flown = solve_ivp(
        lambda t, x: rates(*x, steady), (0, duration), start, "DOP853", dense_output=True, rtol=1e-8
    ).sol
    plant = Plant.from_equations(
        STATES,
        ["throttle"],
        lambda s: dict(zip(STATES, rates(*(s[x] for x in STATES), s.throttle), strict=True)),
    )
    problem = TrajectoryProblem(
        plant,
        duration,
        start=dict(zip(STATES, start, strict=True)),
        final_cost=lambda s: 1 - s.mass,
        bounds={"throttle": (0.0, 1.0), "r": (0.5, math.inf)},
        end_constraints=[Constraint("escape", lambda s: orbital_energy(s, 1.0), 0.0, math.inf)],
        guess={x: lambda t, i=i: flown(t)[i] for i, x in enumerate(STATES)} | {"throttle": steady},
    )
    trajectory = optimise_trajectory(problem, how)
    return mass * trajectory.cost, trajectory


def main() -> None:
    case = 4.0, StagedPropulsion(0.64e-3, specific_impulse=1000.0), 42164e3, 300 * 86400.0
    cores = worker_count()
    methods = {
        "Costate shooting, one core": lambda: coast_arcs(*case, workers=1).escapes[0].propellant,
        f"Costate shooting, {cores} cores": lambda: coast_arcs(*case).escapes[0].propellant,
        "Direct transcription": lambda: transcribe(*case, DIRECT)[0],
    }
    measured = {}
    for name, solve in methods.items():
        began = time.perf_counter()
        measured[name] = solve(), time.perf_counter() - began
    direct = measured["Direct transcription"][1]
    rows = [
        [name, f"{1e3 * propellant:.2f} g", f"{spent:.1f} s", f"{direct / spent:.1f}"]
        for name, (propellant, spent) in measured.items()
    ]
    print_table(["Escape in 300 days", "Propellant", "Time", "Times as fast"], rows)
    with tempfile.TemporaryDirectory() as folder:
        run = "-m", "ionctl", "run", EXAMPLES / "coast-arcs.toml", "--out", f"{folder}/out"
        spent, peak = run_python(*run, "--set", "search.workers=1")
    row = ["`coast-arcs.toml` in one process", f"{spent:.1f} s", f"{peak:.0f} MB"]
    print_table(["Command", "Time", "Peak memory"], [row])


DIRECT = Transcription("radau", intervals=600, tolerance=1e-3, starts=1)

if __name__ == "__main__":
    main()
