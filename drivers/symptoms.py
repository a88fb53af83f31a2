"""What a bus's missed replies say about their cause, and so about the cure. No I/O."""

import math
from collections.abc import Callable
from contextlib import suppress

from drivers.interface import DeviceError

LONGEST_SETTLE_S = 10


class Symptoms:
    def __init__(self) -> None:
        self.deaf_s = 0.0  # for how long after an opening requests may go unheard, if that was ever seen
        self.misses = 0  # in a row
        self._is_late = False
        self._opened_s: float | None = None  # until the first answer
        self._first_missed = b""  # until it is asked again and answered
        self._woke_s = 0.0  # from the opening to the first answer, which may be another device's
        self._overdue: Callable[[bytes], object] | None = None

    def opened(self, now_s: float) -> None:
        self._opened_s, self._first_missed = now_s, b""

    def answered(self, request: bytes, sent_s: float) -> None:
        if self._opened_s is not None:
            self._woke_s = sent_s - self._opened_s
        if self._first_missed and request.endswith(self._first_missed):
            self.deaf_s, self._first_missed = self._woke_s if self._woke_s < LONGEST_SETTLE_S else 0.0, b""
        self._opened_s, self._overdue, self._is_late, self.misses = None, None, False, 0

    def missed(self, request: bytes, parse: Callable[[bytes], object], heard: bytes) -> None:
        self.overheard(heard)
        self._overdue, self.misses = parse, self.misses + 1
        if self._opened_s is not None and not (heard or self._first_missed):
            self._first_missed = request[2:] or request  # without a Modbus transaction number

    def overheard(self, stale: bytes) -> None:
        with suppress(DeviceError):
            self._is_late |= self._overdue is not None and self._overdue(stale) is not None

    def lateness(self, max_delay_s: float) -> str:
        """The cure for replies that come after their time-out, if they do."""
        return f'give its bus timeout = "{math.ceil(2 * max_delay_s)} s"' if self._is_late else ""

    def deafness(self) -> str:
        """The cure for a device that has not answered since its port was opened, if it has not."""
        return "" if self._opened_s is None else 'one that is deaf at first needs settle = "5 s" on its bus'
