"""What an accident did, beside the same period without it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from hil.record.entries import Event
from hil.rehearsal.evidence import Evidence
from hil.text import volume as spell

_NOTICEABLE = 0.05  # of a pump's total, or of the biomass
_NOTICEABLE_OF_VOLUME = 0.02
_NOTICEABLE_OF_SET_POINT = 0.02


@dataclass(frozen=True)
class Course:
    """The truth of one period. `amounts` are at its end, and `ranges` those of the loops' variables."""

    end_s: float
    amounts: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    idle_pumps: list[str]
    limits_passed: list[str]
    alarms: list[Event]
    ending: str

    @classmethod
    def of(cls, evidence: Evidence) -> Self:
        experiment, first, last = evidence.experiment, evidence.frames[0], evidence.frames[-1]
        file, amounts = experiment.file, {"volume": last.volume_ml}
        known = [
            name for name in (file.emulator.reactor.biomass, "X", "x", "OD") if name and name in last.truth
        ]
        amounts |= {"biomass": last.truth[known[0]]} if known else {}
        followers = {
            *experiment.harvest_pumps,
            *(name for loop in file.loops.values() for name in loop.outputs),
        }
        amounts |= {x: last.flowed_ml[x] - first.flowed_ml[x] for x in file.pumps if x not in followers}
        variables = last.truth.keys() & {loop.variable or name for name, loop in file.loops.items()}
        seen = {name: [frame.truth[name] for frame in evidence.frames] for name in sorted(variables)}
        has_stopped = evidence.last_status is not None and evidence.last_status["state"] == "faulted"
        return cls(
            last.time_s,
            amounts,
            {name: (min(values), max(values)) for name, values in seen.items()},
            [name for name in file.pumps if last.turned_ml[name] == first.turned_ml[name]],
            list(_limits_passed(evidence)),
            [event for event in evidence.events if event.kind == "alarm"],
            f"the run fails ({evidence.failure})" if evidence.failure else "the run stops" * has_stopped,
        )


@dataclass(frozen=True)
class Outcome:
    """`effects` are empty if no harm was done. `alarm_after_s` counts from the accident."""

    effects: list[str]
    passes_limit: bool
    alarm_after_s: float | None


def outcome(course: Course, undisturbed: Course, at_s: float) -> Outcome:
    """An alarm that comes without the accident too does not count."""
    usual = {event.source for event in undisturbed.alarms}
    times_s = [
        each.time_s - at_s for each in course.alarms if each.time_s >= at_s and each.source not in usual
    ]
    effects = [*course.limits_passed, *_changes(course, undisturbed), *filter(None, [course.ending])]
    return Outcome(effects, bool(course.limits_passed), min(times_s, default=None))


def _limits_passed(evidence: Evidence) -> Iterator[str]:
    last, vessel = evidence.frames[-1], evidence.experiment.file.vessel
    if vessel and last.greatest_ml > 1.005 * vessel.highest_ml:
        yield f"OVERFILLS to {spell(last.greatest_ml)}"
    if vessel and last.least_ml < vessel.lowest_ml - 0.005 * vessel.volume_ml:
        yield f"DRAINS to {spell(last.least_ml)}"


def _changes(course: Course, undisturbed: Course) -> Iterator[str]:
    for name, usual in undisturbed.amounts.items():
        amount, share = course.amounts[name], _NOTICEABLE_OF_VOLUME if name == "volume" else _NOTICEABLE
        if abs(amount - usual) > share * usual + 1e-6 and not (name == "volume" and course.limits_passed):
            yield f"{name} {100 * (amount / usual - 1):+.0f}%" if usual else f"{name} runs"
    for name, (usual_low, usual_high) in undisturbed.ranges.items():
        (low, high), margin = course.ranges[name], _NOTICEABLE_OF_SET_POINT * abs(usual_high)
        if low < usual_low - margin:
            yield f"{name} down to {round(low, 2):.3g}"
        if high > usual_high + margin:
            yield f"{name} up to {high:.3g}"
