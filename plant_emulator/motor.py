"""A pump's drive. It knows how far it has turned, but not whether any liquid moved."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from plant_emulator.world import World

LOGGED_DOSES = 10_000


@dataclass
class LoggedDose:
    """One start of a pump. `asked_ml` is None for a speed without end."""

    start_s: float
    asked_ml: float | None
    rate_ml_min: float
    turned_ml: float = 0.0


class Motor:
    """Volumes are nominal: what the pump believes that it delivers."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.rate_ml_min = 0.0
        self.ends_s: float | None = None
        self.turned_ml = 0.0
        self.starts = 0
        self.doses: deque[LoggedDose] = deque(maxlen=LOGGED_DOSES)

    @property
    def running(self) -> bool:
        return self.rate_ml_min > 0

    @property
    def left_ml(self) -> float:
        """What remains of a finite dose."""
        return 0.0 if self.ends_s is None else (self.ends_s - self._world.now_s) * self.rate_ml_min / 60

    def run(self, rate_ml_min: float, volume_ml: float | None = None) -> None:
        """Turn at a rate, for a volume or without end, in place of whatever it was doing."""
        if not 0 < rate_ml_min < math.inf:
            self.stop()
        elif volume_ml is not None or self.ends_s is not None or rate_ml_min != self.rate_ml_min:
            self.rate_ml_min = rate_ml_min
            self.ends_s = None if volume_ml is None else self._world.now_s + 60 * volume_ml / rate_ml_min
            self.starts += 1
            self._world.has_changed = True
            self.doses.append(LoggedDose(self._world.now_s, volume_ml, rate_ml_min))

    def stop(self) -> None:
        self._world.has_changed |= self.running
        self.rate_ml_min, self.ends_s = 0.0, None

    def turn(self, duration_s: float) -> None:
        turned_ml = self.rate_ml_min * duration_s / 60
        self.turned_ml += turned_ml
        if self.doses:
            self.doses[-1].turned_ml += turned_ml

    def snapshot(self) -> list[Any]:
        return [self.rate_ml_min, self.ends_s, self.turned_ml, self.starts]

    def restore(self, data: list[Any]) -> None:
        self.rate_ml_min, self.ends_s, self.turned_ml, self.starts = data
        self.doses.clear()
