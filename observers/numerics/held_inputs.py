"""The inputs between two samples, as a bounded number of constant segments.

A controller changes its inputs every cycle, but an estimate must not cost more for that. Neighbouring
segments are merged, least harmful pair first. A merge keeps each input's integral and its range.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple


class Segment(NamedTuple):
    """A stretch of time, with the mean, least and greatest value of each input in the model's order."""

    duration: float
    inputs: tuple[float, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]

    @classmethod
    def constant(cls, duration: float, inputs: tuple[float, ...]) -> "Segment":
        """A segment in which nothing varies."""
        return cls(duration, inputs, inputs, inputs)


def extend(segments: tuple[Segment, ...], new: Segment, limit: int) -> tuple[Segment, ...]:
    """`segments` and then `new`, in at most `limit` segments."""
    if segments and segments[-1].lowest == segments[-1].highest == new.inputs:
        return (*segments[:-1], segments[-1]._replace(duration=segments[-1].duration + new.duration))
    joined = (*segments, new)
    return joined if len(joined) <= limit else _merge(joined, _least_harmful(joined)[1])


def simplify(segments: tuple[Segment, ...], tolerance: float) -> tuple[Segment, ...]:
    """Merge while that moves less than the share `tolerance` of each input's integral."""
    while len(segments) > 1:
        harm, index = _least_harmful(segments)
        if harm >= tolerance:
            break
        segments = _merge(segments, index)
    return segments


def cut(segments: tuple[Segment, ...], tail: float) -> tuple[tuple[Segment, ...], tuple[Segment, ...]]:
    """The segments before, and those within, the last `tail` of time."""
    before, within = list(segments), list[Segment]()
    while before and tail > 0:
        last = before.pop()
        if last.duration > tail:
            before.append(last._replace(duration=last.duration - tail))
        within.insert(0, last._replace(duration=min(last.duration, tail)))
        tail -= last.duration
    return tuple(before), tuple(within)


def _least_harmful(segments: Sequence[Segment]) -> tuple[float, int]:
    """The least share of an integral that a merge moves in time, and the first segment of that merge."""
    inputs = range(len(segments[0].inputs))
    integrals = [sum(abs(s.inputs[i]) * s.duration for s in segments) or 1.0 for i in inputs]
    harms = [
        max((abs(a.inputs[i] - b.inputs[i]) / integrals[i] for i in inputs), default=0.0)
        * (a.duration * b.duration / (a.duration + b.duration))
        for a, b in pairwise(segments)
    ]
    return min(zip(harms, range(len(harms)), strict=True))


def _merge(segments: tuple[Segment, ...], index: int) -> tuple[Segment, ...]:
    a, b = segments[index : index + 2]
    share = b.duration / (a.duration + b.duration)
    merged = Segment(
        a.duration + b.duration,
        tuple(u + share * (v - u) for u, v in zip(a.inputs, b.inputs, strict=True)),
        tuple(map(min, a.lowest, b.lowest)),
        tuple(map(max, a.highest, b.highest)),
    )
    return (*segments[:index], merged, *segments[index + 2 :])
