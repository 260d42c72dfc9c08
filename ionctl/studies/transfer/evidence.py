"""The report and the exports of a transfer."""

import math

import numpy as np

from ionctl.exports import c_files, flight_files, table_files
from ionctl.report.margins import margin_plots, margin_table
from ionctl.report.orbit import orbit_plot
from ionctl.report.plots import Panel, Plot, chart, flight_line
from ionctl.report.readable import readable
from ionctl.studies.transfer.design import TransferDesign
from ionctl.studies.transfer.solution import Solution
from ionctl.study import Evidence, TextTable
from optimal.spiral import Spiral
from optimal.transfer.flight import ERRORS, TransferLoop
from optimal.transfer.gains import Schedule, spiral_gains, spiral_margins
from optimal.transfer.law import spiral_law
from optimal.transfer.tuning import OPENING_ORBITS, Recovery, trial_thrust_error
from plants.orbit import POLAR_STATES, POLAR_THRUST
from plants.simulation.flight import Flight
from synthesis.margins.record import Margins

C_NOTES = """\
t counts from the start of the transfer, and theta from the spacecraft's position then, in the
direction of motion. In float, pass theta wrapped to (-pi, pi]. Thrust is held in the turning
frame: radial, then prograde. Stages are counted by the clock; the table of arcs has the times."""


def transfer_evidence(design: TransferDesign, solution: Solution, flight: Flight) -> Evidence:
    spiral, law = solution.loop.spiral, solution.loop.law
    cases = _both_schedules(design, solution, flight)
    margins = {name: case[0] for name, case in cases.items()}
    recorded = [*POLAR_STATES, "mass", "stage", *POLAR_THRUST, "thrust", *ERRORS, "miss"]
    return Evidence(
        plots=[
            *flight_plots(spiral, flight),
            *margin_plots(margins, solution.table.axes, "Sampling is included."),
        ],
        tables=[
            margin_table(solution.margins),
            _schedule_table(cases),
            _recovery_table(solution.recovery),
        ],
        assumptions=_assumptions(design, solution),
        files=table_files(solution.table)
        | flight_files(flight, recorded)
        | c_files(law, design.export, design.title, flight, C_NOTES),
    )


def flight_plots(spiral: Spiral, flight: Flight) -> list[Plot]:
    arrival = [spiral.transfer_time] if flight.time[-1] >= spiral.transfer_time else []
    marks = {"Staging": flight.event_times("staging"), "Arrival": arrival}

    def pair(label: str, unit: str, radial: str, along: str) -> Panel:
        lines = [flight_line(flight, along, "Along track"), flight_line(flight, radial, "Radial")]
        return Panel(label, unit, lines)

    miss = Panel("Distance", "m", [flight_line(flight, "miss")], log=True)
    errors = [
        miss,
        pair("Position", "m", "error_x", "error_y"),
        pair("Velocity", "m/s", "error_vx", "error_vy"),
    ]
    limit = {"Limit": spiral.propulsion.thrust}
    thrust = [
        Panel("Thrust", "N", [flight_line(flight, "thrust")], levels=limit),
        Panel("Mass", "kg", [flight_line(flight, "mass")]),
        Panel("Radius", "m", [flight_line(flight, "r")]),
    ]
    jumps = "The reference's radial speed jumps at the start, at each staging and on arrival."
    return [
        orbit_plot(spiral.body, flight.time, flight["r"], flight["theta"], marks),
        chart("Error from the reference", jumps, errors, marks=marks),
        chart("Thrust and staging", "Commanded thrust, feedback included.", thrust, marks=marks),
    ]


def _both_schedules(
    design: TransferDesign, solution: Solution, flight: Flight
) -> dict[str, tuple[Margins, Flight]]:
    spiral, samples = solution.loop.spiral, design.controller.samples_per_orbit
    other: Schedule = "two-point" if design.controller.schedule == "exact" else "exact"
    table = spiral_gains(spiral, solution.weights, other).table.rounded(design.export.precision)
    other_flight = TransferLoop(spiral, spiral_law(spiral, table, samples)).fly(
        design.truth.build()
    )
    return {
        f"{design.controller.schedule} (exported)": (solution.margins, flight),
        other: (spiral_margins(spiral, table, samples), other_flight),
    }


def _schedule_table(cases: dict[str, tuple[Margins, Flight]]) -> TextTable:
    rows = []
    for name, (margins, flight) in cases.items():
        stop = f"{flight.stopped_by} after {readable(float(flight.time[-1]), 's')}"
        ending = [
            readable(flight.final("miss"), "m"),
            readable(flight.integral("acceleration"), "m/s"),
        ]
        margin = readable(margins.disk_gain.value, "dB") if margins.stable else "unstable"
        rows.append([name, margin, *([stop, ""] if flight.stopped_by else ending)])
    caption = (
        "The same weights, with gains solved all along the way (exact), or only on the two end "
        "orbits and interpolated linearly in radius (two-point, the paper's Eq. 45)."
    )
    header = ["Schedule", "Disk gain margin", "Final miss", "Delta-v"]
    return TextTable("Exact and two-point schedules", header, rows, caption)


def _recovery_table(recovery: Recovery) -> TextTable:
    labels = ["Radial position", "Along-track position", "Radial speed", "Along-track speed"]
    rows = [
        [label, *(readable(float(limit), unit, 2) for limit in limits)]
        for label, unit, limits in zip(labels, ERRORS.values(), recovery.limits, strict=True)
    ]
    caption = (
        f"One error at a time, with no [truth], judged on the first {OPENING_ORBITS} orbits. "
        "Errors in between, or combined, were not all flown. To widen the range, set "
        "controller.recover_from."
    )
    return TextTable("Starting errors recovered from", ["Error", "From", "To"], rows, caption)


def _assumptions(design: TransferDesign, solution: Solution) -> list[str]:
    weights, spiral, truth = solution.weights, solution.loop.spiral, design.truth
    Q, R = (np.asarray(matrix).tolist() for matrix in (weights.Q, weights.R))
    origin = "They were given."
    if not design.weights:
        shortfall = -trial_thrust_error(spiral)
        origin = (
            f"They were chosen to converge under saturation with {shortfall:.1%} too little thrust."
        )
    notes = [
        f"Weights in the {'outer' if weights.fixed else 'local'} orbit's units: Q = {Q} and "
        f"R = {R}, times {weights.end_factor:.3g} on the final orbit. {origin}",
        "Motion is planar about a point mass, with no drag, oblateness or eclipses. The state is "
        "measured exactly, and thrust points in any direction at once.",
        f"The law runs {design.controller.samples_per_orbit} times an orbit, and holds its thrust "
        "in the turning frame. Stages age by the clock, whatever the throttle.",
        "Margins are those of the Clohessy-Wiltshire model at a frozen radius. They leave "
        "saturation out, which only the flight tests.",
    ]
    if truth.thrust_error or truth.misalignment:
        angle = math.degrees(truth.misalignment)
        notes.append(f"Thrust is off by {truth.thrust_error:+.2%} and by {angle:.3g} deg.")
    if others := " and the ".join(body.name for body in truth.build().third_bodies):
        assumed = "" if "epoch" in truth.model_fields_set else " (assumed)"
        notes.append(
            f"The flight feels the {others}, within the plane of an equatorial orbit that starts "
            f"on {truth.epoch:%Y-%m-%d}{assumed}."
        )
    return notes
