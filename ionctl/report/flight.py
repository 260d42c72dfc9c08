"""Checks and plots that any flight can have."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ionctl.report.plots import Panel, Plot, chart, flight_line
from ionctl.report.readable import readable
from ionctl.study import Check
from plants.limits import InputRange, Limit
from plants.signals import Signal
from plants.simulation.flight import Flight
from plants.validate import Array

MOST_PANELS = 4


def flight_check(flight: Flight) -> Check:
    end = readable(float(flight.time[-1]), "s")
    if flight.stopped_by:
        verb = "diverged" if flight.stopped_by == "divergence" else f"ended on {flight.stopped_by}"
        return Check("Nonlinear flight", False, f"it {verb} after {end}, and was stopped.")
    return Check(
        "Nonlinear flight",
        True,
        f"{flight.steps:,} samples flown over {end}. Halving the integration step changes a "
        f"sample by at most {flight.integration_error:.0e} of a state's size, where probed.",
    )


def growth_check(flight: Flight, error: Array, limits: Sequence[Limit] = ()) -> list[Check]:
    """Catches a flight that is diverging, but ends before it is stopped.

    Its error must have doubled over the second half, and either have grown a hundredfold or be
    growing while an input stays at its limit.
    """
    half = len(error) // 2
    if flight.stopped_by or error[-1] <= 2 * error[: half + 1].max():
        return []
    pinned = any(_at_limit(flight, limit)[half:].all() for limit in limits)
    if not (pinned or error[-1] > 100 * error[0] > 0):
        return []
    detail = (
        f"the loop diverged: its error grew from {error[0]:.3g} to {error[-1]:.3g}, and is still "
        "growing. If that is only a transient, fly for longer."
    )
    return [Check("Settling", False, detail)]


def _at_limit(flight: Flight, limit: Limit) -> Any:
    if isinstance(limit, InputRange):
        values = flight[limit.name][:, None]
        return np.isclose(values, [limit.lower, limit.upper], rtol=1e-6, atol=0).any(axis=1)
    return np.linalg.norm([flight[name] for name in limit.names], axis=0) > 0.999999 * limit.maximum


def signal_plots(title: str, caption: str, flight: Flight, signals: Sequence[Signal]) -> list[Plot]:
    """The signals against time. Those of one known unit share a panel."""
    groups: dict[str, list[Signal]] = {}
    for signal in signals:
        crowded = len(signals) > 3 * MOST_PANELS
        groups.setdefault(signal.unit or ("" if crowded else f" {signal.name}"), []).append(signal)
    panels = [
        Panel(
            group[0].name if len(group) == 1 else title,
            group[0].unit,
            [flight_line(flight, s.name, s.name if 1 < len(group) <= 12 else "") for s in group],
        )
        for group in groups.values()
    ]
    starts = range(0, len(panels), MOST_PANELS)
    return [chart(title, caption, panels[start : start + MOST_PANELS]) for start in starts]
