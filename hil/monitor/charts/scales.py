"""The axes of a plot: which values and times it shows, and where the round numbers fall."""

import math
from dataclasses import dataclass
from typing import Self

from hil.record.status import Manifest
from hil.record.wording import number

_MOST_DECADES = 6
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)


def round_up(value: float, mantissas: tuple[float, ...] = (1, 2, 5, 10)) -> float:
    """The least round number that is not below a positive value."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(m * decade for m in mantissas if m * decade >= value * (1 - 1e-9))


@dataclass(frozen=True)
class ValueScale:
    """From `first` to `last` times `step`. On a logarithmic scale those are powers of ten."""

    first: int
    last: int
    step: float
    logarithmic: bool

    @classmethod
    def around(cls, low: float, high: float, steps: int, *, logarithmic: bool) -> Self:
        if logarithmic:
            high = math.log10(high)
            low = max(math.log10(low), high - _MOST_DECADES)  # an exhausted substrate goes down to 1e-70
        if high - low <= max(abs(low), abs(high)) * 1e-5 + 1e-30:  # flat, but for rounding
            margin = abs(high) * 0.05 or 1.0
            low, high = (low - margin if low or logarithmic else 0.0), high + margin
        step = round_up(high / steps - low / steps)
        if logarithmic and high - low > 0.5:
            step = max(step, 1.0)
        first = math.floor(low / step + 1e-6)
        return cls(first, max(math.ceil(high / step - 1e-6), first + 1), step, logarithmic)

    def share(self, value: float) -> float:
        """0 at the first label and 1 at the last. What lies far outside is brought nearer."""
        if self.logarithmic:
            value = math.log10(value) if value > 0 else -math.inf
        return min(max((value / self.step - self.first) / (self.last - self.first), -1.0), 2.0)

    def labels(self, rows: int) -> dict[int, str]:
        """By row from the top: both ends, and the round numbers between if there is room."""
        count = self.last - self.first
        parts_of_step = 1 if self.logarithmic else 4
        fitting = [n for n in range(2, (rows - 1) // 2 + 1) if count * parts_of_step % n == 0]
        parts = max(fitting, key=lambda n: (n <= 6, (rows - 1) % n == 0, count % n == 0, n), default=1)
        return {
            round(part / parts * (rows - 1)): self._label(self.last - count * part / parts)
            for part in range(parts + 1)
        }

    def _label(self, tick: float) -> str:
        if self.logarithmic:
            return number(10 ** (tick * self.step), 3)
        return number(tick * self.step, len(str(max(abs(self.first), abs(self.last)))) + 3)


@dataclass(frozen=True)
class Window:
    """A stretch of run time."""

    start_s: float
    end_s: float

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s

    def share(self, time_s: float) -> float:
        return (time_s - self.start_s) / self.length_s

    def ticks(self, most: int, manifest: Manifest) -> list[tuple[float, str]]:
        """Round times in the model's unit or, close up, in days, hours, minutes and seconds."""
        unit_s, least_s = manifest["seconds_per_unit"], self.length_s / max(most, 1)
        close_up = least_s < unit_s / 4 and least_s <= _CLOCK_STEPS_S[-1]
        step_s = (
            next(step for step in _CLOCK_STEPS_S if step >= least_s)
            if close_up
            else round_up(least_s / unit_s) * unit_s
        )
        counts = range(math.ceil(self.start_s / step_s), math.floor(self.end_s / step_s + 1e-9) + 1)
        times = [count * step_s for count in counts]
        if close_up:
            return [(time_s, _stopwatch(round(time_s), step_s < 60)) for time_s in times]
        return [(time_s, f"{time_s / unit_s:g} {manifest['time_unit']}") for time_s in times]


def _stopwatch(time_s: int, with_seconds: bool) -> str:
    days, rest = divmod(time_s, 86400)
    text = f"{rest // 3600}h{rest // 60 % 60:02}" + (f":{rest % 60:02}" if with_seconds else "")
    return f"{days}d {text}" if days else text
