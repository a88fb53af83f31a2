"""The screen for one reactor: the banner, a page, and the keys."""

import asyncio
import time
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.widgets import ContentSwitcher

from hil.errors import HilError
from hil.monitor import banner, palette
from hil.monitor.layout import Lines, keys, spread, text
from hil.monitor.pages import Devices, Events, Overview, Page
from hil.monitor.reactors import Reactor

POLL_S = 0.25
_PAGES = {"overview": Overview, "devices": Devices, "events": Events}


class ReactorScreen(Screen[None]):
    AUTO_FOCUS = "#side"
    BINDINGS: ClassVar[list[BindingType]] = [
        *(Binding(str(number), f"page('{name}')") for number, name in enumerate(_PAGES, start=1)),
        Binding("s,S", "stop"),
    ]

    def __init__(self, reactor: Reactor, *, read_only: bool) -> None:
        super().__init__()
        self.reactor, self.read_only = reactor, read_only
        self._shown: object = None

    def compose(self) -> ComposeResult:
        yield Lines(id="title")
        yield Lines(id="verdict")
        with ContentSwitcher(initial="overview"):
            for name, page in _PAGES.items():
                yield page(self.reactor, name)
        yield Lines(id="keys")

    def on_mount(self) -> None:
        self.set_interval(POLL_S, self.look)
        self.call_after_refresh(self.look)

    def look(self) -> None:
        view, width = self.reactor.look(), self.size.width
        name = self.query_one(ContentSwitcher).current
        page = self.query_one(f"#{name}", Page)
        state = (view, name, page.size, time.monotonic() // 1)
        if state == self._shown:
            return
        self._shown = state
        self.query_one("#title", Lines).show([banner.title(view.status, width, read_only=self.read_only)])
        self.query_one("#verdict", Lines).show(banner.verdict(view.status, width, self.size.height // 10))
        tabs = [
            (f" {number} {tab.capitalize()} ", palette.chip(palette.ACCENT) if tab == name else palette.MUTED)
            for number, tab in enumerate(_PAGES, start=1)
        ]
        self.query_one("#keys", Lines).show(
            [spread(text(*tabs), keys(("s", "Stop"), ("q", "Leave ")), width)]
        )
        page.show(view)

    def action_page(self, name: str) -> None:
        self.query_one(ContentSwitcher).current = name
        self.query_one(f"#{name}", Page).enter()
        self.call_after_refresh(self.look)

    async def action_stop(self) -> None:
        from hil.control.emergency import stop_run

        if self.reactor.run and not self.read_only:
            try:
                self.notify("\n".join(await asyncio.to_thread(stop_run, self.reactor.run)), markup=False)
            except HilError as error:
                self.notify(str(error), severity="error", markup=False, timeout=600)
