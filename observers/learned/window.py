"""The recent samples, read off at a map's own period. A row is (time, signals, integrals of the inputs)."""

from typing import TypeAlias

import numpy as np

from observers.arrays import Array
from observers.learned.maps import LearnedMap

Row: TypeAlias = tuple[float, ...]

_HOLE = 1.5  # periods between two samples
_JITTER = 0.1  # periods


def extended(rows: tuple[Row, ...], new: Row, learned: LearnedMap, max_gap: float) -> tuple[Row, ...]:
    """What the longest window needs, in about ten rows a period at most. A hole ends all before it."""
    time, period = new[0], learned.period
    if not rows or time - rows[-1][0] > max(_HOLE * period, max_gap):
        return (new,)
    if time == rows[-1][0] or (len(rows) > 1 and rows[-1][0] - rows[-2][0] < _JITTER * period):
        rows = rows[:-1]
    while len(rows) > 1 and rows[1][0] < time - learned.longest_window * period:
        rows = rows[1:]
    return (*rows, new)


def resampled(rows: tuple[Row, ...], learned: LearnedMap) -> tuple[Array, int]:
    """The samples of the longest window, newest first, and how many of them the rows reach."""
    times, *columns = np.array(rows).T
    edges = times[-1] - learned.period * np.arange(learned.longest_window + 1)
    table = np.array([np.interp(edges, times, column) for column in columns])
    signals, integrals = np.split(table, [len(learned.signals)])
    samples = np.vstack([signals[:, :-1], -np.diff(integrals) / learned.period]).T
    # The inputs of a sample are those before it, which takes one more row.
    return samples, int(np.sum(edges >= times[0] - _JITTER * learned.period)) - bool(learned.inputs)
