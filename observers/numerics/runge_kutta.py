"""A plain integrator on floats, for the observers of two variables that a signal drives."""

import math
from collections.abc import Callable

from observers.errors import NumericalError

_MAX_STEPS = 5000


def runge_kutta(
    slope: Callable[[float, float, float], tuple[float, float]],
    state: tuple[float, float],
    y: tuple[float, float],
    duration: float,
    rate: float,
) -> tuple[float, float]:
    """Classical steps of (a, b)' = slope(a, b, y), short against the fastest `rate`, as y goes end to end."""
    if not duration * rate < _MAX_STEPS / 4:
        raise NumericalError("the time since the last reading is too long for these gains")
    (a, b), count = state, max(math.ceil(4 * duration * rate), 1)
    h = duration / count
    for index in range(count):
        start, middle, end = (y[0] + (y[1] - y[0]) * (index + part) / count for part in (0, 0.5, 1))
        a1, b1 = slope(a, b, start)
        a2, b2 = slope(a + h / 2 * a1, b + h / 2 * b1, middle)
        a3, b3 = slope(a + h / 2 * a2, b + h / 2 * b2, middle)
        a4, b4 = slope(a + h * a3, b + h * b3, end)
        a, b = a + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4), b + h / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
    return a, b
