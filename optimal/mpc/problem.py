"""A predictive control problem as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from optimal.constraints import Constraint, Span

Prediction: TypeAlias = Literal["linear", "time-varying", "nonlinear"]


@dataclass(frozen=True, eq=False)
class PredictiveProblem:
    """Minimise the sum of x'Qx + u'Ru + 2x'Nu over `horizon` samples, plus a terminal x'Px.

    Here x and u are deviations from `reference`. Bounds and constraints are on the signals
    themselves. Those on states alone hold from the next sample on.

    Attributes
    ----------
    plant
        A plant or a python-control system. Its input limits hold.
    sample_time
        None takes that of a discrete plant.
    terminal
        P. By default the Riccati solution about the reference at t = 0.
    reference
        States and inputs by name, zero by default: each a number, or a function of symbolic time.
    model
        "linear" predicts with the plant linearised about the reference at t = 0, "time-varying"
        linearises along the reference, and "nonlinear" uses the plant itself. By default, the
        cheapest of these that is exact.
    bounds
        (least, greatest) for states and inputs. None leaves a side open.
    path, end
        Hold at each sample, and at the horizon's end. A constraint with a penalty is soft.
    substeps
        Runge-Kutta steps in a predicted sample. By default, enough for the plant's fastest mode
        about the reference; it may be faster elsewhere.
    """

    plant: Any
    sample_time: float | None
    horizon: int
    Q: Any
    R: Any
    N: Any = None
    terminal: Any = None
    reference: Mapping[str, float | Callable[[Any], Any]] = field(default_factory=dict)
    model: Prediction | None = None
    bounds: Mapping[str, Span] = field(default_factory=dict)
    path: Sequence[Constraint] = ()
    end: Sequence[Constraint] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    substeps: int | None = None
