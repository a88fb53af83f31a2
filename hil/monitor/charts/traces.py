"""Turns a run's history into charts: which variables can be plotted, and what is drawn for each."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, groupby
from math import inf
from string import ascii_lowercase

from hil.monitor import palette
from hil.monitor.charts.canvas import DOTS_ACROSS
from hil.monitor.charts.chart import Chart, Span, Trace
from hil.monitor.charts.scales import Window
from hil.monitor.reactors import View
from hil.record import wording
from hil.record.envelopes import BAND_SDS, CONTROLLER, SIZES, Envelope, merge
from hil.record.forecast import Forecast, plan_ahead
from hil.record.history import History
from hil.text import typeset

DILUTION, VOLUME, PUMPS = "dilution rate", "vessel volume", "pump rates"
_MARKS = {"step": "╥", "state": "■", "gap": "■", "note": "✎", "operator": "✎"}
MARKS_KEY = "╥ step   ■ change of state   ✎ operator   ▲ warning   ✖ critical"


@dataclass(frozen=True)
class Choice:
    """What the operator has asked to see."""

    variables: Sequence[str]
    observers: Sequence[str]
    logarithmic: bool = False
    residuals: bool = False


def main_variables(view: View) -> list[str]:
    """The model's states and what is measured or estimated beside them, most telling first."""
    manifest = view.manifest
    estimated = [s for observer in manifest["observers"] for s in wording.main_symbols(observer, manifest)]
    modelled = [symbol for symbol in manifest["sensors"] if symbol in estimated]
    return list(dict.fromkeys((*modelled, *estimated, *manifest["sensors"])))


def all_variables(view: View) -> list[str]:
    estimated = [s for symbols in view.manifest["observers"].values() for s in symbols]
    others = (*view.status.get("outputs", {}), *estimated, *view.manifest["inputs"])
    return list(dict.fromkeys((*main_variables(view), DILUTION, VOLUME, PUMPS, *others)))


def observer_colour(view: View, name: str) -> str:
    names = list(view.manifest["observers"])
    return palette.OBSERVERS[names.index(name) % len(palette.OBSERVERS)] if name in names else palette.ACCENT


def event_marks(history: History, window: Window) -> list[tuple[float, str, str]]:
    """The time, sign and colour of each event worth marking. The gravest come last, to lie on top."""
    events = sorted(history.marks(window.start_s, window.end_s), key=lambda e: wording.SEVERITIES.index(e[2]))
    return [
        (time_s, _MARKS[kind] if severity == "info" else wording.SIGNS[severity], palette.TONES[severity])
        for time_s, kind, severity in events
        if severity != "info" or kind in _MARKS
    ]


