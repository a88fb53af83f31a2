"""The pages that show one reactor as it stands: the overview, its devices, and its events."""

import asyncio
import time
from typing import ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.widgets import Input

from hil.errors import HilError
from hil.monitor import banner, panels
from hil.monitor.layout import Lines, Part, columns, hanging, heading, keys, muted, text, typeset
from hil.monitor.palette import TONES
from hil.monitor.plots import Plots, whole_run
from hil.monitor.reactors import Reactor, View
from hil.monitor.traces import DILUTION, Choice, main_variables
from hil.record import wording
from hil.record.entries import Event
from hil.record.history import reading
from hil.record.status import DeviceStatus
from hil.text import volume

_MOST_EVENTS = 300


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


class Devices(Page):
    def compose(self) -> ComposeResult:
        with VerticalScroll():
            yield Lines()

    def show(self, view: View) -> None:
        width, status, live = self.size.width - 3, view.status, wording.is_live(view.status)
        devices = status["devices"]
        header = [muted(word) for word in ("device", "health", "bus", "requests", "errors", "latency")]
        rows = [_device_row(name, device, live) for name, device in devices.items()]
        top, *table = columns([header, *rows], "<<<>>>", gap=3)
        lines = [heading("Devices" if live else "Devices, as last seen", width), top]
        for line, device in zip(table, devices.values(), strict=True):
            lines += [line, muted(f"  {' · '.join(filter(None, (device['driver'], device['identity'])))}")]
            if device["detail"]:
                colour = TONES["quiet" if device["ok"] else "critical"]
                lines += hanging(text(("  last error: ", colour)), text((device["detail"], colour)), width)
        sensors: list[list[Part]] = [
            [f.symbol, f.value, muted(typeset(f.unit)), muted(f"age {f.age}"), f.trouble or "good"]
            for f in wording.measured(status)
        ]
        pumps: list[list[Part]] = [
            [
                name,
                f"{wording.unknown_flow(status) or wording.number(pump['rate_ml_min'], 3)} mL/min",
                f"{volume(pump['total_ml'])} in all",
                muted(f"protection: {pump['protection']}"),
            ]
            for name, pump in status["pumps"].items()
        ]
        lines += [Text(), heading("Sensors", width)]
        for line, sensor in zip(columns(sensors, "<><<<", gap=2), status["sensors"].values(), strict=True):
            lines += hanging(text(line, "  "), muted(sensor["detail"]), width)
        lines += [Text(), heading("Pumps", width), *columns(pumps, "<>><", gap=2)]
        self.query_one(Lines).show(lines)


def _device_row(name: str, device: DeviceStatus, live: bool) -> list[Part]:
    health = ("✓ ok", TONES["good"]) if device["ok"] else ("✖ FAILING", f"bold {TONES['critical']}")
    share = (
        f" ({device['errors'] / device['requests']:.1%})" if device["errors"] and device["requests"] else ""
    )
    return [
        (name, "bold"),
        health if live else muted("? unknown"),
        device["bus"],
        str(device["requests"]),
        f"{device['errors']}{share}",
        f"{device['latency_s'] * 1000:.1f} ms",
    ]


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
