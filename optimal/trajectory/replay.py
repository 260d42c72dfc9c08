"""Flies a plan's inputs through LSODA, an adaptive integrator that shares nothing with the mesh."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.integrate
import scipy.linalg

from optimal.constraints import span_text, stack_rows
from optimal.trajectory.guess import Sizes
from optimal.trajectory.inputs import InputCurve
from optimal.trajectory.model import Model
from optimal.trajectory.schemes import interpolation
from optimal.trajectory.transcribe import Plan
from plants.signals import column
from plants.simulation.batch import Buffered
from plants.validate import Array

# Dynamics that magnify an error this much are unstable, and are replayed in stretches that
# magnify it by the second figure at most.
UNSTABLE_GROWTH, STRETCH_GROWTH = 1e3, 10.0
# A replay that is this many sizes away has failed, and is stopped before it overflows.
RUNAWAY = 100.0
# Between nodes, a constraint may be broken by this many times the tolerance.
CONSTRAINT_ALLOWANCE = 10.0


@dataclass(frozen=True, eq=False)
class Replay:
    """How a trajectory's inputs fare in an independent integrator.

    Attributes
    ----------
    error
        The largest difference from the trajectory, in a state or in the cost, relative to its
        range. `worst` names that signal.
    violation
        The most by which a bound or path constraint is broken, between the nodes too, relative
        to its range. `violated` names it.
    states
        As replayed, at the trajectory's times.
    restarts
        How often the replay began afresh from the trajectory, because the dynamics are unstable.
    """

    error: float
    worst: str
    violation: float
    violated: str
    cost: float
    states: Array
    restarts: int


@dataclass(frozen=True, eq=False)
class Survey:
    """Every interval flown from its own planned start, with its error and its samples."""

    inputs: InputCurve
    errors: Array
    states: Array


class Replayer:
    """Integrates any number of intervals at once, each in its own time from 0 to 1."""

    def __init__(self, model: Model, nodes: int, tolerance: float) -> None:
        self.model, self.accuracy = model, max(1e-5 * tolerance, 1e-13)
        n, m = model.n, len(model.plant.inputs)
        share, moved, t, h = ca.SX.sym("share"), ca.SX.sym("z", n + 1), model.t, ca.SX.sym("h")
        sizes, coefficients = ca.SX.sym("sizes", n + 1), ca.SX.sym("c", m, nodes)
        u = coefficients @ column(share**power for power in range(nodes - 1, -1, -1))
        u = ca.fmin(ca.fmax(u, model.lower[n : n + m]), model.upper[n : n + m])
        u = column([u, ca.DM.zeros(model.slacks)])
        rates = h * model.exact_rates(t + share * h, model.x + (sizes * moved)[:n], u) / sizes
        rates = ca.if_else(ca.fabs(rates) < 1e100, rates, 10 * RUNAWAY)
        rates = ca.if_else(ca.norm_inf(moved) < RUNAWAY, rates, 0)
        data = column([t, h, model.x, sizes, ca.vec(coefficients)])
        self._rates = ca.Function("rates", [share, moved, data], [ca.densify(rates)])
        self._single = Buffered(self._rates)

    def _shares(self, inputs: InputCurve) -> Array:
        """Where an interval is sampled: at each step of a stepped input, and halfway between."""
        if self.model.plant.sample_time:
            return inputs.steps
        count = len(inputs.steps) - 1
        return np.interp(
            np.linspace(0, count, max(2 * count, 4) + 1), range(count + 1), inputs.steps
        )

    def _fly(self, inputs: InputCurve, which: Any, starts: Array, sizes: Array) -> Array:
        """States and cost, as (interval, sample, signal). All must be stepped, or none."""
        count, shares = len(which), self._shares(inputs)
        t, h, origin = (
            inputs.mesh[which],
            np.diff(inputs.mesh)[which],
            np.c_[starts, np.zeros(count)],
        )
        if self.model.plant.sample_time:
            values = np.hstack(
                [starts, inputs.values[which, 0], np.zeros((count, self.model.slacks))]
            )
            ends = self.model.along(self.model.exact_rates, t, values)
            ends[:, -1] *= h
            return np.stack([origin, ends], axis=1)
        rates = self._single if count == 1 else Buffered(self._rates.map(count))
        fixed = np.column_stack([t, h, starts, np.tile(sizes, (count, 1))])
        coefficients, moved = inputs.coefficients(which), np.zeros((1, origin.size))
        stretches = [shares]
        if inputs.stepped[which[0]]:
            coefficients[:] = 0
            stretches = [shares[i : i + 3] for i in range(0, len(shares) - 1, 2)]
        for index, stretch in enumerate(stretches):
            if len(stretches) > 1:
                coefficients[:, -1] = inputs.values[which, index]
            data = np.hstack([fixed, coefficients.reshape(count, -1)])
            moved = np.vstack([moved, self._integrate(rates, data, moved[-1], stretch)[1:]])
        return np.asarray(
            origin[:, None] + sizes * moved.reshape(len(shares), count, -1).swapaxes(0, 1)
        )

    def _integrate(self, rates: Buffered, data: Array, start: Array, shares: Array) -> Array:
        band = {"ml": self.model.n, "mu": self.model.n} if len(data) > 1 else {}
        with warnings.catch_warnings(action="ignore"):
            flown, report = scipy.integrate.odeint(
                lambda moved, share: rates(share, moved.reshape(len(data), -1), data)[0].ravel(),
                start,
                shares,
                rtol=self.accuracy,
                atol=self.accuracy,
                tcrit=shares[-1:],
                mxstep=5000,
                full_output=True,
                **band,
            )
        if "successful" in report["message"]:
            return np.asarray(flown)
        if len(data) == 1:
            return np.full((len(shares), len(start)), RUNAWAY)
        parts = zip(data, start.reshape(len(data), -1), strict=True)
        return np.hstack([self._integrate(self._single, d[None], z, shares) for d, z in parts])

    def _violations(self, inputs: InputCurve, which: Any, states: Array, sizes: Sizes) -> Array:
        """For each interval, the worst of each state's bounds and of each path constraint."""
        model, shares = self.model, self._shares(inputs)
        intervals, shares = np.repeat(which, len(shares)), np.tile(shares, len(which))
        times = inputs.mesh[intervals] + shares * np.diff(inputs.mesh)[intervals]
        x, slacks = (
            states.reshape(len(times), -1)[:, : model.n],
            np.ones((len(times), model.slacks)),
        )
        rows = model.along(
            model.path, times, np.hstack([x, inputs.within(intervals, shares), slacks])
        )
        _, lower, upper = stack_rows(model.path_rows)
        values = np.nan_to_num(np.hstack([x, rows]), nan=1e100, posinf=1e100, neginf=-1e100)
        lower, upper = (
            np.append(model.lower[: model.n], lower),
            np.append(model.upper[: model.n], upper),
        )
        excess = np.maximum(lower - values, values - upper).clip(min=0)
        excess /= np.append(sizes.signals[: model.n], sizes.path)
        if model.plant.sample_time:
            excess[1::2, model.n :] *= ~model.on_inputs
        worst = excess.reshape(len(which), -1, excess.shape[1]).max(axis=1)
        return np.asarray(worst[:, : model.n + model.own_rows])

    def _planned_costs(self, plan: Plan) -> Array:
        """Each interval's running cost, by the quadrature of collocation."""
        running = self.model.along(self.model.rates, plan.path.times[1:], plan.path.values[1:])
        means = running[:, -1].reshape(len(plan.mesh) - 1, -1) @ plan.scheme.weights
        return np.asarray(means * np.diff(plan.mesh) * plan.path.duration)

    def survey(self, plan: Plan, sizes: Sizes, target: float) -> Survey:
        """Steps replace a polynomial input wherever it misses `target` and they do better."""
        n, every = self.model.n, np.arange(len(plan.mesh) - 1)
        inputs = InputCurve.of(self.model, plan, np.zeros(len(every), bool))
        starts = plan.path.values[: -1 : len(plan.scheme.nodes), :n]
        scale = np.append(sizes.signals[:n], sizes.cost)
        curve = interpolation(np.append(0, plan.scheme.nodes), self._shares(inputs))
        planned = curve @ np.concatenate([starts[:, None], plan.nodes[:, :, :n]], axis=1)
        if plan.scheme.held:
            return Survey(inputs, np.zeros(len(every)), planned)
        costs = self._planned_costs(plan)

        def attempt(inputs: InputCurve, which: Any, compared: slice) -> tuple[Array, Array]:
            flown = self._fly(inputs, which, starts[which], scale)
            misses = np.abs(flown[:, compared, :n] - planned[which, compared]) / scale[:n]
            on_cost = np.abs(flown[:, -1, n] - costs[which]) / sizes.cost
            broken = self._violations(inputs, which, flown, sizes).max(axis=1)
            worst = [misses.max(axis=(1, 2)), on_cost, broken / CONSTRAINT_ALLOWANCE]
            return np.max(worst, axis=0), flown[:, :, :n]

        errors, states = attempt(inputs, every, slice(None))
        stepped = inputs.stepped.copy()
        if (poor := np.flatnonzero(errors > target)).size:
            # Steps give the state corners, so only the interval's end is comparable.
            others, flown = attempt(replace(inputs, stepped=~stepped), poor, slice(-1, None))
            better = others < errors[poor] / 2
            chosen = poor[better]
            errors[chosen], states[chosen], stepped[chosen] = others[better], flown[better], True
        states[:, -1] = planned[:, -1]
        return Survey(replace(inputs, stepped=stepped), errors, states)

    def rows(self, plan: Plan, survey: Survey) -> tuple[Any, Any, Array]:
        """The interval, the sample and the share of that interval, for each row of a result."""
        shares, count = self._shares(survey.inputs), len(plan.mesh) - 1
        kept = 1 if plan.scheme.held else len(shares) - 1
        intervals = np.append(np.repeat(np.arange(count), kept), count - 1)
        samples = np.append(np.tile(np.arange(kept), count), len(shares) - 1)
        return intervals, samples, shares[samples]

    def replay(self, plan: Plan, survey: Survey, sizes: Sizes) -> Replay:
        """One flight from start to end, unless the dynamics are unstable."""
        model, n, inputs = self.model, self.model.n, survey.inputs
        scale, restarts = np.append(sizes.signals[:n], sizes.cost), self._restarts(plan, sizes)
        flights, x = [], survey.states[0, 0]
        for k, restart in enumerate(restarts):
            start = survey.states[k, 0] if restart else x
            flights.append(self._fly(inputs, [k], start[None], scale)[0])
            x = flights[-1][-1, :n]
        flown = np.array(flights)
        final = model.final(plan.path.duration, x, 0).full()[0, 0]
        cost = float(flown[:, -1, n].sum() + final)
        compared = slice(-1, None) if plan.scheme.held else slice(None)
        misses = np.abs(flown[:, compared, :n] - survey.states[:, compared]).max(axis=(0, 1))
        errors = np.nan_to_num(np.append(misses, abs(cost - plan.cost)) / scale, nan=np.inf)
        broken = self._violations(inputs, np.arange(len(flown)), flown, sizes).max(axis=0)
        limits = [*map(span_text, model.names[:n], model.lower, model.upper)]
        limits += [row.name for row in model.path_rows]
        intervals, samples, _ = self.rows(plan, survey)
        return Replay(
            error=float(errors.max()),
            worst=[*model.names[:n], "the cost"][errors.argmax()],
            violation=float(broken.max()),
            violated=limits[broken.argmax()] if broken.any() else "",
            cost=cost,
            states=flown[intervals, samples, :n],
            restarts=sum(restarts),
        )

    def _restarts(self, plan: Plan, sizes: Sizes) -> list[bool]:
        """For each interval, whether errors have grown too much for the replay to go on."""
        model, n, size = self.model, self.model.n, sizes.signals[: self.model.n]
        A = model.jacobians(plan.path.times[1:], plan.path.values[1:])[:, :, :n]
        steps = A * size / size[:, None]
        with np.errstate(all="ignore"):
            if not model.plant.sample_time:
                spans = np.outer(np.diff(plan.mesh) * plan.path.duration, plan.scheme.weights)
                steps = scipy.linalg.expm(steps * spans.reshape(-1, 1, 1))
            steps = steps.reshape(len(plan.mesh) - 1, -1, n, n)
            transitions = steps[:, 0]
            for node in range(1, steps.shape[1]):
                transitions = steps[:, node] @ transitions
            unstable = any(_outgrown(transitions, UNSTABLE_GROWTH))
            return _outgrown(transitions, STRETCH_GROWTH if unstable else np.inf)


def _outgrown(transitions: Array, limit: float) -> list[bool]:
    growth, marks = np.eye(transitions.shape[-1]), []
    for transition in transitions:
        growth = transition @ growth
        marks.append(not np.abs(growth).max() <= limit)
        growth = transition if marks[-1] else growth
    return [False, *marks[1:]]
