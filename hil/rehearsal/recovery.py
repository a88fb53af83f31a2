"""Invariant 4: once a passing fault is over the run goes on, by itself or else by commands alone."""

from collections.abc import Iterator

from hil.experiment.schema import ExperimentFile
from hil.rehearsal.case import Case, Finding, alarms
from hil.rehearsal.circumstances import LIES
from hil.rehearsal.demand import Span
from hil.rehearsal.evidence import Frame

RECOVERS_WITHIN_CYCLES = 8
_JUDGED_OVER_CYCLES = 4


def _actions(file: ExperimentFile) -> set[str]:
    """Those that the file asks for in so many words."""
    actions = {each.action for each in file.limits} | {each.on_fault for each in file.sensors.values()}
    actions |= {action for each in file.bottles.values() for action in (each.on_limit, each.on_flow_error)}
    actions |= {step.feedback.on_saturation for step in file.profile if step.feedback}
    actions |= {"stop" for step in file.profile if step.on_timeout == "stop"}
    return {*actions, file.vessel.on_limit if file.vessel else "warn"}


def ends_unasked(case: Case) -> Iterator[Finding]:
    status = case.evidence.last_status
    if status and not status["finished"] and not case.deeds("stop") and "stop" not in _actions(case.file):
        yield case.frames[-1].time_s, f"the run ended as {status['state']}: {status['cause']}"


def stays_held(case: Case) -> Iterator[Finding]:
    calm_s = max(
        [each.end_s for each in case.spells] + [each.time_s for each in _disturbances(case)], default=0
    )
    since_s = calm_s + max(RECOVERS_WITHIN_CYCLES * case.cycle_s, 60.0)
    tail = [span for span in case.spans if span.first.frame.time_s >= since_s and span.least_ml_s]
    if sum(span.length_s for span in tail) < _JUDGED_OVER_CYCLES * case.cycle_s:
        return
    asked_ml = sum(span.least_ml_s * span.length_s for span in tail)
    given_ml = sum(span.flowed_ml(pump) for span in tail for pump in case.experiment.feed_pumps)
    if given_ml < asked_ml / 2 - case.drop_ml and not any(_needs_a_hand(case, span) for span in tail):
        why = ", ".join(alarms(tail[-1].first.status)) or "no alarm"
        yield (
            since_s,
            f"all was well at {calm_s:.0f} s, but {given_ml:.1f} of {asked_ml:.1f} mL were fed ({why})",
        )


def _disturbances(case: Case) -> list[Frame]:
    return [frame for frame in case.frames[:-1] if frame.deed[0]]


def _needs_a_hand(case: Case, span: Span) -> bool:
    """Whether the feed is rightly held: by a true limit, at the file's wish, or for want of knowledge."""
    frame, status, file = span.first.frame, span.first.status, span.first.frame.experiment.file
    if status is None or file.vessel is None or file.safety_filter or file.limits:
        return True
    dose_ml = span.least_ml_s * case.cycle_s
    for pump, bottle in file.bottles.items():
        held_ml = frame.bottles_ml[pump]
        left_ml = held_ml if pump in case.experiment.inflows else bottle.volume_ml - held_ml
        # A balance that has lost its zero does not get it back by itself.
        is_weighed = bottle.sensor and not case.has_restarted(bottle.sensor, frame.time_s)
        counted_ml = left_ml if is_weighed else status["bottles"][pump]["left_ml"]
        if min(left_ml, counted_ml) < bottle.reserve_ml + 0.01 * bottle.volume_ml + 2 * dose_ml:
            return True
    step = case.step_of(frame, status)
    room_ml = file.vessel.highest_ml - dose_ml - case.unseen_ml(frame)
    if frame.volume_ml > room_ml and not (step and step.harvest and case.experiment.harvest_pumps):
        return True
    if any(each.time_s >= max((s.end_s for s in case.spells), default=0) for each in _told_the_volume(case)):
        return False
    asks_to_hold = _actions(file) - {"warn"} - ({"pause"} if _only_by_default(file) else set())
    is_unknown = not case.vessel_gauge or bool(case.befell(case.gauges, 0.0, frame.time_s, LIES))
    is_unknown = is_unknown or case.has_restarted(case.vessel_gauge or "", frame.time_s)
    is_unknown = is_unknown and status["volume_ml"] + status.get("volume_doubt_ml", 0.0) > room_ml
    return bool(alarms(status) and (asks_to_hold or is_unknown or not case.can_know_volume(frame.time_s)))


def _only_by_default(file: ExperimentFile) -> bool:
    """Whether no pause is asked for that lasts until `hil resume`."""
    latching = [each.on_flow_error for each in file.bottles.values()]
    latching += [step.feedback.on_saturation for step in file.profile if step.feedback]
    return "pause" not in [*latching, file.vessel.on_limit if file.vessel else "warn"]


def _told_the_volume(case: Case) -> list[Frame]:
    """The operator's way on: to say what the vessel holds, and then to resume."""
    last_s = max((each.time_s for each in case.deeds("resume")), default=-1.0)
    return [each for each in case.deeds("refill", by_s=last_s) if each.deed[1] == "vessel"]


def has_no_way_on(case: Case) -> Iterator[Finding]:
    """A run that was put right and resumed does not stop again at once."""
    status, last = case.evidence.last_status, case.frames[-1]
    for told in _told_the_volume(case)[-1:]:
        vessel = last.experiment.file.vessel
        is_within = vessel and 1.02 * vessel.lowest_ml < told.volume_ml < 0.98 * vessel.highest_ml
        is_calm = all(each.end_s < told.time_s for each in case.spells)
        refilled = {each.deed[1] for each in case.deeds("refill") if each.time_s > told.time_s - case.cycle_s}
        is_put_right = is_within and is_calm and refilled >= case.file.bottles.keys() and not case.file.limits
        is_at_once = last.time_s < case.deeds("resume")[-1].time_s + case.cycle_s
        if status and status["state"] == "faulted" and is_put_right and is_at_once:
            yield last.time_s, f"the run stopped again as it was resumed: {status['cause']}"


RULES = (ends_unasked, stays_held, has_no_way_on)
