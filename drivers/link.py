"""One device's use of its bus: what may be sent again, and when nothing may be sent at all."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TypeVar

from drivers.bus import Bus, Request
from drivers.errors import NoReplyError, NotSentError, ProtocolError, RefusalError
from drivers.host import Host
from drivers.ports import Line

T = TypeVar("T")

ATTEMPTS = 3


# What the calling task is in the middle of.
_identifying = ContextVar("identifying", default=False)
_slower: ContextVar[tuple[float, float] | None] = ContextVar("slower", default=None)
_called_off: ContextVar[Callable[[], bool] | None] = ContextVar("called_off", default=None)


class Link:
    """Sends a device's requests, and only over the opening of the port on which it was identified."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.sent = self.answered = 0
        self.misses = 0  # requests that were sent and got no proper answer
        self._trusted_opening: int | None = None
        self.silent = False

    @property
    def kind(self) -> str:
        """The kind of port: serial, usb, tcp or rtu+tcp."""
        return self.bus._port.kind

    @property
    def host(self) -> Host:
        """The clock by which a driver waits."""
        return self.bus._host

    @property
    def deaf_s(self) -> float:
        """For how long after an opening of its port requests may go unheard, if that was ever seen."""
        return self.bus._symptoms.deaf_s

    def join(self, driver: str, factory: Line, addresses: list[Hashable]) -> None:
        """Take a place on the bus. Raises SettingsError if the device does not fit with the others."""
        self.bus._tenants.admit(driver, factory, addresses)

    def leave(self, addresses: list[Hashable]) -> None:
        """Give up that place."""
        self.bus._tenants.dismiss(addresses)

    def overhear(self, listener: Callable[[bytes], None]) -> None:
        """Have all that arrives passed to `listener`, for the sake of messages that come unasked."""
        self.bus._listeners.append(listener)

    @contextmanager
    def tapped(self, keep: Callable[[str], None]) -> Iterator[None]:
        """Have the lines of the bus's trace passed to `keep` too."""
        self.bus._tap = keep
        try:
            yield
        finally:
            self.bus._tap = None

    def next_number(self) -> int:
        """For a request whose reply carries its number."""
        return next(self.bus._numbers)

    def once(self, request: Request[T]) -> T:
        """Send a request that must never be repeated."""
        if slower := _slower.get():
            request = replace(request, gap_s=max(request.gap_s, slower[0]), work_s=request.work_s + slower[1])
        try:
            answer = self.bus._exchange(request, self._permit)
        except (NoReplyError, ProtocolError):
            self.misses += 1
            raise
        self.silent, self.answered = False, self.answered + 1
        return answer

    def ask(self, request: Request[T]) -> T:
        """Send a request that is safe to repeat, until it is answered."""
        return self.persist(lambda: self.once(request))

    def persist(self, attempt: Callable[[], T]) -> T:
        """Repeat an attempt that fails. A refusal is tried again too, as noise can cause one."""
        tries = 0
        while True:
            tries += 1
            # A device that has fallen silent gets one try, so that it takes little from the others.
            patient = not self.silent or self.bus._turns.urgent
            try:
                return attempt()
            except NoReplyError:
                if tries == ATTEMPTS or not patient:
                    self.silent = True
                    raise
            except (ProtocolError, RefusalError):
                if tries == ATTEMPTS:
                    raise

    def soon(self, is_done: Callable[[], bool], within_s: float) -> bool:
        """Ask until it is so, for a device that obeys before it shows that it has."""
        give_up_s = self.host.now() + within_s
        while True:
            is_last = self.host.now() >= give_up_s
            if (done := is_done()) or is_last:
                return done
            self.host.sleep(within_s / 8)

    @property
    def is_open(self) -> bool:
        return self.bus._transport is not None

    @property
    def reopened(self) -> bool:
        """Whether the port was lost since the device was identified, so that another may be there now."""
        if self._trusted_opening is None:
            return False
        return self.bus._transport is None or self._trusted_opening != self.bus._openings

    def trust(self, trusted: bool) -> None:
        """Allow requests over the port as it is open now, or forbid all but identifying and stopping."""
        self._trusted_opening = self.bus._openings if trusted else -1

    @contextmanager
    def identifying(self) -> Iterator[None]:
        before = _identifying.set(True)
        try:
            yield
        finally:
            _identifying.reset(before)

    @contextmanager
    def unless(self, called_off: Callable[[], bool]) -> Iterator[None]:
        """Send nothing more once `called_off` says so. It is asked with the line in hand."""
        before = _called_off.set(called_off)
        try:
            yield
        finally:
            _called_off.reset(before)

    @contextmanager
    def slowed(self, gap_s: float, work_s: float) -> Iterator[None]:
        """Try a longer pause before each request, or a longer wait for its reply."""
        before = _slower.set((gap_s, work_s))
        try:
            yield
        finally:
            _slower.reset(before)

    def urgently(self) -> AbstractContextManager[None]:
        """Go before every other thread on the bus."""
        return self.bus._turns.hurry()

    def _permit(self) -> None:
        if (called_off := _called_off.get()) and called_off():
            raise NotSentError("called off by a stop")
        if self.reopened and not (_identifying.get() or self.bus._turns.urgent):
            raise NotSentError(f"{self.bus.port} was reopened, so the device must be identified again")
        self.sent += 1
