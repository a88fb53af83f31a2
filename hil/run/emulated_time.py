"""The clock that the controller and an emulated plant share."""

import math
import threading
import time
from typing import Any

from hil.emulation.rig import Rig

_PATIENCE_S = 600.0


class EmulatedClock:
    """Stands still while the controller works, so no cycle is ever late and a seed repeats exactly.

    Between cycles it runs at `speed` times real time, or jumps if there is no speed.
    """

    def __init__(
        self,
        rig: Rig,
        speed: float | None,
        started_utc: float,
        cycle_s: float,
        snapshot: dict[str, Any] | None,
    ) -> None:
        self.rig, self._speed, self._started_utc = rig, speed, started_utc
        self._lock = threading.Lock()
        self._time_s = self._plant_s = 0.0
        if snapshot:
            rig.restore(snapshot["plant"])
            self._time_s = (math.floor(snapshot["time_s"] / cycle_s + 1e-9) + 1) * cycle_s
        self._paced_at = time.monotonic()

    def begin(self) -> float:
        self._paced_at = time.monotonic()
        return self.now()

    def now(self) -> float:
        # The plant moves only when it is acted on, so its steps do not depend on the machine's pace.
        with self._lock:
            time_s = self._time_s
            if time_s > self._plant_s:
                self._plant_s = time_s  # first, so that a culture that fails does so once
                self.rig.advance(time_s)
            return time_s

    def glance(self) -> float:
        return self._time_s

    def utc(self) -> float:
        return self._started_utc + self._time_s

    def wait(self, until_s: float, *, longest_s: float, idle: bool = False) -> bool:
        if idle and self._speed is None:
            time.sleep(longest_s)
        elif self._speed is not None:
            # Time lost on a busy machine is made up, but only a second of it.
            self._paced_at = max(self._paced_at, time.monotonic() - 1.0)
            due_at = self._paced_at + (until_s - self._time_s) / self._speed
            time.sleep(min(max(0.0, due_at - time.monotonic()), longest_s))
            paced_at = min(due_at, time.monotonic())
            self._time_s = min(until_s, self._time_s + (paced_at - self._paced_at) * self._speed)
            self._paced_at = paced_at
            if paced_at < due_at:
                return False
        self._time_s = max(self._time_s, until_s)
        return True

    def patience(self, affordable_s: float) -> float:
        return _PATIENCE_S

    def series(self) -> dict[str, float]:
        return {f"truth.{name.removesuffix('_ml')}": value for name, value in self.rig.truth().items()}

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {"time_s": self._plant_s, "plant": self.rig.snapshot()}

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> str:
        """Let a fault begin at the present time."""
        self.now()
        self.rig.inject(fault, target, duration_s, **details)
        return f"injected {fault} at {target}"
