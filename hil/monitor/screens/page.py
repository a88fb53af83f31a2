"""What the four pages of a reactor's screen share."""

import asyncio

from textual.containers import Vertical, VerticalScroll

from hil.errors import HilError
from hil.monitor.reactors import Reactor, View
from hil.record.entries import Event
from hil.record.history import reading


class Page(Vertical):
    def __init__(self, reactor: Reactor, name: str) -> None:
        super().__init__(id=name)
        self.reactor = reactor

    def show(self, view: View) -> None:
        """Called when the view changes, and at least once a second, while the page is in front."""
        raise NotImplementedError

    def enter(self) -> None:
        """Take the keys."""
        self.query_one(VerticalScroll).focus()

    async def events(self, most: int, search: str = "") -> list[Event] | str:
        """The latest events, or why there are none."""
        if (run := self.reactor.run) is None:
            return "Events need the run directory."

        def read() -> list[Event]:
            with reading(run.database) as history:
                return list(history.latest_events(most, search).values())

        try:
            return await asyncio.to_thread(read)
        except HilError as error:
            return str(error)
