"""A leased level: it is sent until it is confirmed, read back at each poll, and restored if it is lost."""

import math
import threading
from collections.abc import Mapping

from drivers.host import Host
from drivers.levels import Level
from hil.bench.lease import Lease
from hil.bench.messages import LevelReport, SafeValue, SetLevel
from hil.bench.output import Output, explain


class LeasedLevel(Output):
    """`safe` has its values `on_stop` and `on_loss`."""

    def __init__(self, host: Host, lock: threading.RLock, lease: Lease, name: str, level: Level) -> None:
        super().__init__(host, lock, lease, name)
        self._level = level
        self.safe: Mapping[str, SafeValue] = {}
        self._wanted: SetLevel | None = None
        self._is_due = self._was_lost = False
        self._lapses_s = math.inf

    def hand_over(self, lease: Lease, name: str) -> None:
        self.lease, self.name, self.given_up_s = lease, name, math.inf

    def order(self, order: SetLevel) -> None:
        self._wanted, self._is_due = order, order.value != "off"
        if order.value == "off":
            self._switch_off()
        self.wake_device()

    def make_safe(self, occasion: str) -> None:
        value = self.safe.get(occasion, "off")
        if value != "hold":
            self.order(SetLevel(self.name, value, None))
        elif wanted := self._wanted:
            self.order(SetLevel(self.name, wanted.value if wanted.lasting is None else wanted.lasting, None))

    @property
    def deadline_s(self) -> float | None:
        return self.given_up_s if self._is_due else None

    def refuse(self, why: str, *, failed: bool = False) -> None:
        self._is_due = False

    def work(self) -> str:
        with self.lock:
            wanted = self._wanted
            if not self._is_due or self.is_switching_off or wanted is None or wanted.value == "off":
                return ""
            self._is_due, self._is_working, value = False, True, wanted.value
            self._lapses_s = self.host.now() + ((self._level.is_timed and wanted.period_s) or math.inf)
        try:
            self._level.set(value, wanted.period_s)
            error = ""
        except Exception as failure:  # a third party's driver can fail in any way
            error = explain(failure)
        with self.lock:
            self._is_due |= bool(error) and self._wanted is wanted
            self.error = error
            self.lease.tell(LevelReport(self.name, value, error, self._was_lost and not error))
            self._was_lost &= bool(error)
            self._finish_work()
        return error

    def suspect(self, why: str) -> None:
        if self._is_due and self._wanted:
            self.error = why
            self.lease.tell(LevelReport(self.name, self._wanted.value, why))

    def verify(self, news: str) -> None:
        wanted = self._wanted
        if wanted and self.is_settled and not self.lease.is_over and not self._level.holds():
            with self.lock:
                if self._wanted is wanted:
                    self._was_lost = wanted.value == "off" or self.host.now() < self._lapses_s
                    self.order(wanted)

    def _halt(self) -> None:
        self._level.switch_off()

    def _halted(self, first_tried_s: float) -> None:
        self.lease.tell(LevelReport(self.name, "off", restored=self._was_lost))
        self._was_lost = False

    def _not_halted(self) -> None:
        self.lease.tell(LevelReport(self.name, "off", self.error))
