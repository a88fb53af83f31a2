"""Signals of the time since a step began, each with its exact integral."""

import math
import random
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Protocol

Corner = tuple[float, float]

_MOST_CORNERS = 4000
_ARCS = 24  # straight lines that stand for one swing of a sine, or for an exponential
# For each order, the feedback mask of a Galois shift register that passes through every state but zero.
_MASKS = dict(enumerate((0x3, 0x6, 0xC, 0x14, 0x30, 0x60, 0xB8, 0x110, 0x240, 0x500, 0x829), start=2))


class Wave(Protocol):
    @property
    def pattern_s(self) -> float:
        """How much of it shows its shape."""

    def total(self, start_s: float, end_s: float) -> float:
        """The integral between two times."""

    def corners(self, end_s: float) -> list[Corner]:
        """Points to join with lines, which include its extremes. Endless repetition is cut short."""


class Lines:
    """Straight lines through corners, the first at time zero. The last value holds, unless it `repeats`."""

    def __init__(self, corners: Sequence[Corner], *, repeats: bool = False) -> None:
        self._corners, self._repeats = list(corners), repeats
        self._times_s = [time_s for time_s, _ in corners]
        areas = ((a + b) / 2 * (end_s - start_s) for (start_s, a), (end_s, b) in pairwise(corners))
        self._totals = list(accumulate(areas, initial=0.0))
        self.pattern_s = self._times_s[-1]

    def total(self, start_s: float, end_s: float) -> float:
        if not self._repeats:
            return self._since_zero(end_s) - self._since_zero(start_s)
        (first, start_s), (last, end_s) = divmod(start_s, self.pattern_s), divmod(end_s, self.pattern_s)
        return (last - first) * self._totals[-1] + self._since_zero(end_s) - self._since_zero(start_s)

    def corners(self, end_s: float) -> list[Corner]:
        rounds, rest_s = divmod(end_s, self.pattern_s) if self._repeats else (0, end_s)
        shown = min(int(rounds), 1 + _MOST_CORNERS // len(self._corners))
        whole = [(n * self.pattern_s + at_s, value) for n in range(shown) for at_s, value in self._corners]
        part = [corner for corner in self._corners if corner[0] < rest_s]
        if part or not whole:
            part.append((rest_s, self._at(max(0, len(part) - 1), rest_s)))
        return whole + [(rounds * self.pattern_s + at_s, value) for at_s, value in part]

    def _since_zero(self, time_s: float) -> float:
        index = bisect_right(self._times_s, time_s) - 1
        start_s, first = self._corners[index]
        return self._totals[index] + (first + self._at(index, time_s)) / 2 * (time_s - start_s)

    def _at(self, index: int, time_s: float) -> float:
        start_s, first = self._corners[index]
        end_s, last = self._corners[min(index + 1, len(self._corners) - 1)]
        return first + (last - first) * (time_s - start_s) / (end_s - start_s) if end_s > start_s else first


@dataclass(frozen=True)
class Sine:
    mean: float
    amplitude: float
    pattern_s: float

    def total(self, start_s: float, end_s: float) -> float:
        omega = math.tau / self.pattern_s
        swing = (math.cos(omega * start_s) - math.cos(omega * end_s)) / omega
        return self.mean * (end_s - start_s) + self.amplitude * swing

    def corners(self, end_s: float) -> list[Corner]:
        count = min(math.ceil(end_s / self.pattern_s * _ARCS), _MOST_CORNERS)
        times_s = [*(n * self.pattern_s / _ARCS for n in range(count)), end_s]
        return [(t, self.mean + self.amplitude * math.sin(math.tau * t / self.pattern_s)) for t in times_s]


@dataclass(frozen=True)
class Exponential:
    """start exp(growth t) until `pattern_s`, and level from then on."""

    start: float
    growth_per_s: float
    level_from_s: float

    @property
    def pattern_s(self) -> float:
        return min(self.level_from_s, 3 / self.growth_per_s)

    def total(self, start_s: float, end_s: float) -> float:
        rising_s = max(0.0, min(end_s, self.level_from_s) - start_s)
        rise = self._at(start_s) * math.expm1(self.growth_per_s * rising_s) / self.growth_per_s
        return rise + self._at(end_s) * (end_s - start_s - rising_s)

    def corners(self, end_s: float) -> list[Corner]:
        times_s = [*(min(end_s, self.level_from_s) * n / _ARCS for n in range(_ARCS + 1)), end_s]
        return [(time_s, self._at(time_s)) for time_s in times_s]

    def _at(self, time_s: float) -> float:
        return self.start * math.exp(self.growth_per_s * min(time_s, self.level_from_s))


def stairs(points: Sequence[Corner]) -> list[Corner]:
    """The corners of a signal in which each value holds until the next."""
    return [points[0], *(c for (_, old), (at_s, new) in pairwise(points) for c in ((at_s, old), (at_s, new)))]


def random_steps(levels: Sequence[float], every_s: float, order: int, seed: int) -> Lines:
    """Moves to another level whenever a maximal-length binary sequence flips."""
    draw = random.Random(seed).random  # the one method whose stream Python promises never to change
    length = 2**order - 1
    register, level, points = 1 + int(draw() * length), levels[0], []
    for slot in range(length + 1):
        points.append((slot * every_s, level))
        bit = register & 1
        register = (register >> 1) ^ (_MASKS[order] * bit)
        if register & 1 != bit:
            others = [other for other in levels if other != level]
            level = others[int(draw() * len(others))]
    return Lines(stairs(points)[:-1], repeats=True)