@dataclass
class Tracer:
    """Builds the charts of one redraw, reading each source once."""

    history: History
    forecasts: Mapping[str, Forecast]
    view: View
    choice: Choice
    window: Window
    resolution_s: float
    _read: dict[str, dict[str, list[Span]]] = field(default_factory=dict)

    def charts(self) -> Iterator[Chart]:
        special = {DILUTION: self._dilution, VOLUME: self._volume, PUMPS: self._pumps}
        for name in self.choice.variables:
            yield special[name]() if name in special else self._variable(name)
            if self.choice.residuals and name in self.view.manifest["sensors"]:
                traces = [self._estimated(o, f"residual.{name}") for o in reversed(self.choice.observers)]
                if any(trace.spans for trace in traces):
                    yield Chart(f"{name} residual", ["measured minus predicted"], traces, weight=0.6)
        if self.choice.residuals:
            traces = [self._estimated(observer, "doubt") for observer in reversed(self.choice.observers)]
            yield Chart("observer status", ["0 is ok, 1 is anything else"], traces, weight=0.3)

    def _variable(self, symbol: str) -> Chart:
        manifest, observers = self.view.manifest, self.choice.observers
        results = [
            Span(t, t, value, value) for t, name, value in self.history.lab_results() if name == symbol
        ]
        traces = [
            *(self._band(observer, symbol) for observer in reversed(observers)),
            Trace("measured", "points", palette.MEASURED, self._spans(CONTROLLER, f"sensor.{symbol}")),
            self._logged("input", f"input.{symbol}", palette.FLOW),
            self._logged("as set", f"output.{symbol}", palette.FLOW),
            self._logged("set point", f"set_point.{symbol}", palette.SET_POINT, dashed=True),
            self._logged("truth", f"truth.{symbol}", palette.TRUTH, dashed=True),
            *(self._forecast(observer, symbol) for observer in reversed(observers)),
            *(self._estimated(observer, f"value.{symbol}") for observer in reversed(observers)),
            Trace("lab", "markers", palette.LAB, results),
        ]
        description = manifest["variables"][symbol]["description"] if symbol in manifest["variables"] else ""
        notes = [typeset(wording.unit_of(symbol, manifest)), description, self._band_meaning(symbol)]
        return Chart(symbol, [note for note in notes if note != symbol], traces, self.choice.logarithmic)

    def _band_meaning(self, symbol: str) -> str:
        estimates = [e for name, e in self.view.status["estimates"].items() if name in self.choice.observers]
        meanings = {
            "bounds" if symbol in estimate["lower"] else f"±{BAND_SDS:g} sd"
            for estimate in estimates
            if symbol in estimate["lower"] or symbol in estimate["sd"]
        }
        return f"band: {' or '.join(sorted(meanings))}" if meanings else ""

    def _dilution(self) -> Chart:
        traces = [
            Trace("", "dotted", palette.FLOW, self._plan_ahead()),
            self._logged("", "dilution.requested", palette.SET_POINT, dashed=True),
            self._logged("", "dilution.delivered", palette.FLOW),
        ]
        return Chart(
            DILUTION,
            [f"/{self.view.manifest['time_unit']}", "dashed: requested", "dotted: planned"],
            traces,
            weight=0.6,
        )

    def _volume(self) -> Chart:
        return Chart(VOLUME, ["mL"], [self._logged("", "volume", palette.FLOW)])

    def _pumps(self) -> Chart:
        traces = [
            Trace(name, "line", colour, self._spans(CONTROLLER, f"pump.{name}"), self._gap_s, tag)
            for name, colour, tag in zip(
                self.view.status["pumps"], cycle(palette.OBSERVERS[::-1]), cycle("123456789")
            )
        ]
        return Chart(PUMPS, ["mL/min"], traces)

    def _plan_ahead(self) -> list[Span]:
        points = plan_ahead(self.view.manifest, self.view.status)
        shown = bisect_right(points, (self.window.end_s, inf)) + 1
        return (
            [Span(time_s, time_s, rate, rate) for time_s, rate in points[:shown]] if len(points) > 1 else []
        )

    def _forecast(self, observer: str, symbol: str) -> Trace:
        forecast = self.forecasts.get(observer, Forecast(times_s=[], values={}))
        points = zip(forecast["times_s"], forecast["values"].get(symbol, []), strict=False)
        spans = [Span(time_s, time_s, value, value) for time_s, value in points]
        return Trace("forecast", "dotted", observer_colour(self.view, observer), spans)

    @property
    def _gap_s(self) -> float:
        return 3 * self.view.manifest["cycle_s"]

    def _logged(self, label: str, channel: str, colour: str, *, dashed: bool = False) -> Trace:
        return Trace(
            label, "dashed" if dashed else "line", colour, self._spans(CONTROLLER, channel), self._gap_s
        )

    def _estimated(self, observer: str, channel: str) -> Trace:
        place = list(self.view.manifest["observers"]).index(observer)
        tag = ascii_lowercase[place % len(ascii_lowercase)] if len(self.choice.observers) > 1 else ""
        return Trace(
            observer, "line", observer_colour(self.view, observer), self._spans(observer, channel), tag=tag
        )

    def _band(self, observer: str, symbol: str) -> Trace:
        return Trace(
            "", "band", observer_colour(self.view, observer), self._spans(observer, f"band.{symbol}")
        )

    def _spans(self, source: str, channel: str) -> list[Span]:
        if source not in self._read:
            start_s, end_s = self.window.start_s, self.window.end_s
            # Just short of the smallest buckets, a piece of two cells saves reading thousands of cycles.
            bucket_s = (SIZES[0] + 1) * self.view.manifest["cycle_s"]
            longest_s = max(self.resolution_s, min(2 * self.resolution_s, bucket_s))
            pieces = self.history.envelopes(source, start_s, end_s, longest_s)
            self._read[source] = _by_channel(pieces, start_s, self.resolution_s / DOTS_ACROSS)
        return self._read[source].get(channel, [])


def _by_channel(pieces: list[Envelope], start_s: float, dot_s: float) -> dict[str, list[Span]]:
    """Pieces that fall into the same column of dots become one span."""
    spans = defaultdict(list)
    for _, group in groupby(pieces, lambda p: ((p.start_s - start_s) // dot_s, (p.end_s - start_s) // dot_s)):
        together = list(group)
        for channel, (low, high) in merge(together).items():
            spans[channel].append(Span(together[0].start_s, together[-1].end_s, low, high))
    return spans
