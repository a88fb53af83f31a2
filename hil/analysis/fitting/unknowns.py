"""What a fit varies, each on a scale on which its declared interval is [-1, 1]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hil.analysis.recorded.recordings import Recording
from hil.errors import InputError, suggest
from observers import Interval, Model

_REACH = 10.0  # the search goes this many times beyond a declared interval


@dataclass(frozen=True)
class Unknown:
    """A parameter, which all runs share, or the initial value of a state in one `run`."""

    symbol: str
    run: int | None
    unit: str
    declared: Interval
    limits: Interval

    @property
    def logarithmic(self) -> bool:
        return self.declared.lower > 0

    def _warp(self, value: float) -> float:
        return math.log(value) if self.logarithmic else value

    @property
    def _half(self) -> float:
        return (self._warp(self.declared.upper) - self._warp(self.declared.lower)) / 2

    def coordinate(self, value: float) -> float:
        return (self._warp(value) - self._warp(self.declared.lower)) / self._half - 1

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`, kept within the limits."""
        coordinate = min(
            max(coordinate, self.coordinate(self.limits.lower)), self.coordinate(self.limits.upper)
        )
        warped = self._warp(self.declared.lower) + (coordinate + 1) * self._half
        return min(
            max(math.exp(warped) if self.logarithmic else warped, self.limits.lower), self.limits.upper
        )

    def slope(self, value: float) -> float:
        """The derivative of the value by its coordinate."""
        return self._half * (value if self.logarithmic else 1.0)


def choose_unknowns(
    model: Model, recordings: Sequence[Recording], vary: Sequence[str], confine: bool
) -> list[Unknown]:
    """The symbols in `vary`, or else all that have an interval."""
    known = [*model.parameters, *model.states]
    if inputs := [symbol for symbol in vary if symbol in model.inputs]:
        raise InputError(f"--vary: {inputs[0]} is an input; to fit it, make it a parameter in the model file")
    if wrong := [symbol for symbol in vary if symbol not in known]:
        raise InputError(
            *(f'--vary: "{s}" is neither a parameter nor a state; {suggest(s, known)}' for s in wrong)
        )
    everywhere = Interval(-math.inf, math.inf)
    candidates: list[tuple[str, int | None, str, Interval, Interval]] = [
        (symbol, None, entry.unit, entry.value, everywhere) for symbol, entry in model.parameters.items()
    ]
    candidates += [
        (symbol, run, state.unit, recording.initial.get(symbol, state.value), state.bounds)
        for run, recording in enumerate(recordings)
        for symbol, state in model.states.items()
    ]
    unknowns = []
    for symbol, run, unit, given, bounds in candidates:
        if symbol in vary or (not vary and given.half_width):
            declared = _within(given if given.half_width else _around(symbol, given.nominal), bounds)
            limits = declared if confine else _within(_reach(declared), bounds)
            unknowns.append(Unknown(symbol, run, unit, declared, limits))
    if not unknowns:
        raise InputError("nothing has an interval, so there is nothing to fit; name a symbol with --vary")
    return unknowns


def _around(symbol: str, value: float) -> Interval:
    if value == 0:
        raise InputError(
            f"--vary: {symbol} is 0, which gives no idea of its size; declare an interval for it"
        )
    return Interval(*sorted((value / 3, value * 3)))


def _reach(declared: Interval) -> Interval:
    """Far beyond what was declared, but never to the other side of zero."""
    if declared.lower > 0:
        return Interval(declared.lower / _REACH, declared.upper * _REACH)
    lower, upper = (declared.mid + sign * _REACH * declared.half_width for sign in (-1, 1))
    return Interval(0.0 if declared.lower == 0 else lower, 0.0 if declared.upper <= 0 else upper)


def _within(interval: Interval, bounds: Interval) -> Interval:
    return Interval(max(interval.lower, bounds.lower), min(interval.upper, bounds.upper))
