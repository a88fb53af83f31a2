"""The screen for one reactor: the banner, a page, and the keys."""

import time
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.widgets import ContentSwitcher, Input

from hil.monitor import palette
from hil.monitor.reactors import Reactor, short_place
from hil.monitor.screens import banner
from hil.monitor.screens.devices import Devices
from hil.monitor.screens.events import Events
from hil.monitor.screens.explorer import Explorer
from hil.monitor.screens.layout import Lines, keys, spread, text
from hil.monitor.screens.overview import Overview
from hil.monitor.screens.page import Page
from hil.record.status import Status

POLL_S = 0.25
_NEWS = ("state", "alive", "cycle", "alarms")
_PAGES = {"overview": Overview, "plots": Explorer, "devices": Devices, "events": Events}
_ORDERS = {
    "p": "pause",
    "r": "resume",
    "o": "override",
    "l": "sample",
    "n": "note",
    "b": "refill",
    "a": "acknowledge",
    "f": "fault",
}


class ReactorScreen(Screen[None]):
    AUTO_FOCUS = "#side"
    BINDINGS: ClassVar[list[BindingType]] = [
        *(Binding(str(number), f"page('{name}')") for number, name in enumerate(_PAGES, start=1)),
        *(Binding(key, f"app.order('{order}')") for key, order in _ORDERS.items()),
        Binding("escape", "back"),
    ]

    def __init__(self, reactor: Reactor, *, read_only: bool, in_fleet: bool = False) -> None:
        super().__init__()
        self.reactor, self._read_only, self._in_fleet = reactor, read_only, in_fleet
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
        view, (width, height) = self.reactor.look(), self.size
        page = self.query_one(f"#{self.query_one(ContentSwitcher).current}", Page)
        # News shows at once. Clocks and ages alone move once a second.
        news = {key: value for key, value in view.status.items() if key in _NEWS}
        if (state := (news, page, page.size, self.focused, time.monotonic() // 1)) == self._shown:
            return
        self._shown = state
        place = short_place(self.reactor) if self._in_fleet else ""
        self.query_one("#title", Lines).show(
            [banner.title(view.status, place, width, read_only=self._read_only)]
        )
        self.query_one("#verdict", Lines).show(banner.verdict(view, width, height // 10))
        self.query_one("#keys", Lines).show([self._keys(page, view.status)])
        page.show(view)

    def action_page(self, name: str) -> None:
        self.query_one(ContentSwitcher).current = name
        self.query_one(f"#{name}", Page).enter()
        self.call_after_refresh(self.look)

    def action_back(self) -> None:
        if self._in_fleet:
            self.dismiss()

    def _keys(self, page: Page, status: Status) -> Text:
        """The tabs, and as many of the keys that are of use now as there is room for."""
        tabs = text(
            *(
                (
                    f" {number} {name.capitalize()} ",
                    palette.chip(palette.ACCENT) if name == page.id else palette.MUTED,
                )
                for number, name in enumerate(_PAGES, start=1)
            )
        )
        hints = []
        if not (self._read_only or status["finished"]):
            running = status["state"] == "running"
            first = [("ctrl+s" if isinstance(self.focused, Input) else "s", "Stop")] * (
                status["state"] != "stopped"
            )
            first += [("a", "Ack")] * any(status["alive"] and not a["acknowledged"] for a in status["alarms"])
            hints = [*first, ("p", "Pause") if running else ("r", "Resume")]
            if status["alive"]:
                hints += [("o", "Override"), ("l", "Lab sample"), ("n", "Note")]
                hints += [("b", "Bottle")] * bool(status["pumps"]) + [("f", "Fault")] * status["emulated"]
        last = (("?", "Help"), ("esc", "Back ") if self._in_fleet else ("q", "Leave "))
        while hints and tabs.cell_len + keys(*hints, *last).cell_len >= self.size.width:
            hints.pop()
        return spread(tabs, keys(*hints, *last), self.size.width)
