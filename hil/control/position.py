"""Where a run stands, as of its last cycle."""

import math
from dataclasses import dataclass, field

from hil.control.inputs import Stretch

ROUNDING_S = 1e-6


@dataclass
class Position:
    cycle: int = -1
    time_s: float = 0.0
    planned_until_s: float = 0.0  # the end of the last cycle or gap that the profile was told of
    last_sample: int = -1  # counted in `estimate_every`
    requested_per_s: float = 0.0
    delivered_per_s: float = 0.0
    set_points: dict[str, float] = field(default_factory=dict)
    paused_by_operator: bool = False

    def take_sample(self, time_s: float, every_s: float | None) -> bool:
        """Whether the cycle at this time is the first of its `estimate_every`."""
        sample = math.floor((time_s + ROUNDING_S) / every_s) if every_s else self.cycle + 1
        due, self.last_sample = sample != self.last_sample, sample
        return due

    def advance(self, stretch: Stretch) -> None:
        self.cycle, self.time_s, self.delivered_per_s = self.cycle + 1, stretch.end_s, stretch.dilution_per_s
