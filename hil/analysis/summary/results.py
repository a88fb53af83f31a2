"""The results of each step of a run, and across its steps."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from hil import units
from hil.analysis.summary.balances import Pirt, pirt
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.growth import Growth, exponential_phase, under_dilution
from hil.analysis.summary.rates import Rates, Species, batch_rates, steady_rates
from hil.analysis.summary.roles import Roles
from hil.analysis.summary.run_data import RunData
from hil.analysis.summary.steadiness import BURST, Window, judge
from hil.analysis.summary.steps import Span, plateaus
from hil.analysis.summary.uncertainty import Value, mean_of

Kind = Literal["batch", "fed-batch", "chemostat", "turbidostat"]
_TRICKLE, _TRICKLE_PER_H = 0.005, 0.001  # vessel volumes that a batch may get, in all and in an hour
_SAME_RATE = 0.05
_OWN_SPREADS = (".sd", ".lower", ".upper")


@dataclass(frozen=True)
class StepResult:
    """`means` are over `window`, by the names of the run's signals."""

    span: Span
    kind: Kind
    window: Window
    dilution: Value
    volumes: float
    means: dict[str, Value]
    growth: Growth | None
    rates: Rates = field(default_factory=Rates)


@dataclass(frozen=True)
class Results:
    data: RunData
    steps: list[StepResult]
    species: list[Species]
    biomass: str | None  # the signal that growth is told from
    pirt: dict[str, Pirt]  # by substrate
    notes: list[str]


def summarise(data: RunData) -> Results:
    roles = Roles(data)
    analysis = _Analysis(data, roles)
    steps: list[StepResult] = []
    for span in (part for whole in data.spans for part in analysis.parts(whole)):
        steps.append(analysis.step(span, steps[-1] if steps else None))
    lines = {}
    for substrate in (one.name for one in roles.species if one.role == "substrate"):
        points = [step for step in steps if step.window.settled and f"q.{substrate}" in step.rates.figures]
        uptakes = [step.rates.figures[f"q.{substrate}"] for step in points]
        if line := pirt([step.dilution.mean for step in points], uptakes):
            lines[substrate] = line
    notes = [f"{in_steps(numbers)}: {text}." for text, numbers in analysis.remarks.items()]
    return Results(data, steps, roles.species, roles.biomass, lines, [*notes, *roles.advice()])


