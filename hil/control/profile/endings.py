"""Whether the condition that ends a step is met. Each check keeps what it has seen in `seen`."""

from statistics import fmean
from typing import Any

from hil.control.process import ProcessValues
from hil.experiment.steps import UntilSection

_BLOCKS = 6
_ROUNDING_S = 1e-3


def is_met(until: UntilSection, situation: ProcessValues, seen: dict[str, Any]) -> bool:
    """A cycle without a value starts the wait again: what is not seen is not known to hold."""
    values = [value for name in until.variables if (value := situation.value(name)) is not None]
    if len(values) < len(until.variables):
        seen.clear()
        return False
    return (_is_steady if until.steady else _has_stayed)(until, situation.time_s, values, seen)


def _has_stayed(until: UntilSection, time_s: float, values: list[float], seen: dict[str, Any]) -> bool:
    above = until.above is not None and values[0] > until.above
    below = until.below is not None and values[0] < until.below
    if not (above or below):
        seen.clear()
        return False
    since_s: float = seen.setdefault("since_s", time_s)
    return time_s - since_s >= until.for_s - _ROUNDING_S


def _is_steady(until: UntilSection, time_s: float, values: list[float], seen: dict[str, Any]) -> bool:
    """The means over six successive parts of the time agree. Means see through noise, but not a drift."""
    blocks = seen.setdefault("blocks", [])
    if blocks and time_s - blocks[-1]["start_s"] < until.for_s / _BLOCKS - _ROUNDING_S:
        blocks[-1]["sums"] = [total + value for total, value in zip(blocks[-1]["sums"], values, strict=True)]
        blocks[-1]["count"] += 1
        return False
    seen["blocks"] = [*blocks[1 - _BLOCKS :], {"start_s": time_s, "sums": values, "count": 1}]
    if len(blocks) < _BLOCKS:
        return False
    series = zip(*([total / block["count"] for total in block["sums"]] for block in blocks), strict=True)
    return all(max(means) - min(means) <= until.within * abs(fmean(means)) for means in series)
