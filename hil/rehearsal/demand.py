"""What the file and the operator asked of the feed between one frame and the next, worked out afresh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from hil.experiment.schema import Experiment
from hil.experiment.steps import Pace, Step, parse_pace
from hil.record.status import Status
from hil.rehearsal.evidence import Evidence, Frame


@dataclass(frozen=True)
class Standing:
    """How things stand from a frame on. `status` is the latest."""

    frame: Frame
    status: Status | None
    is_up: bool
    is_paused: bool  # by the operator
    override: Pace | None


@dataclass(frozen=True)
class Span:
    """From one frame to the next. The feed, boluses apart, was asked for between two flows."""

    first: Standing
    last: Frame
    least_ml_s: float
    most_ml_s: dict[str, float]

    @property
    def length_s(self) -> float:
        return self.last.time_s - self.first.frame.time_s

    def turned_ml(self, pump: str) -> float:
        return self.last.turned_ml[pump] - self.first.frame.turned_ml[pump]

    def flowed_ml(self, pump: str) -> float:
        return self.last.flowed_ml[pump] - self.first.frame.flowed_ml[pump]


def visits(steps: Sequence[Step]) -> list[Step]:
    """In the order in which the status counts them."""
    return [each for step in steps for each in (visits(step.steps) * step.repeat if step.repeat else [step])]


def pumps_of(experiment: Experiment, step: Step) -> list[str]:
    if step.inlet or step.table:
        return experiment.feed_pumps
    own = [step.pump] if step.pump else experiment.feed_pumps[:1]
    return [*own, step.morbidostat.drug] if step.morbidostat else own


def standings(evidence: Evidence) -> Iterator[Standing]:
    status, is_up, is_paused, override = None, False, False, None
    for frame in evidence.frames:
        what, target, value = frame.deed
        status = frame.status or status
        is_up = what == "up" or (is_up and what != "down")
        is_paused = what == "pause" or (is_paused and what != "resume")
        if what == "set" and not target:
            override = None if value is None else parse_pace(value)
        yield Standing(frame, status, is_up, is_paused, override)


def spans(evidence: Evidence) -> list[Span]:
    """A dose stands for a whole cycle, so each span takes in what was asked within a cycle of it."""
    everything, found = list(standings(evidence)), []
    reach_s = 1.01 * evidence.experiment.file.timing.cycle_s
    steps = {id(frame.experiment): frame.experiment.file.profile for frame in evidence.frames}
    steps = {key: visits(profile) for key, profile in steps.items()}
    asked = [
        _asked(first, then.status, steps[id(first.frame.experiment)]) for first, then in pairwise(everything)
    ]
    start = end = 0
    for index, (first, then) in enumerate(pairwise(everything)):
        while everything[start + 1].frame.time_s < first.frame.time_s - reach_s:
            start += 1
        while end < len(asked) and (
            end <= index or everything[end].frame.time_s < then.frame.time_s + reach_s
        ):
            end += 1
        near, pumps = asked[start:end], evidence.experiment.feed_pumps
        most = {pump: max(each.get(pump, 0.0) for _, each in near) for pump in pumps}
        found.append(Span(first, then.frame, min(least for least, _ in near), most))
    return found


def _asked(now: Standing, next_status: Status | None, steps: list[Step]) -> tuple[float, dict[str, float]]:
    """The least flow of all the feed, and the greatest of each pump."""
    if not (now.is_up and steps and next_status) or now.is_paused:
        return 0.0, {}
    experiment, frame, status = now.frame.experiment, now.frame, now.status or next_status
    numbers = sorted(each["profile"]["step"] for each in (status, next_status))
    doubt_ml = status.get("volume_doubt_ml", 0.0)
    volumes_ml = (frame.volume_ml, status["volume_ml"] - doubt_ml, status["volume_ml"] + doubt_ml)
    least, most = math.inf, dict[str, float]()
    for step in steps[numbers[0] - 1 : numbers[1]]:
        paces = [now.override] if now.override else _paces(experiment, step, status)
        flows = [pace.per_s * (1.0 if pace.is_flow else ml) for pace in paces for ml in volumes_ml]
        least = min(least, *flows)
        for pump in experiment.feed_pumps if now.override else pumps_of(experiment, step):
            most[pump] = max(most.get(pump, 0.0), *flows)
    return (0.0 if status["finished"] or least == math.inf else max(least, 0.0)), most


def _paces(experiment: Experiment, step: Step, status: Status) -> list[Pace]:
    """The extremes of a step."""
    if step.hold or step.ramp or step.random:
        return [step.hold] if step.hold else list(step.ramp or (step.random.levels if step.random else ()))
    if sine := step.sine:
        return [Pace(sine.mean.per_s + sign * sine.amplitude.per_s, sine.mean.is_flow) for sign in (-1, 1)]
    if rise := step.exponential:
        top = rise.start.per_s * math.exp(min(rise.growth_per_s * (step.for_s or math.inf), 50.0))
        return [rise.start, Pace(min(top, rise.up_to.per_s if rise.up_to else top), rise.start.is_flow)]
    if step.bolus_ml:
        return [Pace(0.0, True)]
    tops = (step.feedback and step.feedback.max_rate_per_s, experiment.file.safety.max_rate_per_s)
    top = min((each for each in tops if each), default=1.0)
    return [
        Pace(min(status["requested_dilution"] / experiment.seconds_per_unit, top), False),
        Pace(top, False),
    ]