class _Analysis:
    def __init__(self, data: RunData, roles: Roles) -> None:
        self._data, self._roles = data, roles
        self._biomass = data.signals[roles.biomass] if roles.biomass else None
        self.remarks: dict[str, list[int]] = {}  # the steps that each is said of

    def _remark(self, span: Span, text: str) -> None:
        self.remarks.setdefault(text, []).append(span.number)

    def parts(self, span: Span) -> list[Span]:
        """Overrides and edits may take one step from a batch through several steady states."""
        flows = self._data.flows.between(span.start, span.end)
        pieces = [] if span.feedback else _pieces(flows)
        if not pieces or (pieces[0].start, pieces[0].end) == (span.start, span.end):
            return [span]
        steady = [piece for piece in pieces if self._judge(piece, span).settled]
        starts = [later.start for first, later in pairwise(steady) if not _same_rate(later, _outflow(first))]
        begun = float(flows.pulses()[0][0])
        if steady and (begun - span.start) * _outflow(steady[0]) > 1:
            starts.insert(0, begun)
        if starts:
            self._remark(span, "the feed was changed on the way, so there is a row for each part")
        return [replace(span, start=a, end=b) for a, b in pairwise([span.start, *starts, span.end])]

    def step(self, span: Span, before: StepResult | None) -> StepResult:
        flows = self._data.flows.between(span.start, span.end)
        left, kind = max(float(flows.left[-1]), 0.0), self._kind(span, flows, before)
        if kind in ("batch", "fed-batch"):
            window = Window(span.end - (span.end - span.start) / 4, span.end, "no")
            grown = exponential_phase(self._biomass, flows) if self._biomass else None
            dilution = Value(left / ((span.end - span.start) or 1))
            step = StepResult(span, kind, window, dilution, left, self._means(window, span.end), grown)
            return replace(step, rates=self._batch_rates(span, flows, grown)) if grown else step
        window = self._window(span, flows, before)
        inside = flows.between(window.start, window.end)
        alive = self._biomass if window.steady != "washed out" else None
        # A step may end within a cycle, whose short dose is no change of the feed.
        cut_short = self._row_after(window.end) < span.end
        if cut_short:
            self._remark(span, "the feed changed or stopped later on, and the means are from before that")
        means = self._means(window, window.end if cut_short else span.end)
        for name, signal in self._data.lab.items():
            if f"lab.{name}" not in means and len(signal.between(span.start, span.end).times):
                self._remark(span, f"{name} was sampled only outside the window, and so is not counted")
        grown = under_dilution(alive, inside) if alive else None
        step = StepResult(span, kind, window, _dilution(inside), left, means, grown)
        return replace(step, rates=self._steady_rates(step, inside)) if window.settled else step

    def _row_after(self, time: float) -> float:
        times = self._data.times
        return float(times[min(int(np.searchsorted(times, time, "right")), len(times) - 1)])

    def _kind(self, span: Span, flows: Flows, before: StepResult | None) -> Kind:
        own = flows
        if before and before.kind != "batch" and (second := self._row_after(span.start)) < span.end:
            own = flows.between(second, span.end)  # the first cycle may have the last of the earlier feed
        hours = (own.end - own.start) * units.factor(self._data.time_unit or "h", "h")
        if own.fed[-1] <= min(_TRICKLE, _TRICKLE_PER_H * hours):
            return "batch"
        if flows.left[-1] < flows.fed[-1] / 2:
            return "fed-batch"
        if span.feedback:
            return "turbidostat"
        # A table does not say why its feed comes in bursts, but a fixed interval is no feedback.
        waits = np.diff(flows.pulses()[0])
        irregular = len(waits) < 3 or np.std(waits) > 0.02 * np.mean(waits)
        return "turbidostat" if flows.pulse_size >= BURST and irregular else "chemostat"

    def _judge(self, piece: Flows, span: Span, earlier: float = 0.0) -> Window:
        return judge(piece, self._roles.watched, self._roles.biomass, feedback=span.feedback, earlier=earlier)

    def _window(self, span: Span, flows: Flows, before: StepResult | None) -> Window:
        """The last stretch at one rate that is steady, since a pause or an override may cut a step up."""
        verdicts = []
        for piece in reversed([flows] if span.feedback else _pieces(flows) or [flows]):
            earlier = 0.0
            if before and piece.start == span.start and _same_rate(piece, before.dilution.mean):
                earlier = before.volumes if before.window.settled else 0.0
            verdicts.append(self._judge(piece, span, earlier))
            if verdicts[-1].steady != "no":
                return verdicts[-1]
        return verdicts[0]

    def _means(self, window: Window, last_sample: float) -> dict[str, Value]:
        data, means = self._data, {}
        for name, signal in data.signals.items():
            if name.startswith("truth.") or ("." not in name and name not in data.sensors):
                continue
            end = last_sample if name.startswith("lab.") else window.end
            rows = slice(*np.searchsorted(signal.times, [window.start, end], "right"))
            if len(values := signal.values[rows]):
                means[name] = Value(float(values.mean())) if name.endswith(_OWN_SPREADS) else mean_of(values)
            # Results that are too few, or rounded to the same digits, do not show their own scatter.
            if name.startswith("lab.") and len(values) and (len(values) < 3 or not np.ptp(values)):
                stated = math.hypot(*data.lab_sd[name[4:]][rows]) / len(values)
                means[name] = Value(means[name].mean, max(stated, np.nan_to_num(means[name].se)))
        return means

    def _feeds(self, span: Span, flows: Flows) -> dict[str, Value]:
        feeds = {}
        for one in self._roles.species:
            if feed := self._roles.feed(one, flows):
                feeds[one.name] = feed
            else:
                cure = 'give it under [analytes], as in feed = "10 g/L"'
                self._remark(span, f"the {one.name} in the medium is unknown; {cure}")
        return feeds

    def _steady_rates(self, step: StepResult, flows: Flows) -> Rates:
        values, feeds = {"flow.D": step.dilution}, self._feeds(step.span, flows)
        for one in (one for one in self._roles.species if one.name in feeds):
            source = self._roles.sources[one.name]
            if mean := step.means.get(source) if source else Value(float(one.section.source or 0)):
                values |= {one.name: mean, f"feed.{one.name}": feeds[one.name]}
            elif source in self._data.signals:
                self._remark(step.span, f"{one.name} has no value, so the figures that need it are left out")
        return steady_rates(self._roles.species, values, float(flows.fed[-1] / flows.left[-1]))

    def _batch_rates(self, span: Span, flows: Flows, grown: Growth) -> Rates:
        feeds = {name: feed.mean for name, feed in self._feeds(span, flows).items()}
        sources = self._roles.sources
        signals = {name: signal for name in feeds if (signal := self._data.signals.get(sources[name]))}
        return batch_rates(self._roles.species, signals, feeds, flows, grown)


def _pieces(flows: Flows) -> list[Flows]:
    """The stretches at one rate that last for about a vessel volume or more."""
    return [piece for ends in pairwise(plateaus(flows)) if (piece := flows.between(*ends)).fed[-1] >= 0.9]


def _outflow(flows: Flows) -> float:
    return float(flows.left[-1]) / ((flows.end - flows.start) or 1)


def _same_rate(flows: Flows, rate: float) -> bool:
    return abs(_outflow(flows) - rate) < _SAME_RATE * _outflow(flows)


def in_steps(numbers: list[int]) -> str:
    numbers = list(dict.fromkeys(numbers))
    shown = ", ".join(map(str, numbers[:12])) + f" and {len(numbers) - 12} more" * (len(numbers) > 12)
    return f"Step{'s' * (len(numbers) > 1)} {shown}"


def _dilution(flows: Flows) -> Value:
    """Over whole pulses, if the feed comes in such."""
    starts = flows.pulses()[0]
    whole = flows.between(starts[0], starts[-1]) if flows.pulse_size else flows
    scatter = mean_of(flows.rates(flows.left).values)
    return Value(_outflow(whole), float(np.nan_to_num(scatter.se)), scatter.dof)
