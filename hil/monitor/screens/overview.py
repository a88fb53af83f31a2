"""The first page: the main plots, with the figures beside them and the latest events below."""

import time

from textual import work
from textual.app import ComposeResult
from textual.containers import Horizontal, VerticalScroll

from hil.monitor.charts.traces import DILUTION, Choice, main_variables
from hil.monitor.reactors import View
from hil.monitor.screens import banner, panels
from hil.monitor.screens.layout import Lines, heading, text
from hil.monitor.screens.page import Page
from hil.monitor.screens.plots import Plots, whole_run


class Overview(Page):
    _events_due = 0.0

    def compose(self) -> ComposeResult:
        with Horizontal():
            if self.reactor.run:
                yield Plots(self.reactor.run)
            with VerticalScroll(id="side", classes="" if self.reactor.run else "alone"):
                yield Lines(id="figures")
        if self.reactor.run:
            yield Lines(id="recent")

    def on_resize(self) -> None:
        if self.reactor.run:
            self.query_one("#side").styles.width = min(max(self.size.width * 3 // 10, 35), 50)
            self.query_one("#recent").styles.height = min(max(self.size.height // 6 - 1, 2), 8)
            self._events_due = 0.0

    def show(self, view: View) -> None:
        observers = list(view.manifest["observers"])[:1]
        side = self.query_one("#side")
        lines = panels.figures(view, observers, side.content_size.width - 1, side.content_size.height)
        self.query_one("#figures", Lines).show(lines)
        for plots in self.query(Plots):
            rows = plots.size.height - 6  # less the dilution rate, the time axis and the legend
            variables = main_variables(view)[: max(min(rows // 3, 3), min(rows // 6, 5), 1)]
            dosing = [DILUTION] if view.status["pumps"] else []
            plots.show(view, Choice([*variables, *dosing], observers), whole_run(view))
            if time.monotonic() >= self._events_due:
                self._events_due = time.monotonic() + 0.9
                self._show_events(self.query_one("#recent", Lines), view)

    @work(description="the latest events")
    async def _show_events(self, recent: Lines, view: View) -> None:
        width, height = recent.size
        top = [text(" ", heading("Events", width - 2))] if height > 3 else []
        events = await self.events(max(height - len(top), 1))
        if not isinstance(events, str):
            recent.show([*top, *(text(*banner.event_parts(event, view.manifest)) for event in events)])
