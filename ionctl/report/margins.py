"""Margins as metrics, a check, a table and a plot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ionctl.report.plots import Line, Panel, Plot, chart
from ionctl.report.readable import readable
from ionctl.study import Check, Metric, TextTable
from plants.grid import Axis
from synthesis.margins.record import Margins

MARGIN_METRICS = {
    "disk_gain_margin": Metric("dB", "Gain change tolerated in all inputs at once"),
    "disk_phase_margin": Metric("rad", "Phase change tolerated in all inputs at once"),
    "gain_margin": Metric("dB", "Gain rise or fall tolerated in one input"),
    "phase_margin": Metric("rad", "Phase change tolerated in one input"),
    "delay_margin": Metric("s", "Added delay tolerated in one input, or in all"),
}


def margin_metrics(margins: Margins) -> dict[str, float]:
    return {name: getattr(margins, name.removesuffix("_margin")).value for name in MARGIN_METRICS}


def stability_check(margins: Margins) -> Check:
    if not margins.stable:
        detail = f"the closed loop is unstable, with a pole at {margins.disk.place}."
    elif len(margins.profile) > 1:
        detail = (
            f"stable at all {len(margins.profile)} points examined, on and between the table's."
        )
    else:
        detail = "all poles of the closed loop are stable."
    return Check("Linear stability", margins.stable, detail)


def margin_table(margins: Margins, axes: Sequence[Axis]) -> TextTable:
    rows, units = [], {axis.name: axis.unit for axis in axes}
    for name, metric in MARGIN_METRICS.items():
        margin = getattr(margins, name.removesuffix("_margin"))
        label = name.replace("_", " ").capitalize()
        point = [f"{n} = {readable(v, units.get(n, ''))}" for n, v in margin.point.items()]
        place = ", ".join(filter(None, [replace(margin, point={}).place, *point]))
        rows.append([label, readable(margin.value, metric.unit or ""), place])
    caption = "The loop is broken at the plant's inputs, with the gains as exported."
    return TextTable("Worst margins", ["Margin", "Value", "Where"], rows, caption)


def margin_plots(
    cases: Mapping[str, Margins], axes: Sequence[Axis], caption: str = ""
) -> list[Plot]:
    """The margins of each named case along each axis, the worst over any other axes."""

    def line(name: str, margins: Margins, kind: str, axis: Axis) -> Line:
        worst: dict[float, float] = {}
        for at_point in margins.profile:
            margin = getattr(at_point, kind)
            place = margin.point[axis.name]
            worst[place] = min(worst.get(place, np.inf), margin.value)
        # Points of the downhill search stand alone, and would look better than their slice is.
        grid = np.array(sorted(worst))
        if len(axes) > 1:
            counts = [sum(m.disk.point[axis.name] == at for m in margins.profile) for at in grid]
            grid = grid[np.array(counts) > 1]
        return Line(grid, [worst[at] for at in grid], name)

    shown = [
        ("disk_gain", "Disk gain", "dB"),
        ("disk_phase", "Disk phase", "rad"),
        ("delay", "Delay", "s"),
    ]
    plots = []
    for axis in (axis for axis in axes if len(axis) > 1):
        panels = [
            Panel(
                label,
                unit,
                [line(name, m, kind, axis) for name, m in cases.items()],
                levels={" ": 0},
            )
            for kind, label, unit in shown
        ]
        finite = [p for p in panels if any(np.isfinite(line.y).any() for line in p.lines)]
        text = f"Frozen margins, on and between the table's points; zero is unstable. {caption}"
        title = f"Margins along {axis.name}"
        plots.append(chart(title, text.strip(), finite, x_label=axis.name, x_unit=axis.unit))
    return plots
