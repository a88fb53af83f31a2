"""The widget that shows a stack of charts over one stretch of time."""

import asyncio
import time
from dataclasses import dataclass
from textwrap import wrap

from rich.segment import Segment
from textual import work
from textual.strip import Strip
from textual.widget import Widget

from hil.errors import HilError
from hil.monitor import palette
from hil.monitor.charts.canvas import DOTS_ACROSS, ink
from hil.monitor.charts.chart import GUTTER, Chart, Line, draw_chart, draw_legend, draw_time_axis
from hil.monitor.charts.scales import Window, round_up
from hil.monitor.charts.traces import Choice, Tracer, event_marks
from hil.monitor.reactors import View
from hil.record import wording
from hil.record.directory import RunDirectory
from hil.record.forecast import read_forecasts
from hil.record.history import reading
from hil.text import printable

_LEAST_ROWS = 3  # of a chart, with its title
_CATCH_UP_S = 2.0  # a plot that has not moved is still drawn again, for late estimates and lab samples
_REST = 200  # but no sooner than this many times what drawing it cost


def whole_run(view: View) -> Window:
    """While a run goes on, this leaves room ahead and grows in steps, so that the plot holds still."""
    status, unit_s = view.status, view.manifest["seconds_per_unit"]
    now_s = max(status["time_s"], 10 * view.manifest["cycle_s"])
    if not status["alive"]:
        return Window(0.0, now_s)
    return Window(0.0, round_up(1.1 * now_s / unit_s, (1, 1.2, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 10)) * unit_s)


@dataclass(frozen=True)
class Picture:
    """Everything that decides what is drawn, but for the data."""

    choice: Choice
    window: Window
    width: int
    height: int
    coloured: bool


def draw(run: RunDirectory, view: View, picture: Picture) -> list[Line]:
    window, width = picture.window, picture.width
    with reading(run.database) as history:
        cell_s = window.length_s / (width - GUTTER)
        charts = list(
            Tracer(history, read_forecasts(run, view.status), view, picture.choice, window, cell_s).charts()
        )
        marks = event_marks(history, window)
    foot = [*draw_time_axis(window, width, view.manifest, marks), *draw_legend(charts, width)]
    room = picture.height - len(foot)
    if left_out := charts[max((room - 1) // _LEAST_ROWS, 0) :] if len(charts) * _LEAST_ROWS > room else []:
        foot.append(_remark(f"No room for {', '.join(chart.title for chart in left_out)}"))
        charts, room = charts[: -len(left_out)], room - 1
    lines: list[Line] = []
    for chart, height in zip(charts, _heights(charts, room), strict=True):
        lines += draw_chart(chart, window, width, height, coloured=picture.coloured)
    return lines + foot


def _heights(charts: list[Chart], room: int) -> list[int]:
    heights = [_LEAST_ROWS] * len(charts)
    for _ in range(room - sum(heights) if charts else 0):
        heights[min(range(len(charts)), key=lambda n: heights[n] / charts[n].weight)] += 1
    return heights


def _remark(text: str) -> Line:
    return [Segment(f" {printable(text)}", ink(palette.TONES["warning"]))]


class Plots(Widget):
    """Reads and draws in a thread, so that the keys never wait for the log."""

    def __init__(self, run: RunDirectory | None) -> None:
        super().__init__()
        self._run = run
        self._asked: tuple[View, Choice, Window] | None = None
        self._drawn: object = None
        self._drawing, self._fresh_until = False, 0.0
        self._strips: list[Strip] = []

    def show(self, view: View, choice: Choice, window: Window) -> None:
        self._asked = (view, choice, window)
        if not self._drawing and self._outdated():
            self._drawing = True
            self._redraw()

    def on_resize(self) -> None:
        if self._asked:
            self.show(*self._asked)

    def render_line(self, y: int) -> Strip:
        strip = self._strips[y] if y < len(self._strips) else Strip([])
        return strip.adjust_cell_length(self.size.width).apply_style(ink(palette.TEXT, palette.BACKGROUND))

    def _outdated(self) -> tuple[View, Picture, object] | None:
        """A month at one reading a second moves by one dot in hours, and is not drawn anew every second."""
        width, height = self.size
        if self._asked is None or width < GUTTER + 8:
            return None
        view, choice, window = self._asked
        picture = Picture(
            choice, window, width, height, not (self.app.no_color or wording.is_lost(view.status))
        )
        now_s = min(view.status["time_s"], window.end_s)
        dot = int(window.share(now_s) * (width - GUTTER) * DOTS_ACROSS)
        state = (picture, dot, view.status["state"], view.status["alive"])
        return (
            None if state == self._drawn and time.monotonic() < self._fresh_until else (view, picture, state)
        )

    @work
    async def _redraw(self) -> None:
        try:
            while outdated := self._outdated():
                view, picture, self._drawn = outdated
                began_s = time.process_time()
                strips = await asyncio.to_thread(self._strips_of, view, picture)
                self._fresh_until = time.monotonic() + max(
                    _CATCH_UP_S, _REST * (time.process_time() - began_s)
                )
                if strips != self._strips:
                    self._strips = strips
                    self.refresh()
        finally:
            self._drawing = False

    def _strips_of(self, view: View, picture: Picture) -> list[Strip]:
        if self._run is None:
            return [Strip(_remark("Plots need the run directory."))]
        try:
            lines = draw(self._run, view, picture)
        except HilError as error:
            lines = [
                _remark(line) for line in ("The log cannot be read:", *wrap(str(error), picture.width - 2))
            ]
        if wording.is_lost(view.status):
            return [Strip(Segment(part.text, ink(palette.MEASURED)) for part in line) for line in lines]
        return [Strip(line) for line in lines]
