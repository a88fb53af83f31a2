"""Watches runs without a terminal, by printing plain lines."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from time import sleep

from hil.errors import HilError
from hil.monitor.plain import event_line, status_line
from hil.monitor.reactors import Reactor, View
from hil.record.history import reading
from hil.text import printable

_POLL_S = 0.5
_EARLIER_EVENTS = 10


class _Follower:
    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._last_event: int | None = None
        self._last_line = ""

    def news(self, view: View) -> Iterator[str]:
        if run := self._reactor.run:
            with suppress(HilError), reading(run.database) as history:  # a locked log is caught up with later
                if self._last_event is None:
                    events = history.latest_events(_EARLIER_EVENTS)
                else:
                    events = history.events_after(self._last_event)
                self._last_event = max(events, default=self._last_event or 0)
                yield from [event_line(event, view.manifest) for event in events.values()]
        if (line := status_line(view.status, view.manifest)) != self._last_line:
            self._last_line = line
            yield line


def follow(reactors: Sequence[Reactor], *, endless: bool = False) -> None:
    """Print each event and each change of status, until no controller is left. `reactors` may grow."""
    followers: dict[str, _Follower] = {}
    while True:
        views = [(reactor, reactor.look()) for reactor in list(reactors)]
        for reactor, view in views:
            prefix = f"{printable(reactor.place)}: " if endless or len(views) > 1 else ""
            for line in followers.setdefault(reactor.place, _Follower(reactor)).news(view):
                print(prefix + line, flush=True)
        if not endless and not any(view.status["alive"] for _, view in views):
            return
        sleep(_POLL_S)
