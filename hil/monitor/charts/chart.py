"""Draws charts as lines of a terminal. Knows nothing of where their numbers come from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import floor, inf
from typing import Literal, NamedTuple

from rich.cells import cell_len
from rich.segment import Segment

from hil.monitor import palette
from hil.monitor.charts.canvas import DOTS_ACROSS, DOTS_DOWN, Canvas, ink
from hil.monitor.charts.scales import ValueScale, Window
from hil.record.status import Manifest
from hil.text import printable

GUTTER = 8  # the labels of the values, and their axis
Line = list[Segment]
Pen = Literal["band", "points", "dotted", "dashed", "line", "markers"]
_DASH_DOTS = {"dotted": 1, "dashed": 2}
_SAMPLES: dict[Pen, str] = {
    "band": "░",
    "points": "⠪⠕",
    "dotted": "⠂⠂",
    "dashed": "╌╌",
    "line": "──",
    "markers": "◆",
}


class Span(NamedTuple):
    """The range of a signal over a stretch of time. A single point has neither width nor height."""

    start_s: float
    end_s: float
    low: float
    high: float


@dataclass(frozen=True)
class Trace:
    """A line breaks where its spans lie more than `gap_s` apart. Its `tag` is written along it."""

    label: str
    pen: Pen
    colour: str
    spans: Sequence[Span]
    gap_s: float = inf
    tag: str = ""


@dataclass(frozen=True)
class Chart:
    """Traces on one scale. Later ones are drawn over earlier ones."""

    title: str
    notes: Sequence[str]
    traces: Sequence[Trace]
    logarithmic: bool = False
    weight: float = 1.0  # its claim on the rows, beside other charts


def draw_chart(chart: Chart, window: Window, width: int, height: int, *, coloured: bool) -> list[Line]:
    """A title, and the plot below it."""
    canvas = Canvas(width - GUTTER, height - 1, coloured=coloured)
    scale = _scale(chart, window, canvas.height)
    if scale:
        drawn = [(trace, _draw_trace(trace, canvas, window, scale)) for trace in chart.traces]
        for trace, rows in drawn:  # last of all, so that a line which lies under another still shows
            for column in range(ord(trace.tag) % 8 * 3, canvas.width, 24) if trace.tag else ():
                if column in rows:
                    canvas.put((column, rows[column]), trace.tag, trace.colour)
    labels = scale.labels(canvas.height) if scale else {}
    lines = [_title(chart, scale, width)]
    for y in range(canvas.height):
        label = labels.get(y, "").rjust(GUTTER - 1)
        row = [Segment("┤" if y in labels else "│", ink(palette.RULE)), *canvas.row(y)]
        if covered := len(label) - (GUTTER - 1):  # a long number lies over the plot rather than lose a digit
            _, row = Segment.divide(row, [covered, width])
        lines.append([Segment(label, ink(palette.MUTED)), *row])
    return lines


def draw_time_axis(
    window: Window, width: int, manifest: Manifest, marks: Sequence[tuple[float, str, str]]
) -> list[Line]:
    """The axis, with a sign of the given colour at each marked time, and the times below it."""
    cells = width - GUTTER
    axis = [Segment("─", ink(palette.RULE))] * cells
    labels = ""
    for time_s, label in window.ticks(cells // 9, manifest):
        column = min(int(window.share(time_s) * cells), cells - 1)
        axis[column] = Segment("┬", ink(palette.RULE))
        start = min(GUTTER + column - len(label) // 2, width - len(label))
        if start > len(labels):
            labels = labels.ljust(start) + label
    for time_s, sign, colour in marks:
        if 0 <= window.share(time_s) <= 1:
            axis[min(int(window.share(time_s) * cells), cells - 1)] = Segment(sign, ink(colour))
    return [[Segment("└".rjust(GUTTER), ink(palette.RULE)), *axis], [Segment(labels, ink(palette.MUTED))]]


def draw_legend(charts: Sequence[Chart], width: int) -> list[Line]:
    """Each kind of trace once, on as many lines as that takes."""
    named: dict[str, Trace] = {}
    for trace in (t for chart in charts for t in reversed(chart.traces) if t.label and t.spans):
        named.setdefault(trace.label, trace)
    tight = sum(cell_len(label) + 5 for label in named) > width
    lines: list[Line] = [[]]
    for label, trace in named.items():
        sample = f"─{trace.tag}─" if trace.tag else _SAMPLES[trace.pen][: 1 if tight else 2]
        words = f" {printable(label)}{'' if tight else ' '}"
        entry = [Segment(f" {sample}", ink(trace.colour)), Segment(words, ink(palette.MUTED))]
        if lines[-1] and sum(cell_len(segment.text) for segment in (*lines[-1], *entry)) > width:
            lines.append([])
        lines[-1] += entry
    return lines


def _title(chart: Chart, scale: ValueScale | None, width: int) -> Line:
    notes = [note for note in ("log" * chart.logarithmic, "" if scale else "no data", *chart.notes) if note]
    while notes and cell_len(f" {chart.title}  {' · '.join(notes)}") > width:
        notes.pop()
    return [
        Segment(f" {printable(chart.title)}", ink(palette.TEXT, bold=True)),
        Segment(f"  {printable(' · '.join(notes))}", ink(palette.MUTED)),
    ]


def _scale(chart: Chart, window: Window, rows: int) -> ValueScale | None:
    values: list[float] = []
    for trace in chart.traces:
        spans = [s for s in trace.spans if s.end_s >= window.start_s and s.start_s <= window.end_s]
        if len(spans) < 2 and trace.pen != "markers" and _crosses(trace, window):
            spans = list(trace.spans)
        lows, highs = sorted(s.low for s in spans), sorted((s.high for s in spans), reverse=True)
        # A band starts wide. Fitting all of it would flatten what it surrounds.
        skipped = len(spans) // 4 if trace.pen == "band" else 0
        if trace.pen in ("band", "points") and spans and -lows[skipped] < 0.25 * highs[skipped]:
            lows = [max(low, 0.0) for low in lows]  # noise around nothing is not worth a step below zero
            highs = [max(high, 0.0) for high in highs]
        values += lows[skipped:] + highs[skipped:]
    values = [value for value in values if abs(value) < 1e200 and (value > 0 or not chart.logarithmic)]
    if not values:
        return None
    steps = 10 if rows < 5 else max(5, rows // 2)  # a low chart labels only its ends, so they can fit closely
    return ValueScale.around(min(values), max(values), steps, logarithmic=chart.logarithmic)


def _crosses(trace: Trace, window: Window) -> bool:
    return (
        bool(trace.spans) and trace.spans[0].start_s < window.end_s and trace.spans[-1].end_s > window.start_s
    )


def _draw_trace(trace: Trace, canvas: Canvas, window: Window, scale: ValueScale) -> dict[int, int]:
    """Returns a row that the trace passes through, by column."""
    if not trace.spans:
        return {}
    across, down = canvas.width * DOTS_ACROSS, canvas.height * DOTS_DOWN

    per_s = across / window.length_s * (1 - 1e-9)  # the window's end falls into its last column

    def x(time_s: float) -> int:
        return floor((time_s - window.start_s) * per_s)

    def y(value: float) -> int:
        dot = round(1 + (1 - scale.share(value)) * (down - 3))  # the labels sit in the middle of their rows
        return min(dot, down - 1) if trace.pen == "points" or scale.logarithmic else dot

    strokes = [_Stroke(x(span.start_s), x(span.end_s), y(span.high), y(span.low)) for span in trace.spans]
    if trace.pen in ("line", "dashed", "dotted"):  # a step within a span is one dot wide
        strokes = [s._replace(left=s.right) for s in strokes]
    if trace.pen == "markers":
        for stroke in strokes:
            canvas.put((stroke.left // DOTS_ACROSS, stroke.top // DOTS_DOWN), "◆", trace.colour)
        return {}
    for column, top, bottom in dict.fromkeys(_columns(trace, strokes, across)):
        if trace.pen not in _DASH_DOTS or column // _DASH_DOTS[trace.pen] % 2 == 0 or bottom - top > 2:
            canvas.stroke(column, top, bottom)
    if trace.pen == "band":
        canvas.finish_shading(trace.colour)
    return dict(canvas.finish_layer(trace.colour))


class _Stroke(NamedTuple):
    left: int
    right: int
    top: int
    bottom: int


def _columns(trace: Trace, strokes: list[_Stroke], across: int) -> Iterator[tuple[int, int, int]]:
    """The x, top and bottom of each column of dots in a trace."""
    for stroke in strokes:
        for x in range(max(stroke.left, 0), min(stroke.right + 1, across)):
            yield x, stroke.top, stroke.bottom
    if trace.pen != "points":
        for (before, a), (after, b) in pairwise(zip(trace.spans, strokes, strict=True)):
            touching = b.left - a.right <= 1 and a.top <= b.bottom and b.top <= a.bottom
            if not touching and after.start_s - before.end_s <= trace.gap_s:
                yield from (_between_bands if trace.pen == "band" else _between_lines)(a, b, across)


def _between_bands(a: _Stroke, b: _Stroke, across: int) -> Iterator[tuple[int, int, int]]:
    for x in range(max(a.right + 1, 0), min(b.left, across)):
        part = (x - a.right) / (b.left - a.right)
        yield x, round(a.top + part * (b.top - a.top)), round(a.bottom + part * (b.bottom - a.bottom))


def _between_lines(a: _Stroke, b: _Stroke, across: int) -> Iterator[tuple[int, int, int]]:
    """Join the nearest ends of two strokes."""
    start = min(max((b.top + b.bottom) // 2, a.top), a.bottom)
    end = min(max(start, b.top), b.bottom)
    steps = b.left - a.right + 1
    for x in range(max(a.right, 0), min(b.left + 1, across)):
        here, onward = (round(start + (end - start) * (x - a.right + n) / steps) for n in (0, 1))
        onward -= (onward > here) - (onward < here)  # the next column draws that dot
        yield x, min(here, onward), max(here, onward)
