"""When to replace a TCP connection, without taking the device behind it for lost. No I/O."""

_SILENCES = 2
_WAKES_WITHIN_S = 5.0  # dialling again sooner would keep a device that is deaf at first deaf for good


class Redial:
    """A gateway may forget a connection without closing it, or close each one after its first reply."""

    def __init__(self) -> None:
        self.is_due = False
        self._opened_s = 0.0
        self.replies = self._silences = self._hang_ups = 0

    def connected(self, now_s: float) -> None:
        self.is_due, self._opened_s = False, now_s
        self.replies = self._silences = 0

    def answered(self) -> None:
        self.replies, self._silences = self.replies + 1, 0
        self._hang_ups *= self.replies == 1
        self.is_due = self._hang_ups >= 2  # rather than send a request into a connection that is closing

    def unanswered(self, now_s: float, *, is_a_stop: bool) -> None:
        self._silences += 1
        is_awake = self.replies > 0 or now_s - self._opened_s > _WAKES_WITHIN_S
        self.is_due = is_awake and (is_a_stop or self._silences >= _SILENCES)

    def hung_up(self) -> bool:
        """Whether that is only the device's habit. Otherwise it may have restarted, or been replaced."""
        self.is_due = self.replies == 1 and not self._silences
        self._hang_ups = self._hang_ups + 1 if self.is_due else 0
        return self.is_due
