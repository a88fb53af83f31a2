"""What a profile will use up, and which limits it will run into."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from hil.experiment.places import mistakes
from hil.experiment.profile.labels import rate_in_words
from hil.experiment.profile.schedule import Leg, distinct, ends_at_ml, is_fixed, lay_out, leg_flows_ml_s
from hil.experiment.profile.stages import Stage
from hil.experiment.safety import VesselSection
from hil.experiment.schema import Experiment
from hil.section import Problem
from hil.text import duration, volume

_SLICES = 48
_ROUNDING = 1 + 1e-9
_DAY_S = 86400.0


@dataclass(frozen=True)
class Use:
    """What a pump moves in the steps that end, and in the first day of one that does not."""

    total_ml: float = 0.0
    daily_ml: float = 0.0


def refuse_impossible(experiment: Experiment, top_ml_s: Mapping[str, float] | None = None) -> None:
    """Raise InputError if the file's limits, or the pumps' top flows, are certain to thwart the profile."""
    met = limits_met(experiment, lay_out(experiment), top_ml_s)
    if problems := [problem for problem, certain in met if certain]:
        raise mistakes(experiment.path, experiment.text, problems)


def refuse_impossible_edit(experiment: Experiment) -> None:
    """A run that is under way has a volume of its own, so only a held one is known in advance."""
    legs = [leg for leg in lay_out(experiment) if leg.feed.harvest]
    if problems := [problem for problem, certain in limits_met(experiment, legs) if certain]:
        raise mistakes(experiment.path, experiment.text, problems)


def limits_met(
    experiment: Experiment, legs: Sequence[Leg], top_ml_s: Mapping[str, float] | None = None
) -> Iterator[tuple[Problem, bool]]:
    """Each limit that the limiter would hold a step to, and whether that is certain."""
    if (vessel := experiment.file.vessel) is None:
        return
    for count, leg in enumerate(legs, start=1):
        if overflow := _overflow(vessel, leg):
            certain = leg.volume_is_certain and is_fixed(experiment, leg.stage) and leg.length_s < math.inf
            yield Problem(leg.stage.place, overflow), certain
            legs = legs[:count]  # that the later steps lack room is no news
            break
    told: set[Stage] = set()
    for leg in distinct(legs):
        step = leg.stage.step
        excess = _too_fast(experiment, vessel, leg) or _outruns_a_pump(experiment, leg, top_ml_s or {})
        if excess and leg.stage not in told:
            told.add(leg.stage)
            runs_through = leg.stage.feed is not None and not step.until and leg.length_s < math.inf
            certain = leg.volume_is_certain and (runs_through or bool(step.hold and leg.feed.harvest))
            yield Problem(leg.stage.place, f"{'asks' if certain else 'may ask'} for {excess}"), certain


def _overflow(vessel: VesselSection, leg: Leg) -> str | None:
    if leg.feed.harvest or ends_at_ml(leg.stage) < vessel.highest_ml:
        return None
    room_ml = vessel.highest_ml * _ROUNDING - leg.start_volume_ml
    full_s = leg.feed.time_to_feed(room_ml, 0.0, min(leg.length_s, 1e4 * _DAY_S), leg.start_volume_ml)
    if math.isinf(full_s):
        return None
    when = f"{volume(vessel.highest_ml)} after {duration(full_s)}"
    return f"fills the vessel to its max_volume of {when}; feed less, harvest, or raise max_volume"


def _too_fast(experiment: Experiment, vessel: VesselSection, leg: Leg) -> str | None:
    safety, cycle_s = experiment.file.safety, experiment.file.timing.cycle_s
    corners, spread = leg.corners, leg.spread(cycle_s)
    rate_per_s = spread * max(rate for _, rate, _ in corners)
    if safety.max_rate_per_s is not None and rate_per_s > safety.max_rate_per_s * _ROUNDING:
        asked, most = (rate_in_words(experiment, rate) for rate in (rate_per_s, safety.max_rate_per_s))
        return f"{asked}, but safety.max_rate is {most}; lower the feed"
    feeds = [flow for pump, flow in leg_flows_ml_s(experiment, leg) if pump in experiment.feed_pumps]
    dose_ml, total_ml = cycle_s * max(feeds, default=0), spread * cycle_s * max(flow for *_, flow in corners)
    room_ml, cure = vessel.highest_ml - leg.start_volume_ml, "lower the feed or shorten the cycle"
    if safety.max_dose_ml is not None and dose_ml > safety.max_dose_ml * _ROUNDING:
        return f"{volume(dose_ml)} in a cycle, but safety.max_dose is {volume(safety.max_dose_ml)}; {cure}"
    if leg.feed.harvest and total_ml > room_ml * _ROUNDING:
        return f"{volume(total_ml)} in a cycle, but max_volume leaves room for {volume(room_ml)}; {cure}"
    return None


def _outruns_a_pump(experiment: Experiment, leg: Leg, top_ml_s: Mapping[str, float]) -> str | None:
    for pump, flow_ml_s in sorted(leg_flows_ml_s(experiment, leg), key=lambda each: -each[1]):
        if flow_ml_s > top_ml_s.get(pump, math.inf) * _ROUNDING:
            cure = 'give it longer with for = "10 min"' if leg.stage.step.bolus_ml else "lower the feed"
            flows = f"{60 * flow_ml_s:.4g} mL/min of {pump}, which gives at most {60 * top_ml_s[pump]:.4g}"
            return f"{flows}; {cure}, or fit wider tubing"
    return None


def uses(experiment: Experiment, legs: Sequence[Leg]) -> dict[str, Use]:
    """By pump. Feedback counts at its greatest rate, and a condition as met at the last moment."""
    vessel, drains = experiment.file.vessel, experiment.harvest_pumps
    total, daily = (dict.fromkeys(experiment.file.pumps, 0.0) for _ in range(2))
    for leg in legs:
        tally, length_s = (total, leg.length_s) if math.isfinite(leg.length_s) else (daily, _DAY_S)
        highest_ml = min(vessel.highest_ml if vessel else math.inf, ends_at_ml(leg.stage))
        room_ml = math.inf if leg.feed.harvest else max(0.0, highest_ml - leg.start_volume_ml)
        slices = _SLICES if leg.stage.inlet else 1
        for start_s, end_s in pairwise(length_s * n / slices for n in range(slices + 1)):
            fed_ml = min(leg.fed_ml(end_s), room_ml) - min(leg.fed_ml(start_s), room_ml)
            shares = leg.stage.shares(start_s, end_s)
            for pump, share in (shares | {p: 1 / len(drains) for p in drains if leg.feed.harvest}).items():
                tally[pump] += share * fed_ml
    return {pump: Use(total[pump], daily[pump]) for pump in total}


def washouts(experiment: Experiment, legs: Sequence[Leg]) -> Iterator[Problem]:
    """The steps that dilute faster than the slowest plant can grow. A bolus is too short to count."""
    if (model := experiment.model) is None or experiment.file.model is None:
        return
    from hil.experiment.profile.washout import washout_rate_per_s

    critical: dict[tuple[tuple[str, float], ...], float | None] = {}
    for leg in {leg.stage: leg for leg in distinct(legs)}.values():
        step = leg.stage.step
        asked = max(rate for _, rate, _ in leg.corners) if leg.stage.feed else 0.0
        if step.exponential and not leg.feed.harvest:
            asked = step.exponential.growth_per_s
        elif step.bolus_ml or not leg.feed.harvest or not asked:
            continue
        inputs = tuple(_weakest_inputs(experiment, leg).items())
        if inputs not in critical:
            critical[inputs] = washout_rate_per_s(model, dict(inputs))
        if (most := critical[inputs]) and asked > most:
            rates = f"{rate_in_words(experiment, asked)} is more than the {rate_in_words(experiment, most)}"
            fate = "it would wash out" if leg.feed.harvest else "substrate would pile up"
            if experiment.file.safety_filter and step.safety_filter:
                fate += " but for the safety filter"
            yield Problem(
                leg.stage.place, f"{rates} that the slowest plant in the intervals can keep up with; {fate}"
            )


def override_warning(experiment: Experiment, legs: Sequence[Leg], index: int, rate_per_s: float) -> str:
    """By the model if it can tell, and otherwise by the greatest rate of the profile."""
    asked = rate_in_words(experiment, rate_per_s)
    is_harvested = legs[index].feed.harvest
    if experiment.model and is_harvested:
        from hil.experiment.profile.washout import washout_rate_per_s

        if most := washout_rate_per_s(experiment.model, _weakest_inputs(experiment, legs[index])):
            fate = "that the slowest plant in the intervals can keep up with; it would wash out"
            return f"{asked} is more than the {rate_in_words(experiment, most)} {fate}" * (rate_per_s > most)
    most = max(
        (rate for leg in legs if not leg.stage.step.bolus_ml for _, rate, _ in leg.corners), default=0.0
    )
    if most and rate_per_s > 2 * most:
        fate = f"check the unit, since the culture may {'wash out' if is_harvested else 'be overfed'}"
        return f"{asked} is {rate_per_s / most:.3g} times the profile's greatest rate; {fate}"
    return ""


def _weakest_inputs(experiment: Experiment, leg: Leg) -> dict[str, float]:
    schedule = experiment.file.model.schedule if experiment.file.model else {}
    inputs = {symbol: min(value for _, value in changes) for symbol, changes in schedule.items()}
    for _, pump in leg.stage.bottles[:1]:
        inputs |= experiment.file.pumps[pump].medium
    return inputs | {
        s: min(v for _, v in wave.corners(leg.shown_s or 1.0)) for s, wave in leg.stage.inlet.items()
    }
