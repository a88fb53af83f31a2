"""Events, from any thread to the log and to whoever listens."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

from hil.control.clock import Clock
from hil.record.entries import Event, EventKind, Severity, storable
from hil.record.status import Status


class Listener(Protocol):
    """Told of a run as it goes. Neither call may block."""

    def event(self, event: Event) -> None: ...

    def status(self, status: Status) -> None: ...


class EventLog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._queue: deque[Event] = deque()
        self.listeners: Sequence[Listener] = ()

    def __call__(self, kind: EventKind, severity: Severity, source: str, message: str) -> None:
        text = storable(message)
        self._queue.append(Event(self._clock.glance(), self._clock.utc(), kind, severity, source, text))

    def drain(self) -> list[Event]:
        events = [self._queue.popleft() for _ in range(len(self._queue))]
        for event in events:
            for listener in self.listeners:
                listener.event(event)
        return events
