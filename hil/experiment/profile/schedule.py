"""The course that a profile takes if every pump obeys and every condition is met at the last moment."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from hil.experiment.feedback import FeedbackSection, MorbidostatSection
from hil.experiment.profile.stages import Feed, Stage, Visit, unroll
from hil.experiment.profile.waves import Lines
from hil.experiment.schema import Experiment

_CENTURY_S = 3.2e9
_MOST_CORNERS, _MOST_CORNERS_OF_A_STEP = 20_000, 5000


@dataclass(frozen=True)
class Leg:
    """A visit in its place in time. Under feedback, `feed` is the most that it may ask for."""

    visit: Visit
    feed: Feed
    start_s: float
    length_s: float  # infinite if it never ends
    start_volume_ml: float
    certain: bool  # whether no measurement has had a say in it, or in anything before it
    volume_is_certain: bool  # at its start; if not, that is the most it can be

    @property
    def stage(self) -> Stage:
        return self.visit.stage

    @property
    def shown_s(self) -> float:
        """Its length, or enough of an endless one to show its shape."""
        return self.length_s if math.isfinite(self.length_s) else 2 * self.feed.wave.pattern_s

    def fed_ml(self, until_s: float) -> float:
        return self.feed.fed_ml(0.0, until_s, self.start_volume_ml)

    def volume_ml(self, at_s: float) -> float:
        return self.start_volume_ml + (0.0 if self.feed.harvest else self.fed_ml(at_s))

    def spread(self, cycle_s: float) -> float:
        """By how much the pumps flatten it: a step shorter than a cycle is fed over the whole of one."""
        return min(1.0, self.length_s / cycle_s)

    @cached_property
    def corners(self) -> list[tuple[float, float, float]]:
        """Times since its start, with the dilution rate and the flow at each."""
        points = self.feed.wave.corners(self.shown_s)
        if not self.feed.harvest and len(points) <= 2 and self.shown_s:  # a growing volume bends the line
            first, last = points[0][1], points[-1][1]
            points = [(self.shown_s * n / 12, first + (last - first) * n / 12) for n in range(13)]
        sized = [(at_s, max(value, 0.0), self.volume_ml(at_s)) for at_s, value in points]
        return [(t, v / ml, v) if self.feed.is_flow else (t, v, v * ml) for t, v, ml in sized]


@dataclass(frozen=True)
class Planned:
    """The means over a stretch of time. `inlet` has the model's inputs that the bottles decide."""

    dilution_per_s: float
    flow_ml_s: float
    volume_ml: float
    inlet: dict[str, float]


def top_rate_per_s(experiment: Experiment, section: FeedbackSection) -> float:
    """The greatest rate that feedback may ask for."""
    limits = (section.max_rate_per_s, experiment.file.safety.max_rate_per_s)
    if isinstance(section, MorbidostatSection) and (vessel := experiment.file.vessel) and limits[0] is None:
        limits = (section.dose_ml / vessel.volume_ml / experiment.file.timing.cycle_s, limits[1])
    return min((limit for limit in limits if limit is not None), default=math.inf)


def is_fixed(experiment: Experiment, stage: Stage) -> bool:
    """Whether no measurement has a say in what the step feeds, or for how long."""
    filtered = experiment.file.safety_filter is not None and stage.step.safety_filter
    return not (stage.step.feedback or stage.step.until or filtered)


def ends_at_ml(stage: Stage) -> float:
    """The volume at which the step's condition ends it."""
    until = stage.step.until
    return until.above if until and until.variable == "volume" and until.above is not None else math.inf


def lay_out(experiment: Experiment) -> list[Leg]:
    """Each visit in order, as far as the first that never ends."""
    vessel = experiment.file.vessel
    legs: list[Leg] = []
    start_s, volume_ml = 0.0, vessel.volume_ml if vessel else 1000.0
    certain = volume_is_certain = True
    for visit in unroll(experiment):
        stage, step = visit.stage, visit.stage.step
        if stage.harvest and vessel and vessel.harvest == "dip-tube":
            volume_ml = vessel.volume_ml
        top = top_rate_per_s(experiment, step.feedback) if step.feedback else 0.0
        feed = stage.feed or Feed(Lines([(0.0, top)]), False, stage.harvest)
        length_s = stage.longest_s
        if step.volumes and stage.feed:
            latest_s = min(length_s, _CENTURY_S)
            length_s = min(length_s, feed.time_to_feed(step.volumes * volume_ml, 0.0, latest_s, volume_ml))
        fixed = is_fixed(experiment, stage)
        certain &= fixed
        legs.append(leg := Leg(visit, feed, start_s, length_s, volume_ml, certain, volume_is_certain))
        if math.isinf(length_s):
            break
        start_s += length_s
        volume_is_certain &= fixed or leg.volume_ml(length_s) == volume_ml
        highest_ml = min(vessel.highest_ml if vessel else volume_ml, ends_at_ml(stage))
        volume_ml = max(volume_ml, min(leg.volume_ml(length_s), highest_ml))
    return legs


