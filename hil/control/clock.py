"""Run time, which the controller is handed and never takes from the system itself."""

import sys
import time
from typing import Any, Protocol


class Clock(Protocol):
    def begin(self) -> float:
        """The time of the first cycle, which starts at once."""

    def now(self) -> float:
        """Seconds since the run began, for anything that acts on the plant. Never goes back."""

    def glance(self) -> float:
        """The same, only to be shown."""

    def utc(self) -> float: ...

    def wait(self, until_s: float, *, longest_s: float, idle: bool = False) -> bool:
        """Sleep for `longest_s` real seconds at most, and say whether the time has come.

        `idle` says that the run is waiting for a person, so there is no point in hurrying.
        """

    def patience(self, affordable_s: float) -> float:
        """How many real seconds to wait for something on which the cycle can spend this much run time."""

    def series(self) -> dict[str, float]:
        """Whatever else the timekeeper knows of this moment, for the log."""

    def snapshot(self) -> dict[str, Any]:
        """What it needs to go on after a restart."""


def _uptime() -> float:
    """Monotonic, and running while the PC sleeps, since the culture and the pumps do."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


class WallClock:
    """Real time. Only the length of an outage is taken from the calendar, which anyone can set."""

    def __init__(self, snapshot: dict[str, Any] | None = None) -> None:
        self._resumed = snapshot is not None
        start_s = snapshot["time_s"] + max(0.0, time.time() - snapshot["utc"]) if snapshot else 0.0
        self._zero = _uptime() - start_s

    def begin(self) -> float:
        if self._resumed:
            return self.now()
        self._zero = _uptime()
        return 0.0

    def now(self) -> float:
        return _uptime() - self._zero

    glance = now

    def utc(self) -> float:
        return time.time()

    def wait(self, until_s: float, *, longest_s: float, idle: bool = False) -> bool:
        left_s = until_s - self.now()
        # The last stretch is slept whole, so that no chore starts just before a cycle should.
        time.sleep(max(0.0, left_s) if left_s < 2 * longest_s else longest_s)
        return self.now() >= until_s

    def patience(self, affordable_s: float) -> float:
        return affordable_s

    def series(self) -> dict[str, float]:
        return {}

    def snapshot(self) -> dict[str, Any]:
        return {"time_s": self.now(), "utc": time.time()}
