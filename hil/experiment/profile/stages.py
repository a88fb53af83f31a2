"""A profile's steps made ready to follow: repeats unrolled, tables read and pumps chosen."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from hil.experiment.profile.rate_table import read_rates
from hil.experiment.profile.waves import Exponential, Lines, Sine, Wave, random_steps
from hil.experiment.schema import Experiment
from hil.experiment.steps import Step
from hil.section import Place

MOST_STAGES = 10_000
_GREATEST_EXPONENT = 30.0  # far past any vessel or pump, and far from overflow
_HALVINGS = 60


@dataclass(frozen=True)
class Feed:
    """A dilution rate or a flow over time, into a vessel whose volume is held or else grows."""

    wave: Wave
    is_flow: bool
    harvest: bool

    def fed_ml(self, start_s: float, end_s: float, volume_ml: float) -> float:
        """What goes in between two times, given the volume at the first."""
        total = max(0.0, self.wave.total(start_s, end_s))
        if self.is_flow:
            return total
        return volume_ml * (total if self.harvest else math.expm1(min(total, _GREATEST_EXPONENT)))

    def time_to_feed(self, wanted_ml: float, start_s: float, latest_s: float, volume_ml: float) -> float:
        """When this much has gone in, or infinity if that is after `latest_s`."""
        if self.fed_ml(start_s, latest_s, volume_ml) < wanted_ml:
            return math.inf
        early_s, late_s = start_s, latest_s
        for _ in range(_HALVINGS):
            middle_s = (early_s + late_s) / 2
            enough = self.fed_ml(start_s, middle_s, volume_ml) >= wanted_ml
            early_s, late_s = (early_s, middle_s) if enough else (middle_s, late_s)
        return late_s


@dataclass(frozen=True, eq=False)
class Stage:
    """A step that feeds. Under feedback it has no `feed`. Times count from its start."""

    place: Place
    step: Step
    feed: Feed | None
    harvest: bool
    length_s: float  # infinite if time alone does not end it
    inlet: Mapping[str, Wave]
    bottles: Sequence[tuple[float, str]]  # the concentration behind each pump that it may use, rising

    @property
    def longest_s(self) -> float:
        return min(self.length_s, self.step.timeout_s or math.inf)

    def shares(self, start_s: float, end_s: float) -> dict[str, float]:
        """Each pump's share of the feed. An inlet is mixed from the two bottles nearest to it."""
        for wave in self.inlet.values():
            wanted = wave.total(start_s, end_s) / (end_s - start_s)
            for (weak, first), (strong, second) in pairwise(self.bottles):
                if weak < strong and (wanted <= strong or strong == self.bottles[-1][0]):
                    share = min(max(round((wanted - weak) / (strong - weak), 9), 0.0), 1.0)
                    return {first: 1 - share, second: share}
        return {pump: 1.0 for _, pump in self.bottles[:1]}


@dataclass(frozen=True)
class Visit:
    """One pass through a stage. `rounds` has its number and their count for each repeat around it."""

    stage: Stage
    rounds: tuple[tuple[int, int], ...] = ()


def leaves(steps: Sequence[Step], place: Place = ("profile",)) -> Iterator[tuple[Place, Step]]:
    """Each step that feeds, once, with its place in the file."""
    for index, step in enumerate(steps):
        yield from leaves(step.steps, (*place, index, "steps")) if step.repeat else [((*place, index), step)]


def count_visits(steps: Sequence[Step]) -> int:
    return sum(step.repeat * count_visits(step.steps) if step.repeat else 1 for step in steps)


def unroll(experiment: Experiment) -> list[Visit]:
    """The profile of a checked experiment in the order that it runs. Without one, an endless batch."""
    steps = experiment.file.profile or [Step.model_validate({"hold": "0 /d"})]
    stages = {place: prepare(experiment, place, step) for place, step in leaves(steps)}

    def visits(steps: Sequence[Step], place: Place, rounds: tuple[tuple[int, int], ...]) -> Iterator[Visit]:
        for index, step in enumerate(steps):
            if step.repeat is None:
                yield Visit(stages[*place, index], rounds)
                continue
            for number in range(1, step.repeat + 1):
                yield from visits(step.steps, (*place, index, "steps"), (*rounds, (number, step.repeat)))

    return list(visits(steps, ("profile",), ()))


def prepare(experiment: Experiment, place: Place, step: Step) -> Stage:
    """Raises InputError if the step's table cannot be used."""
    length_s, harvest = step.for_s or math.inf, step.harvest and bool(experiment.harvest_pumps)
    inlet: Mapping[str, Wave] = {}
    if step.table:
        lines, is_flow, inlet = read_rates(experiment, step.table)
        shape: tuple[Wave, bool] | None = lines, is_flow
        length_s = step.for_s or lines.pattern_s
    elif step.bolus_ml:
        length_s = step.for_s or _bolus_time_s(experiment, step.bolus_ml, harvest)
        shape = Lines([(0.0, step.bolus_ml / length_s)]), True
    else:
        shape = _shape(step)
    if step.inlet or step.pump:
        inlet = {s: Lines([(0.0, a), (step.for_s or 0.0, b)]) for s, (a, b) in step.inlet.items()}
    media = {pump: experiment.file.pumps[pump].medium for pump in experiment.feed_pumps}
    mixed = sorted((medium[s], pump) for s in inlet for pump, medium in media.items() if s in medium)
    single = [(0.0, pump) for pump in ([step.pump] if step.pump else experiment.feed_pumps[:1])]
    feed = Feed(*shape, harvest) if shape else None
    return Stage(place, step, feed, harvest, length_s, inlet, mixed if inlet else single)


def _shape(step: Step) -> tuple[Wave, bool] | None:
    if hold := step.hold:
        return Lines([(0.0, hold.per_s)]), hold.is_flow
    if step.ramp and step.for_s:
        return Lines([(0.0, step.ramp[0].per_s), (step.for_s, step.ramp[1].per_s)]), step.ramp[0].is_flow
    if sine := step.sine:
        return Sine(sine.mean.per_s, sine.amplitude.per_s, sine.period_s), sine.mean.is_flow
    if random := step.random:
        levels = [level.per_s for level in random.levels]
        return random_steps(levels, random.every_s, random.order, random.seed), random.levels[0].is_flow
    if rise := step.exponential:
        exponent = math.log(rise.up_to.per_s / rise.start.per_s) if rise.up_to else math.inf
        level_from_s = min(exponent, _GREATEST_EXPONENT) / rise.growth_per_s
        return Exponential(rise.start.per_s, rise.growth_per_s, level_from_s), rise.start.is_flow
    return None


def _bolus_time_s(experiment: Experiment, bolus_ml: float, harvest: bool) -> float:
    safety, vessel, cycle_s = experiment.file.safety, experiment.file.vessel, experiment.file.timing.cycle_s
    each_ml = min(bolus_ml, safety.max_dose_ml or math.inf)
    if vessel and safety.max_rate_per_s:
        each_ml = min(each_ml, safety.max_rate_per_s * vessel.volume_ml * cycle_s)
    if vessel and harvest and vessel.highest_ml > vessel.volume_ml:
        each_ml = min(each_ml, (vessel.highest_ml - vessel.volume_ml) / 2)
    return cycle_s * math.ceil(bolus_ml / each_ml - 1e-9)