def outline(legs: Sequence[Leg]) -> list[tuple[float, float | None]]:
    """Times and dilution rates to join with lines. There is no rate under feedback, or past a great many."""
    points: list[tuple[float, float | None]] = []
    for leg in legs:
        if len(points) > _MOST_CORNERS:
            return [*points, (leg.start_s, None), (legs[-1].start_s + legs[-1].shown_s, None)]
        if leg.stage.feed is None:
            points += [(leg.start_s, None), (leg.start_s + leg.shown_s, None)]
        else:
            stride = 1 + 2 * (len(leg.corners) // _MOST_CORNERS_OF_A_STEP)
            kept = [*leg.corners[:-1:stride], leg.corners[-1]]
            points += [(leg.start_s + at_s, rate) for at_s, rate, _ in kept]
    return points


def pump_flows_ml_s(experiment: Experiment, *, feedback: bool = True) -> dict[str, tuple[float, float]]:
    """For each pump in use, the least flow above zero and the greatest that the profile asks of it.

    Feedback counts at its greatest rate, or not at all. Harvest pumps must take the feed out again.
    """
    flows: dict[str, list[float]] = {}
    for leg in distinct(lay_out(experiment)):
        for pump, flow_ml_s in leg_flows_ml_s(experiment, leg) if feedback or leg.stage.feed else ():
            flows.setdefault(pump, []).append(flow_ml_s)
    return {pump: (min(each), max(each)) for pump, each in flows.items()}


def leg_flows_ml_s(experiment: Experiment, leg: Leg) -> Iterator[tuple[str, float]]:
    """Each pump that runs at each of the leg's corners, with its flow."""
    vessel, spread = experiment.file.vessel, leg.spread(experiment.file.timing.cycle_s)
    excess = vessel.excess if vessel and vessel.harvest == "dip-tube" else 1.0
    drains = experiment.harvest_pumps if leg.feed.harvest else []
    for at_s, _, flow in leg.corners:
        shares = leg.stage.shares(at_s, at_s + 1e-3) | {pump: excess / len(drains) for pump in drains}
        yield from ((pump, flow * share * spread) for pump, share in shares.items() if flow * share > 0)


def distinct(legs: Sequence[Leg]) -> list[Leg]:
    """The first and the last visit to each stage, between which only the volume can differ."""
    first = {leg.stage: leg for leg in reversed(legs)}
    last = {leg.stage: leg for leg in legs}
    return [leg for leg in legs if leg is first[leg.stage] or leg is last[leg.stage]]


def changes_s(experiment: Experiment) -> list[float]:
    """The times at which the planned feed jumps or bends."""
    return sorted({time_s for time_s, _ in outline(lay_out(experiment))})


def planned(experiment: Experiment, times_s: Sequence[float]) -> list[Planned]:
    """One for each interval between rising run times. It stops short where measurements begin to decide.

    Before the profile and after it, nothing is fed.
    """
    legs = lay_out(experiment)
    starts_s = [leg.start_s for leg in legs]
    known_s = next((leg.start_s for leg in legs if not leg.certain), math.inf)
    means = []
    for start_s, end_s in pairwise(times_s):
        if end_s > known_s:
            break
        first, last = (max(1, bisect_right(starts_s, time_s)) for time_s in (start_s, end_s))
        means.append(_mean(experiment, legs[first - 1 : last], start_s, end_s))
    return means


def _mean(experiment: Experiment, legs: Sequence[Leg], start_s: float, end_s: float) -> Planned:
    turnovers, volumes_ml = 0.0, []
    by_pump: dict[str, float] = {}
    for leg in legs:
        from_s, to_s = (min(max(time_s - leg.start_s, 0.0), leg.length_s) for time_s in (start_s, end_s))
        volumes_ml += [before_ml := leg.volume_ml(from_s), leg.volume_ml(to_s)]
        if to_s > from_s and (fed_ml := leg.feed.fed_ml(from_s, to_s, before_ml)):
            turnovers += fed_ml / before_ml if leg.feed.harvest else math.log1p(fed_ml / before_ml)
            for pump, share in leg.stage.shares(from_s, to_s).items():
                by_pump[pump] = by_pump.get(pump, 0.0) + share * fed_ml
    total_ml, span_s = sum(by_pump.values()), (end_s - start_s) or math.inf
    media = {pump: experiment.file.pumps[pump].medium for pump in by_pump}
    inlet = {
        symbol: sum(ml * media[pump].get(symbol, declared.value.mid) for pump, ml in by_pump.items())
        / total_ml
        for symbol, declared in (experiment.model.inputs if experiment.model else {}).items()
        if any(symbol in medium for medium in media.values())
    }
    return Planned(turnovers / span_s, total_ml / span_s, (volumes_ml[0] + volumes_ml[-1]) / 2, inlet)
