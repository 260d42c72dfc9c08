"""The record of a flight, and the recorder that keeps it small."""

from dataclasses import dataclass

import numpy as np

from plants.events import Occurrence
from plants.signals import Signals, names
from plants.validate import Array, require_known


@dataclass(frozen=True, eq=False)
class Flight:
    """Time histories by name, as `flight["x"]`: states, inputs, parameters, outputs, monitors.

    A long flight keeps every `stride`-th sample and the final instant. `envelope`, `peak`,
    `integral` and `rms` still cover every sample.

    Attributes
    ----------
    measurements, memory
        What the law was given at each kept sample, noise included; a row per sample.
    events
        Every event that fired, in order.
    stopped_by
        The event that ended the flight early, or None. States that are no longer finite end
        it as "divergence".
    substeps
        Runge-Kutta steps per sample.
    integration_error
        The largest error of one sample seen by step doubling, relative to the state's size.
    """

    signals: Signals
    time: Array
    values: Array
    lowest: Array
    highest: Array
    integrals: Array
    square_integrals: Array
    measurements: Array
    memory: Array
    steps: int
    stride: int
    events: tuple[Occurrence, ...]
    stopped_by: str | None
    substeps: int
    integration_error: float

    def _index(self, name: str) -> int:
        require_known("signal", [name], names(self.signals))
        return names(self.signals).index(name)

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self._index(name)]

    def final(self, name: str) -> float:
        return float(self[name][-1])

    def envelope(self, name: str) -> tuple[Array, Array]:
        """The least and greatest value from each kept sample up to the next."""
        return self.lowest[:, self._index(name)], self.highest[:, self._index(name)]

    def peak(self, name: str, after: float = -np.inf) -> float:
        """The largest magnitude, from the last kept sample at or before `after` onward."""
        first = max(0, int(np.searchsorted(self.time, after, side="right")) - 1)
        return float(np.abs(self.envelope(name))[:, first:].max())

    def integral(self, name: str) -> float:
        """The integral over time, with each sample held until the next."""
        return float(self.integrals[self._index(name)])

    def rms(self, name: str) -> float:
        mean_square = self.square_integrals[self._index(name)] / (self.time[-1] - self.time[0])
        return float(np.sqrt(mean_square))

    def event_times(self, name: str) -> list[float]:
        return [event.time for event in self.events if event.name == name]


class Recorder:
    """Keeps at most `capacity` rows, by dropping every other one whenever it is full."""

    def __init__(self, width: int, capacity: int) -> None:
        self.capacity = capacity
        self.stride = 1
        self.count = 0
        self.integrals = np.zeros(width)
        self.square_integrals = np.zeros(width)
        self._blocks: list[Array] = [np.empty((3, 0, width))]

    def add(self, rows: Array, holds: Array) -> None:
        """Record consecutive samples, each held for its entry of `holds`."""
        if not len(rows):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            self.integrals += holds @ rows
            self.square_integrals += np.einsum("i,ij,ij->j", holds, rows, rows)
        # The first rows may belong to the last kept sample's envelope.
        tail = min(-self.count % self.stride, len(rows))
        if tail:
            _, lowest, highest = self._blocks[-1][:, -1]
            np.minimum(lowest, rows[:tail].min(axis=0), out=lowest)
            np.maximum(highest, rows[:tail].max(axis=0), out=highest)
        if tail < len(rows):
            rest = rows[tail:]
            self._blocks.append(_thinned(rest, rest, rest, self.stride))
        self.count += len(rows)
        while self.count > self.capacity * self.stride:
            values, lowest, highest = self.kept()
            self._blocks = [_thinned(values, lowest, highest, 2)]
            self.stride *= 2

    def kept(self) -> Array:
        """Values, lower envelope and upper envelope, stacked."""
        return np.concatenate(self._blocks, axis=1)


def _thinned(values: Array, lowest: Array, highest: Array, stride: int) -> Array:
    if stride == 1:
        return np.stack([values, lowest, highest])
    starts = np.arange(0, len(values), stride)
    return np.stack(
        [values[starts], np.minimum.reduceat(lowest, starts), np.maximum.reduceat(highest, starts)]
    )
