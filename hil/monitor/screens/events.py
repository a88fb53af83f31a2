"""The page with every alarm in full, and the events of the log."""

import time
from typing import ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.widgets import Input

from hil.monitor.reactors import View
from hil.monitor.screens import banner
from hil.monitor.screens.layout import Lines, hanging, heading, keys, muted, text
from hil.monitor.screens.page import Page
from hil.record import wording

_MOST_EVENTS = 300


class Events(Page):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("slash", "search"), Binding("escape", "clear")]

    _view: View | None = None
    _listed: object = None
    _due = 0.0

    def compose(self) -> ComposeResult:
        yield Input(placeholder="Press / to search", compact=True)
        with VerticalScroll():
            yield Lines()

    def show(self, view: View) -> None:
        self._view = view
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + 2.0
            self._list(self.query_one(Lines), view, self.query_one(Input).value)

    def enter(self) -> None:
        self._due = 0.0
        super().enter()

    def on_input_changed(self) -> None:
        self._due = 0.0
        if self._view:
            self.show(self._view)

    def on_input_submitted(self) -> None:
        self.enter()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        search = self.query_one(Input)
        return action != "clear" or bool(search.value) or search.has_focus

    def action_search(self) -> None:
        self.screen.set_focus(self.query_one(Input))  # at once, or the next letter would be a command

    def action_clear(self) -> None:
        self.query_one(Input).clear()
        self.enter()

    @work(exclusive=True, description="the list of events")
    async def _list(self, target: Lines, view: View, search: str) -> None:
        width = self.size.width - 3
        events = await self.events(_MOST_EVENTS, search)
        if (listed := (events, view.status["alarms"], search, width)) == self._listed:
            return
        self._listed, lines = listed, []
        if (alarms := wording.by_urgency(view.status["alarms"])) and not search:
            lines.append(heading("Alarms", width, keys(("a", "acknowledge"))))
            for alarm in alarms:
                since = wording.run_time(alarm["time_s"], view.manifest)
                label, message = banner.alarm_parts(alarm)
                lines += hanging(
                    label, text(message, muted(f" ({wording.alarm_standing(alarm)}; {since})")), width
                )
            lines.append(Text())
        if isinstance(events, str):
            lines.append(muted(events))
        else:
            count = f"the latest {_MOST_EVENTS}" if len(events) == _MOST_EVENTS else str(len(events))
            lines.append(heading("Events, newest first", width, muted(f"{count} found" if search else count)))
            for event in reversed(events):
                when = time.strftime(
                    "%Y-%m-%d %H:%M:%S" if width > 110 else "%a %H:%M", time.localtime(event.utc)
                )
                head, message = banner.event_parts(event, view.manifest)
                lines += hanging(text(muted(when), head), message, width)
        target.show(lines)
