"""The screen for a room of reactors: a row for each."""

from collections.abc import Callable, Sequence
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.geometry import Region
from textual.screen import Screen

from hil.monitor import palette
from hil.monitor.palette import TONES
from hil.monitor.reactors import Reactor, View, short_place
from hil.monitor.screens import banner
from hil.monitor.screens.layout import Lines, Part, clipped, columns, keys, muted, spread, text
from hil.monitor.screens.reactor import ReactorScreen
from hil.record import wording
from hil.record.status import Status
from hil.text import typeset

POLL_S = 1.0
_WIDE = 130


def needs_attention(status: Status) -> bool:
    return bool(status["alarms"]) or wording.state(status)[1] in ("warning", "critical")


class FleetScreen(Screen[None]):
    """`reactors` may grow while it is shown. `source` says where they come from, and how that stands."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up", "move(-1)"),
        Binding("down", "move(1)"),
        Binding("pageup", "move(-10)"),
        Binding("pagedown", "move(10)"),
        Binding("enter", "open"),
    ]

    def __init__(self, reactors: Sequence[Reactor], source: Callable[[], Text], *, read_only: bool) -> None:
        super().__init__()
        self._reactors, self._source, self._read_only = reactors, source, read_only
        self._chosen = 0

    @property
    def reactor(self) -> Reactor | None:
        return self._reactors[self._chosen] if self._reactors else None

    def compose(self) -> ComposeResult:
        yield Lines(id="title")
        yield Lines(id="header")
        with VerticalScroll(can_focus=False):
            yield Lines(id="rows")
        yield Lines(id="verdict")
        yield Lines(id="keys")

    def on_mount(self) -> None:
        self.set_interval(POLL_S, self.look)

    def on_screen_resume(self) -> None:
        self.call_after_refresh(self.look)

    def on_resize(self) -> None:
        self.call_after_refresh(self.look)

    def look(self) -> None:
        if not self.is_current:
            return
        reactors, width = list(self._reactors), self.size.width
        views = [reactor.look() for reactor in reactors]
        self.query_one("#title", Lines).show([self._title([view.status for view in views])])
        header, *rows = self._table(reactors, views)
        self.query_one("#header", Lines).show([header])
        self.query_one("#rows", Lines).show(rows or [muted("  No reactor has been heard of yet.")])
        if views:
            view = views[self._chosen]
            name = text((f" {view.status['name']}", "bold"), muted(f"  {reactors[self._chosen].place}"))
            self.query_one("#verdict", Lines).show([name, *banner.verdict(view, width, 2)])
        stop = [] if self._read_only else [("s", "Stop this one")]
        right = keys(*stop, ("?", "Help"), ("q", "Leave "))
        self.query_one("#keys", Lines).show(
            [spread(keys((" ↑↓", "Choose"), ("enter", "Open")), right, width)]
        )

    def action_move(self, rows: int) -> None:
        self._chosen = max(min(self._chosen + rows, len(self._reactors) - 1), 0)
        self.query_one(VerticalScroll).scroll_to_region(Region(0, self._chosen, 1, 1), animate=False)
        self.look()

    def action_open(self) -> None:
        if self.reactor:
            self.app.push_screen(ReactorScreen(self.reactor, read_only=self._read_only, in_fleet=True))

    def _title(self, statuses: list[Status]) -> Text:
        troubled = sum(map(needs_attention, statuses))
        if troubled:
            verdict = (
                f" ▲ {troubled} NEED{'S' * (troubled == 1)} ATTENTION ",
                palette.chip(TONES["warning"]),
            )
        else:
            verdict = (" ✓ ALL WELL " * bool(statuses), palette.chip(TONES["good"]))
        count = (f" {len(statuses)} reactor{'s' * (len(statuses) != 1)} ", "bold")
        return spread(
            text(verdict, count),
            text(self._source(), muted(" read-only " * self._read_only)),
            self.size.width,
        )

    def _table(self, reactors: list[Reactor], views: list[View]) -> list[Text]:
        wide = self.size.width >= _WIDE
        titles = ["", " state", "reactor", "", "time", "dilution", "reading", "step" * wide, "alarms"]
        rows = [
            ["▶" if number == self._chosen else " ", *_row(reactor, view, wide)]
            for number, (reactor, view) in enumerate(zip(reactors, views, strict=True))
        ]
        lines = columns([[muted(title) for title in titles], *rows], "<<<<>><<<", gap=1 + wide)
        if rows:
            lines[1 + self._chosen].stylize_before(f"on {palette.SURFACE}")
        return lines


def _row(reactor: Reactor, view: View, wide: bool) -> list[Part]:
    """Numbers are shown only while they are live."""
    status, live = view.status, wording.is_live(view.status)
    place = short_place(reactor)
    room = 36 if wide else 16
    readings: list[Part] = [
        text((f"{f.symbol} ▲ {f.trouble}", TONES["warning"]))
        if f.trouble
        else text(clipped(text(f.symbol), 12), f" {f.value} {typeset(f.unit) * wide}".rstrip())
        for f in wording.measured(status)
    ]
    if alarms := wording.by_urgency(status["alarms"]):
        severity, count = alarms[0]["severity"], f" ({len(alarms)})" * (len(alarms) > 1)
        alarm = text((f"{wording.SIGNS[severity]}{count} {alarms[0]['message']}", TONES[severity]))
    else:
        alarm = muted("none" if live else "")
    return [
        banner.state_chip(status),
        (place if len(place) <= room else f"{place[: room // 3]}…{place[room // 3 + 1 - room :]}", "bold"),
        ("EMULATED" * status["emulated"], palette.EMULATED),
        wording.age(status["time_s"]),
        wording.rate(status["delivered_dilution"], view.manifest) if live else muted("-"),
        readings[0] if live and readings else muted("-"),
        clipped(muted(status["profile"]["label"] * wide), 30),
        alarm,
    ]
