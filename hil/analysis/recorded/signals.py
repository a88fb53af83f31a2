"""Values over time, and how to put several such on common rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.tables.numbers import Floats


@dataclass(frozen=True)
class Signal:
    """Values at times that never go back, in the model's units."""

    times: Floats
    values: Floats

    @classmethod
    def of_column(cls, times: Floats, column: Floats) -> "Signal":
        known = ~np.isnan(column)
        return cls(times[known], column[known])

    def since(self, start: float) -> "Signal":
        first = np.searchsorted(self.times, start)
        return Signal(self.times[first:], self.values[first:])

    def between(self, start: float, end: float) -> "Signal":
        """After `start`, up to and with `end`."""
        rows = slice(*np.searchsorted(self.times, [start, end], "right"))
        return Signal(self.times[rows], self.values[rows])

    def held_at(self, times: Floats, before: float = np.nan) -> Floats:
        """The value in force at each time."""
        values: Floats = np.append(self.values, before)[np.searchsorted(self.times, times, side="right") - 1]
        return values

    def as_column(self, times: Floats) -> Floats:
        """On rows that include its own times. Values that share a time take that time's rows in turn."""
        kept = self.since(times[0])
        turn = np.arange(len(kept.times)) - np.searchsorted(kept.times, kept.times)
        last = np.searchsorted(times, kept.times, side="right") - 1
        column = np.full(len(times), np.nan)
        column[np.minimum(np.searchsorted(times, kept.times) + turn, last)] = kept.values
        return column

    def as_pulses(self, length: float) -> "Signal":
        """The rate at which these amounts go in, each over `length`."""
        times = np.unique([*self.times, *(self.times + length)])
        total = np.concatenate([[0.0], np.cumsum(self.values)])
        begun, ended = (np.searchsorted(self.times + lag, times, side="right") for lag in (0.0, length))
        return Signal(times, (total[begun] - total[ended]) / length)

    def contradicts(self, other: "Signal") -> bool:
        """Whether the two overlap in time, other than by sharing rows."""
        start, end = max(self.times[0], other.times[0]), min(self.times[-1], other.times[-1])
        ours, theirs = (each.values[(each.times >= start) & (each.times <= end)] for each in (self, other))
        return bool(start < end and not np.array_equal(ours, theirs))


def joined(signals: Sequence[Signal]) -> Signal:
    """Where exports overlap, the rows that they share count once."""
    if len(signals) == 1:
        return signals[0]
    pairs = np.unique(np.concatenate([np.column_stack([s.times, s.values]) for s in signals]), axis=0)
    return Signal(pairs[:, 0], pairs[:, 1])


def common_rows(clocks: Sequence[Floats]) -> Floats:
    """Every time, as often as any one clock repeats it."""
    distinct = np.unique(np.concatenate(clocks))
    counts = np.ones(len(distinct), dtype=np.intp)
    for clock in clocks:
        counts = np.maximum(
            counts, np.searchsorted(clock, distinct, "right") - np.searchsorted(clock, distinct)
        )
    return np.repeat(distinct, counts)
