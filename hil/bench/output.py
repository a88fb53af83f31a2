"""What pumps and levels have in common: one holder, and being made safe however long that takes."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from drivers import DeviceError
from drivers.errors import MissingExtraError
from drivers.host import Host
from hil.bench.lease import Lease
from hil.errors import missing_extra

NAMED_AFTER_S = 1.2
LONGEST_STOP_S = 12.0  # of a device that is answering, such as a stirrer that runs down
_LONGEST_PAUSE_S = 30.0
_ORPHAN_TRIED_FOR_S = 3600.0
_AFTER_THE_HEALTHY_S = 0.3


def explain(error: BaseException) -> str:
    if isinstance(error, MissingExtraError):
        return missing_extra(error.module, error.extra)
    return str(error) if isinstance(error, DeviceError) else f"the driver failed: {error!r}"


class Output(ABC):
    """Orders come from any task, with `lock` held. The device's task does the `work` that they leave.

    Switching off has a task of its own, so that it overtakes whatever the device is busy with.
    """

    def __init__(self, host: Host, lock: threading.RLock, lease: Lease, name: str) -> None:
        self.host, self.lock, self.lease, self.name = host, lock, lease, name
        self.wake_device: Callable[[], None] = lambda: None
        self.count_answers: Callable[[], int] = lambda: 0  # of its device
        self.device_is_down = False
        self.is_switching_off = False
        self.error = ""  # why it is not known to be safe
        self.given_up_s = math.inf
        self._is_working = False
        self._round = 0  # rises with all that could undo a switching off that is under way
        self._try_now = host.flag()

    @property
    @abstractmethod
    def deadline_s(self) -> float | None:
        """By when its order must be begun, or None if it has none."""

    @abstractmethod
    def work(self) -> str:
        """Carry out its order on a device that is connected. Returns why that failed, if it did."""

    @abstractmethod
    def refuse(self, why: str) -> None:
        """The deadline has passed."""

    @abstractmethod
    def verify(self, news: str) -> None:
        """The device has just answered a poll. Raises DeviceError."""

    @abstractmethod
    def suspect(self, why: str) -> None:
        """The device has failed to answer, so anything may have happened to it."""

    @abstractmethod
    def make_safe(self, occasion: str) -> None:
        """For the occasion `on_stop`, `on_loss` or `off`."""

    @property
    def is_settled(self) -> bool:
        """Whether nothing remains to be done for it."""
        return not (self.is_switching_off or self._is_working) and self.deadline_s is None

    def orphan(self) -> None:
        """Its holder has gone."""
        self.given_up_s = self.host.now() + _ORPHAN_TRIED_FOR_S

    def device_is_back(self) -> None:
        self._try_now.set()

    def _switch_off(self) -> None:
        self._round += 1
        self._try_now.set()
        if not self.is_switching_off:
            self.is_switching_off = True
            self.host.spawn(self._persist)
        self.host.spawn(self._name_if_silent)

    @abstractmethod
    def _halt(self) -> None: ...

    @abstractmethod
    def _halted(self, first_tried_s: float) -> None: ...

    @abstractmethod
    def _not_halted(self) -> None: ...

    def _persist(self) -> None:
        if self.device_is_down:
            self.host.sleep(_AFTER_THE_HEALTHY_S)
        first_tried_s, pause_s = self.host.now(), 1.0
        while self.host.now() < self.given_up_s:
            this_round = self._round
            self._try_now.clear()
            try:
                self._halt()
                error = ""
            except Exception as failure:  # a third party's driver can fail in any way
                error = explain(failure)
            with self.lock:
                if error:
                    self.error, pause_s = error, min(2 * pause_s, _LONGEST_PAUSE_S)
                    self.suspect(error)
                    self._not_halted()
                elif this_round == self._round and not self._is_working:
                    self.error, self.is_switching_off = "", False
                    self._halted(first_tried_s)
                    break
            if error or this_round == self._round:
                self._try_now.wait(pause_s)
        else:
            self.is_switching_off = False
        self.wake_device()

    def _name_if_silent(self) -> None:
        this_round, give_up_s, answers = self._round, self.host.now() + LONGEST_STOP_S - NAMED_AFTER_S, -1
        while self.is_switching_off and answers != self.count_answers() and self.host.now() < give_up_s:
            answers = self.count_answers()
            self.host.sleep(NAMED_AFTER_S)
        with self.lock:
            if self.is_switching_off and self._round - this_round <= 1:
                self.error = self.error or "it does not answer"
                self._not_halted()

    def _finish_work(self) -> None:
        self._is_working = False
        if self.is_switching_off:  # it may have been switched off just before this work started it
            self._round += 1
            self._try_now.set()
