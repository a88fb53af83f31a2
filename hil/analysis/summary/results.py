"""The results of each step of a run, and across its steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from hil import units
from hil.analysis.summary.balances import Pirt, pirt
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.growth import Growth, exponential_phase, under_dilution
from hil.analysis.summary.rates import Rates, Species, batch_rates, steady_rates
from hil.analysis.summary.run_data import RunData
from hil.analysis.summary.steadiness import BURST, Window, judge
from hil.analysis.summary.steps import Span, plateaus
from hil.analysis.summary.uncertainty import Value, mean_of
from hil.errors import InputError
from hil.experiment.analytes import AnalyteSection
from hil.experiment.profile.stages import leaves
from hil.tables.names import fold

Kind = Literal["batch", "fed-batch", "chemostat", "turbidostat"]
_USUAL_BIOMASS = ("x", "biomass", "od", "od600", "cdw", "dcw", "dw", "turbidity")
_TRICKLE = 0.005  # vessel volumes that a batch may get, as of an inducer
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
    analysis = _Analysis(data)
    steps: list[StepResult] = []
    for span in data.spans:
        steps.append(analysis.step(span, steps[-1] if steps else None))
    lines = {}
    for substrate in (one.name for one in analysis.species if one.role == "substrate"):
        points = [step for step in steps if step.window.settled and f"q.{substrate}" in step.rates.figures]
        uptakes = [step.rates.figures[f"q.{substrate}"] for step in points]
        if line := pirt([step.dilution.mean for step in points], uptakes):
            lines[substrate] = line
    return Results(data, steps, analysis.species, analysis.biomass, lines, [*analysis.notes()])


class _Analysis:
    def __init__(self, data: RunData) -> None:
        self._data, file = data, data.experiment.file
        sections = {name: section for name, section in file.analytes.items() if section.role}
        for name, rule in file.derived.items():
            if rule.rate != "RQ" and all(section.role != rule.rate for section in sections.values()):
                stated = file.analytes.get(name, AnalyteSection())
                sections[name] = stated.model_copy(update={"role": rule.rate})
        self._sources = {name: self._source(name, section.source) for name, section in sections.items()}
        self.species = [
            Species.of(name, section, data.unit(self._sources[name]) or data.unit(name), data.time_unit)
            for name, section in sections.items()
        ]
        self.biomass = self._find_biomass()
        self._watched = {name: data.signals[name] for name in self._find_watched() if name in data.signals}
        self._remarks: dict[str, list[int]] = {}

    def _source(self, name: str, stated: float | str | None = None) -> str:
        if stated is not None:
            return stated if isinstance(stated, str) else ""
        return name if name in self._data.signals else f"lab.{name}"

    def _find_biomass(self) -> str | None:
        data = self._data
        steps = [step for _, step in leaves(data.experiment.file.profile)]
        candidates = [self._sources[one.name] for one in self.species if one.role == "biomass"]
        candidates += [step.turbidostat.variable for step in steps if step.turbidostat]
        names = [*data.sensors, *data.lab]
        candidates += [self._source(n) for usual in _USUAL_BIOMASS for n in names if fold(n) == usual]
        return next((name for name in candidates if name in data.signals), None)

    def _find_watched(self) -> list[str]:
        """What the culture itself decides, as far as the file tells. Failing that, all that is measured."""
        data, file = self._data, self._data.experiment.file
        ends = [step.until.steady for _, step in leaves(file.profile) if step.until]
        names = [one.name for one in self.species] + [name for steady in ends for name in steady]
        names += [name for name in (*data.sensors, *data.lab) if data.about(name)[0] in ("states", "outputs")]
        if not names and not self.biomass:
            gauges = [bottle.sensor for bottle in file.bottles.values()]
            names = [name for name in (*data.sensors, *data.lab) if name not in gauges]
        return list(dict.fromkeys([self.biomass or "", *map(self._source, names)]))

    def _remark(self, span: Span, text: str) -> None:
        self._remarks.setdefault(text, []).append(span.number)

    def step(self, span: Span, before: StepResult | None) -> StepResult:
        flows = self._data.flows.between(span.start, span.end)
        fed, left = flows.fed[-1], max(float(flows.left[-1]), 0.0)
        biomass = self._data.signals[self.biomass] if self.biomass else None
        if fed < _TRICKLE or left < fed / 2:
            kind: Kind = "batch" if fed < _TRICKLE else "fed-batch"
            window = Window(span.end - (span.end - span.start) / 4, span.end, "no")
            grown = exponential_phase(biomass, flows) if biomass else None
            dilution = Value(left / ((span.end - span.start) or 1))
            step = StepResult(span, kind, window, dilution, left, self._means(window), grown)
            return replace(step, rates=self._batch_rates(flows, grown)) if grown else step
        feedback = span.feedback or flows.pulse_size >= BURST
        window = self._window(span, flows, before)
        inside = flows.between(window.start, window.end)
        grown = under_dilution(biomass, inside) if biomass and window.steady != "washed out" else None
        means, dilution = self._means(window), _dilution(inside)
        for name, signal in self._data.lab.items():
            if f"lab.{name}" not in means and len(signal.between(span.start, span.end).times):
                self._remark(span, f"{name} was sampled only outside the window, and so is not counted")
        kind = "turbidostat" if feedback and self._holds_density(span) else "chemostat"
        step = StepResult(span, kind, window, dilution, left, means, grown)
        return replace(step, rates=self._steady_rates(step, inside)) if window.settled else step

    def _holds_density(self, span: Span) -> bool:
        """A table does not say why its feed comes in bursts, but a fixed interval is no feedback."""
        if span.feedback:
            return True
        waits = np.diff(self._data.flows.between(span.start, span.end).pulses()[0])
        return len(waits) < 3 or bool(np.std(waits) > 0.02 * np.mean(waits))

    def _window(self, span: Span, flows: Flows, before: StepResult | None) -> Window:
        """The last stretch at one rate that is steady, since a pause or an override may cut a step up."""
        edges = [span.start, span.end] if span.feedback else plateaus(flows)
        pieces = [piece for ends in pairwise(edges) if (piece := flows.between(*ends)).fed[-1] >= 0.9]
        verdicts = []
        for piece in reversed(pieces or [flows]):
            rate, earlier = piece.left[-1] / ((piece.end - piece.start) or 1), 0.0
            if before and piece.start == span.start and abs(rate - before.dilution.mean) < 0.05 * rate:
                earlier = before.volumes if before.window.settled else 0.0
            verdicts.append(
                judge(piece, self._watched, self.biomass, feedback=span.feedback, earlier=earlier)
            )
            if verdicts[-1].steady != "no":
                break
        window = verdicts[-1] if verdicts[-1].steady != "no" else verdicts[0]
        if window.end < span.end:
            self._remark(span, "the feed changed or stopped later on, and the means are from before that")
        return window

    def _means(self, window: Window) -> dict[str, Value]:
        data, means = self._data, {}
        for name, signal in data.signals.items():
            if name.startswith("truth.") or ("." not in name and name not in data.sensors):
                continue
            rows = slice(*np.searchsorted(signal.times, [window.start, window.end], "right"))
            if len(values := signal.values[rows]):
                means[name] = Value(float(values.mean())) if name.endswith(_OWN_SPREADS) else mean_of(values)
            if name.startswith("lab.") and 0 < len(values) < 3:  # too few to show their own scatter
                stated = math.hypot(*data.lab_sd[name[4:]][rows]) / len(values)
                means[name] = Value(means[name].mean, max(stated, np.nan_to_num(means[name].se)))
        return means

    def _feed(self, one: Species, flows: Flows) -> Value | None:
        """Its concentration in the medium. None if that is needed and unknown."""
        data, stated = self._data, one.section.feed
        name = f"{one.name}_in" if stated is None else str(stated)
        unit = data.unit(self._sources[one.name]) or data.unit(one.name)
        try:
            if stated is not None and name[:1] in "0123456789.+":
                return Value(units.in_unit(stated, unit))
            signal = data.signals.get(f"lab.{name}") or data.signals.get(name)
            if signal is None:
                return (
                    Value(0.0) if stated is None and (one.role != "substrate" or not flows.fed[-1]) else None
                )
            scale = units.factor(data.unit(name) or unit, unit)
        except ValueError as error:
            raise InputError(f"{data.experiment.path}: analytes.{one.name}.feed: {error}") from None
        if name in data.lab and len(values := signal.between(flows.start, flows.end).values) > 2:
            return mean_of(values * scale)
        held = signal.held_at(flows.times[:-1], signal.values[0])
        return Value(scale * float(np.average(held, weights=np.diff(flows.fed) + 1e-30)))

    def _steady_rates(self, step: StepResult, flows: Flows) -> Rates:
        values = {"flow.D": step.dilution}
        for one in self.species:
            source, feed = self._sources[one.name], self._feed(one, flows)
            mean = step.means.get(source) if source else Value(float(one.section.source or 0))
            if mean and feed:
                values |= {one.name: mean, f"feed.{one.name}": feed}
            elif any(other.role == "biomass" for other in self.species):
                lack = one.name if feed else f"the feed of {one.name}"
                self._remark(step.span, f"{lack} has no value, so the figures that need it are left out")
        return steady_rates(self.species, values, float(flows.fed[-1] / flows.left[-1]))

    def _batch_rates(self, flows: Flows, grown: Growth) -> Rates:
        feeds = {one.name: feed.mean for one in self.species if (feed := self._feed(one, flows))}
        signals = {name: signal for name in feeds if (signal := self._data.signals.get(self._sources[name]))}
        return batch_rates(self.species, signals, feeds, flows, grown)

    def notes(self) -> Iterator[str]:
        yield from (f"{in_steps(numbers)}: {text}." for text, numbers in self._remarks.items())
        if self.biomass is None:
            yield 'For growth rates, give a measurement role = "biomass" under [analytes].'
        if any(one.is_gas for one in self.species) and any(one.role == "substrate" for one in self.species):
            for one in (one for one in self.species if one.content is None):
                needs = "a unit such as mmol/L/h" if one.is_gas else "a formula, and a unit such as g/L or mM"
                yield f"For the balances, {one.name} needs {needs}, under [analytes]."


def in_steps(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:12])) + f" and {len(numbers) - 12} more" * (len(numbers) > 12)
    return f"Step{'s' * (len(numbers) > 1)} {shown}"


def _dilution(flows: Flows) -> Value:
    """Over whole pulses, if the feed comes in such."""
    starts = flows.pulses()[0]
    whole = flows.between(starts[0], starts[-1]) if flows.pulse_size else flows
    scatter = mean_of(flows.rates(flows.left).values)
    return Value(whole.left[-1] / (whole.end - whole.start), float(np.nan_to_num(scatter.se)), scatter.dof)
