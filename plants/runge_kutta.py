"""The classical Runge-Kutta method on symbols, for models that predict a plant."""

from collections.abc import Callable
from typing import Any


def runge_kutta(rate: Callable[[Any, Any], Any], t: Any, x: Any, span: Any, steps: int) -> Any:
    """The state `span` seconds after `t`, where `rate(t, x)` is its derivative."""
    h = span / steps
    for index in range(steps):
        now = t + index * h
        k1 = rate(now, x)
        k2 = rate(now + h / 2, x + h / 2 * k1)
        k3 = rate(now + h / 2, x + h / 2 * k2)
        k4 = rate(now + h, x + h * k3)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x
