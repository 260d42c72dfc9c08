"""Constraints on a plant's signals, for trajectories and for predictive control."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from plants.errors import InputError
from plants.limits import InputNorm, InputRange
from plants.plant import Plant
from plants.signals import Symbols, column, names
from plants.validate import Array, require_known
from synthesis.weights import ROUND_OFF, least_eigenvalue

Expression: TypeAlias = Callable[[Symbols], Any]
# One value, or (least, greatest) with None or infinity for a side that is open.
Span: TypeAlias = float | tuple[float | None, float | None]


@dataclass(frozen=True)
class Constraint:
    """`lower <= expression(s) <= upper`, where `s` holds time and the plant's signals by name.

    Attributes
    ----------
    name
        What messages call it, such as the comparison as it was written.
    penalty
        Makes it soft, in predictive control: the cost of a unit of violation for one step.
    """

    name: str
    expression: Expression
    lower: float = -math.inf
    upper: float = math.inf
    penalty: float | None = None

    def __post_init__(self) -> None:
        span_limits(f"'{self.name}'", (self.lower, self.upper))
        if self.lower == -math.inf and self.upper == math.inf:
            raise InputError(f"'{self.name}' limits nothing; give it a lower or an upper value")
        if self.penalty is not None and not 0 < self.penalty < math.inf:
            raise InputError(f"the penalty of '{self.name}' must be finite and above zero")

    def violation(self, s: Symbols) -> Any:
        """By how much it is broken, in the units of its expression; zero if it holds."""
        value = self.expression(s)
        return ca.fmax(0, ca.fmax(self.lower - value, value - self.upper))


@dataclass(frozen=True, eq=False)
class Row:
    """A constraint on particular symbols, in a form that has derivatives."""

    name: str
    value: Any
    lower: float
    upper: float
    penalty: float | None = None


def smooth_row(constraint: Constraint, s: Symbols) -> Row:
    """A limit on a norm or a magnitude is rewritten, because neither has a derivative at zero."""
    value, lower, upper = ca.SX(constraint.expression(s)), constraint.lower, constraint.upper
    if value.numel() != 1:
        raise InputError(f"the expression of '{constraint.name}' must be a scalar")
    if value.is_op(ca.OP_FABS) and lower <= 0 <= upper:
        value, lower = value.dep(0), -upper
    elif (square := square_of(value)) is not None and (level := _level(lower, upper)) > 0:
        # Dividing by the square's slope keeps the norm's units, and so a penalty's meaning.
        value, lower, upper = (
            side / (2 * level) for side in (square, lower**2 if lower > 0 else -math.inf, upper**2)
        )
    return Row(constraint.name, value, lower, upper, constraint.penalty)


def _level(lower: float, upper: float) -> float:
    return upper if upper < math.inf else lower


def square_of(value: Any) -> Any:
    """What is under the root, if this expression is a root or a hypotenuse. Otherwise None."""
    if value.is_op(ca.OP_HYPOT):
        inner = [square_of(value.dep(i)) for i in (0, 1)]
        return sum(value.dep(i) ** 2 if inner[i] is None else inner[i] for i in (0, 1))
    return value.dep(0) if value.is_op(ca.OP_SQRT) else None


def is_convex_quadratic(value: Any, variables: Any) -> bool:
    hessian = ca.hessian(value, variables)[0]
    if ca.symvar(hessian):
        return False
    return least_eigenvalue(ca.evalf(hessian).full()) > -ROUND_OFF


def stack_rows(rows: Sequence[Row]) -> tuple[Any, Array, Array]:
    lower, upper = np.array([(row.lower, row.upper) for row in rows], float).reshape(-1, 2).T
    return column(row.value for row in rows), lower, upper


def span_limits(what: str, span: Span) -> tuple[float, float]:
    try:
        lower, upper = span if isinstance(span, Iterable) else (span, span)
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, or a pair (least, greatest)") from None
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"{what} runs from {lower:g} to {upper:g}; give the lesser number first")
    return lower, upper


def span_text(name: str, lower: float, upper: float) -> str:
    if lower == upper:
        return f"{name} == {lower:g}"
    if upper == math.inf:
        return f"{name} >= {lower:g}"
    return f"{name} <= {upper:g}" if lower == -math.inf else f"{lower:g} <= {name} <= {upper:g}"


def signal_bounds(plant: Plant, bounds: Mapping[str, Span]) -> dict[str, tuple[float, float]]:
    """`bounds` on states and inputs, narrowed by the plant's own input ranges."""
    require_known("state or input to bound", bounds, names(plant.states + plant.inputs))
    merged = {name: span_limits(f"the bound on {name}", span) for name, span in bounds.items()}
    for limit in plant.limits:
        if isinstance(limit, InputRange):
            lower, upper = merged.get(limit.name, (-math.inf, math.inf))
            both = max(lower, limit.lower), min(upper, limit.upper)
            merged[limit.name] = span_limits(f"the bound on {limit.name}, in its limits,", both)
    return merged


def plant_constraints(plant: Plant) -> list[Constraint]:
    """The plant's limits on the length of an input vector, and the events that end a flight."""

    def length(limit: InputNorm) -> Constraint:
        name = f"|({', '.join(limit.names)})| <= {limit.maximum:g}"
        return Constraint(
            name, lambda s: ca.sqrt(sum(s[n] ** 2 for n in limit.names)), upper=limit.maximum
        )

    for event in plant.events:
        if event.reset:
            raise InputError(
                f"the plant's state jumps at '{event.name}', which a transcription cannot follow; "
                "use a plant without that event"
            )
    return [length(limit) for limit in plant.limits if isinstance(limit, InputNorm)] + [
        Constraint(f"no {event.name}", event.condition, upper=0.0) for event in plant.events
    ]
