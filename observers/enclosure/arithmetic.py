"""Interval arithmetic on pairs (lower, upper), whose ends may be infinite.

Rounding is not directed. Each step of an enclosure ends by padding its bounds by far more than it can lose.
"""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

Pair: TypeAlias = tuple[float, float]

INF = math.inf
EVERYTHING: Pair = (-INF, INF)
_EXP_LIMIT = 700.0


class EmptyError(Exception):
    """No value meets all the bounds."""


def add(a: Pair, b: Pair) -> Pair:
    """a + b."""
    lower, upper = a[0] + b[0], a[1] + b[1]
    return (lower, upper) if lower <= upper else EVERYTHING


def subtract(a: Pair, b: Pair) -> Pair:
    """a - b."""
    return add(a, (-b[1], -b[0]))


def multiply(a: Pair, b: Pair) -> Pair:
    """a b. An infinite end stands for a large number, so zero times it is zero."""
    if b[0] > 0 and b[1] < INF:
        return a[0] * (b[1] if a[0] < 0 else b[0]), a[1] * (b[1] if a[1] > 0 else b[0])
    products = [x * y if x and y else 0.0 for x in a for y in b]
    return min(products), max(products)


def reciprocal(a: Pair) -> Pair:
    """1 / a."""
    lower, upper = a
    if lower > 0 or upper < 0:
        return 1 / upper, 1 / lower
    if lower == 0:
        return (1 / upper if upper else 0.0), INF
    return (-INF, 1 / lower) if upper == 0 else EVERYTHING


def divide(a: Pair, b: Pair) -> Pair:
    """All q for which q b can be a."""
    return EVERYTHING if b[0] <= 0 <= b[1] and a[0] <= 0 <= a[1] else multiply(a, reciprocal(b))


def magnitude(a: Pair) -> Pair:
    """|a|."""
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def whole_power(a: Pair, n: int) -> Pair:
    """a to a whole power."""
    if n < 0:
        return reciprocal(a if n == -1 else whole_power(a, -n))
    lower, upper = a if n % 2 else magnitude(a)
    return _signed_power(lower, n), _signed_power(upper, n)


def meet(a: Pair, b: Pair) -> Pair:
    """The intersection. Raises EmptyError."""
    lower, upper = a[0] if a[0] > b[0] else b[0], a[1] if a[1] < b[1] else b[1]
    if lower > upper:
        raise EmptyError
    return lower, upper


def hull(a: Pair, b: Pair) -> Pair:
    """The least interval that holds both."""
    return a[0] if a[0] < b[0] else b[0], a[1] if a[1] > b[1] else b[1]


def exp(value: float) -> float:
    """The exponential, which is infinite where it would overflow."""
    return math.exp(value) if value < _EXP_LIMIT else INF


def relax(start: float, gain: float, loss: float, duration: float) -> float:
    """The solution of v' = gain - loss v. Infinite coefficients may give NaN."""
    if not loss:
        return start + gain * duration
    exponent = -loss * duration
    if exponent > _EXP_LIMIT:
        return start + (gain - loss * start) * INF
    return start * math.exp(exponent) - gain * math.expm1(exponent) / loss


def _signed_power(value: float, n: int) -> float:
    try:
        return value**n
    except OverflowError:
        return math.copysign(INF, value)


def _log(a: Pair) -> Pair:
    return math.log(a[0]) if a[0] > 0 else -INF, math.log(a[1]) if a[1] > 0 else -_EXP_LIMIT


def _exp(a: Pair) -> Pair:
    return exp(min(a[0], _EXP_LIMIT - 1)), exp(a[1])


def _power(base: Pair, exponent: Pair) -> Pair:
    if exponent[0] == exponent[1] and exponent[0].is_integer():
        return whole_power(base, int(exponent[0]))
    return _exp(multiply(_log(base), exponent))


def _sin(a: Pair, phase: float = 0.0) -> Pair:
    lower, upper = a[0] + phase, a[1] + phase
    if not upper - lower < math.tau:
        return -1.0, 1.0
    least, most = sorted((math.sin(lower), math.sin(upper)))
    trough, peak = ((at - lower) % math.tau <= upper - lower for at in (-math.pi / 2, math.pi / 2))
    return -1.0 if trough else least, 1.0 if peak else most


def _choose(holds: Pair, a: Pair, b: Pair) -> Pair:
    if holds[0] > 0 or holds[1] < 0:
        return a
    return b if holds[0] == holds[1] else hull(a, b)


# The operations that an atom can have. Each covers the part of its argument on which it is defined.
ATOMS: Mapping[str, Callable[..., Pair]] = {
    "sum": lambda a: a,
    "*": multiply,
    "/": divide,
    "^": _power,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda a: (math.sqrt(max(a[0], 0.0)), math.sqrt(max(a[1], 0.0))),
    "abs": magnitude,
    "tanh": lambda a: (math.tanh(a[0]), math.tanh(a[1])),
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "sin": _sin,
    "cos": lambda a: _sin(a, math.pi / 2),
    "<": lambda a, b: (float(a[1] < b[0]), float(a[0] < b[1])),
    "<=": lambda a, b: (float(a[1] <= b[0]), float(a[0] <= b[1])),
    "if": _choose,
}
