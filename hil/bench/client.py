"""A client's end of the bench service. Nothing here waits for a wire unless it is asked to."""

import os
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Self, TypeVar

from drivers.host import Host
from hil.bench.channel import Channel, Dial
from hil.bench.messages import (
    Attach,
    Attached,
    DoseReport,
    LevelReport,
    Lost,
    Order,
    Polled,
    Report,
    Revoke,
    SetClock,
    Traced,
)
from hil.errors import HilError

if TYPE_CHECKING:
    from hil.bench.service import Service

_Kind = TypeVar("_Kind")
_REDIAL_AFTER_S = (0.0, 1.0, 5.0, 15.0)


def _can_wait(report: Report) -> bool:
    if isinstance(report, DoseReport):
        return report.most_ml is not None and report.outcome == "confirmed" and not report.failed
    if isinstance(report, LevelReport):
        return not (report.error or report.restored or report.value == "off")
    return isinstance(report, Polled) and not (report.error or report.news)


def _with_logins(order: Order) -> Order:
    """The service may have been started by another command, which did not have these variables."""
    if not isinstance(order, Attach | Revoke):
        return order
    buses = order.wiring["buses"].values()
    names = [name for bus in buses for key in ("username_env", "password_env") if (name := bus.get(key))]
    return replace(order, logins={name: os.environ[name] for name in names if name in os.environ})


class BenchClient:
    """`arrived` is set whenever there is something to `receive`."""

    def __init__(self, host: Host, dial: Dial, trace: Callable[[str, str], None] | None = None) -> None:
        self.host, self._dial, self._trace = host, dial, trace
        self.arrived = host.flag()
        self._inbox: deque[Report] = deque()
        self._channel: Channel | None = None
        self._dialling = 0  # counts the connections, so that the last words of an old one are known as such
        self._failures = 0
        self.is_patient = False  # whether news that all is well may lie until it next looks

    @property
    def is_tracing(self) -> bool:
        return self._trace is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(self, *first: Order) -> None:
        """Raises HilError if the service cannot be reached."""
        self.close()
        number = self._dialling

        def deliver(report: Report) -> None:
            if isinstance(report, Traced) and self._trace:
                self._trace(report.bus, report.line)
            elif number == self._dialling:
                self._dialling += isinstance(report, Lost)
                self._failures *= not (isinstance(report, Attached) and not report.problems)
                self._inbox.append(report)
                if not (self.is_patient and _can_wait(report)):
                    self.arrived.set()

        channel = self._dial(deliver)
        if number != self._dialling:
            channel.close()
            return
        self._channel = channel
        for order in first:
            channel.send(_with_logins(order))

    def attach(self, terms: Attach, zero_s: float = 0.0) -> list[tuple[list[str], str]]:
        """Wait for the lease, and give the reasons if it is refused. The answer can still be received."""
        for _ in range(3):  # a service may be on its way out just as it is reached
            self.connect(SetClock(zero_s), terms)
            while not (answers := [each for each in list(self._inbox) if isinstance(each, Attached | Lost)]):
                self.arrived.wait(0.5)
                self.arrived.clear()
            if isinstance(answer := answers[0], Attached):
                self.arrived.set()
                return answer.problems
            self._inbox.clear()
            cause = answer.cause
        raise HilError(cause)

    def reattach(self, terms: Attach, zero_s: float) -> None:
        """In the background. What comes of it is received as `Attached` or `Lost`."""
        pause_s = _REDIAL_AFTER_S[min(self._failures, len(_REDIAL_AFTER_S) - 1)]
        self._failures += 1
        old, self._channel = self._channel, None
        number = self._dialling = self._dialling + 1

        def redial() -> None:
            if old:
                old.close()
            self.host.sleep(pause_s)
            try:
                if number == self._dialling:
                    self.connect(SetClock(zero_s), terms)
            except (HilError, OSError) as error:
                self._inbox.append(Lost(str(error)))
                self.arrived.set()

        self.host.spawn(redial)

    def send(self, order: Order) -> None:
        if channel := self._channel:
            channel.send(_with_logins(order))

    def receive(self) -> list[Report]:
        self.arrived.clear()
        return [self._inbox.popleft() for _ in range(len(self._inbox))]

    def expect(self, kind: type[_Kind]) -> _Kind:
        """Wait for the next report of a kind, and drop those before it. Raises HilError."""
        while True:
            self.arrived.clear()
            while self._inbox:
                if isinstance(report := self._inbox.popleft(), kind):
                    return report
                if isinstance(report, Lost):
                    raise HilError(report.cause)
            self.arrived.wait(0.5)

    def close(self) -> None:
        channel, self._channel = self._channel, None
        self._dialling += 1
        if channel:
            channel.close()


class DirectChannel:
    """A `Channel` to a service in this very process."""

    def __init__(self, service: "Service", deliver: Callable[[Report], None]) -> None:
        self._service, self._lease = service, service.greet(deliver)

    def send(self, order: Order) -> None:
        self._service.handle(self._lease, order)

    def close(self) -> None:
        self._service.part(self._lease)
