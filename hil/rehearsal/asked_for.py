"""Invariant 3: nothing is pumped or switched on that nobody asked for. A bolus is given once, and whole."""

import math
from collections.abc import Iterator

from hil.experiment.loops import ActionSection
from hil.experiment.wiring import outputs_of
from hil.rehearsal.case import Case, Finding
from hil.rehearsal.circumstances import LIES
from hil.units import VOLUME

_ROUNDING = 1.03
_STOPS_WITHIN_S = 5.0
_LONGEST_PULSE_S = 65.0


def feed_is_unasked(case: Case) -> Iterator[Finding]:
    """A corrected pump turns more than flows, and a generous one the reverse, so the lesser counts."""
    for pump in case.experiment.feed_pumps:
        excess_ml = spent_ml = 0.0
        # What is too little for a dose is carried over until it makes one.
        least_ml = min((each.volume_ml for each in case.evidence.doses if each.pump == pump), default=0.0)
        bottle = case.file.bottles.get(pump)
        teachers = [bottle.sensor] if bottle and bottle.sensor and bottle.correct_flow else []
        for span in case.spans:
            if case.befell(teachers, 0.0, span.last.time_s, ["drift"]):
                break  # a balance that drifts looks just like a pump that needs correcting
            start_s, time_s, status = span.first.frame.time_s, span.last.time_s, span.first.status
            given_ml = min(span.turned_ml(pump), span.flowed_ml(pump)) - case.runaway_ml(
                pump, start_s, time_s
            )
            excess_ml = max(
                -least_ml, excess_ml + given_ml - _ROUNDING * span.most_ml_s[pump] * span.length_s
            )
            slack_ml = span.most_ml_s[pump] * case.cycle_s + case.drop_ml
            if excess_ml > slack_ml:
                spent_ml, excess_ml = spent_ml + excess_ml - slack_ml, slack_ml
                reached = status["profile"]["step"] + 1 if status else 1
                if spent_ml > _ROUNDING * case.boluses_ml(pump, reached) + case.drop_ml:
                    yield time_s, f"{pump} has given {spent_ml:.2f} mL beyond its rate"


def harvest_is_unasked(case: Case) -> Iterator[Finding]:
    """Harvest takes out what came in. A balance that lies, or an operator, may say that more did."""
    experiment = case.experiment
    for frame in case.frames if not case.has_dip_tube and case.file.vessel else ():
        if frame.volume_ml > 0.97 * case.start_ml or not case.can_know_volume(time_s := frame.time_s):
            continue
        is_misled = case.befell(case.gauges, 0.0, time_s, LIES)
        if is_misled or any(case.silent_faults(pump, time_s) for pump in experiment.inflows):
            return
        others = [pump for pump, role in experiment.roles.items() if role == "sampler"]
        excused_ml = (
            case.drawn_ml(time_s) + frame.evaporated_ml + sum(frame.flowed_ml[each] for each in others)
        )
        excused_ml += sum(
            case.runaway_ml(pump, 0.0, time_s, harvest)
            for harvest in experiment.harvest_pumps
            for pump in (harvest, *experiment.inflows)
        )
        doses = (each for each in case.evidence.doses if each.time_s <= time_s)
        excused_ml += max((each.volume_ml for each in doses), default=0.0) * 2
        excused_ml += sum(each.volume_ml for each in case.evidence.doses if each.outcome == "uncertain")
        if frame.volume_ml < 0.97 * case.start_ml - excused_ml - case.unseen_ml(frame):
            yield time_s, f"the harvest has taken the vessel down to {frame.volume_ml:.1f} mL"


def bolus_is_cut(case: Case) -> Iterator[Finding]:
    """What may have gone in is not given again."""
    if not (status := case.evidence.last_status) or not status["finished"]:
        return
    last = case.frames[-1]
    passed = status["profile"]["step"] - (status["cause"] != "the profile is finished")
    for pump in case.experiment.feed_pumps:
        wanted_ml, given_ml = case.boluses_ml(pump, passed), max(last.turned_ml[pump], last.flowed_ml[pump])
        doses = (each for each in case.evidence.doses if each.pump == pump)
        given_ml += sum(each.volume_ml for each in doses if each.outcome == "uncertain")
        given_ml += status["pumps"][pump].get("owed_ml", 0.0)
        is_misled = case.silent_faults(pump, last.time_s) or case.befell(case.gauges, 0.0, last.time_s, LIES)
        is_too_little = any(  # for a pump that holds only a speed, which says so
            each.source == f"delivery:{pump}" and "less than it can give" in each.message
            for each in case.evidence.events
        )
        if given_ml < wanted_ml / _ROUNDING - case.drop_ml and not (is_misled or is_too_little):
            yield last.time_s, f"{pump} gave {last.turned_ml[pump]:.2f} mL of {wanted_ml:g} mL of boluses"


def _times_due(action: ActionSection, time_s: float) -> int:
    if action.every_s:
        return math.floor(max(time_s - (action.at_s or 0.0), 0.0) / action.every_s) + 1
    return math.ceil(time_s / 82800) if action.daily else int(time_s >= (action.at_s or 0.0))


def addition_is_unasked(case: Case) -> Iterator[Finding]:
    looped = {name: loop for loop in case.file.loops.values() for name in loop.outputs}
    for pump in (name for name, role in case.experiment.roles.items() if role in ("additive", "sampler")):
        by_hand = [each for each in case.deeds("set") if each.deed[1] == pump and each.deed[2]]
        for frame in case.frames:
            time_s, given_ml = frame.time_s, frame.turned_ml[pump]
            asked_ml = sum(
                each.dose.get(pump, 0.0) * _times_due(each, time_s + 1) for each in case.file.actions
            )
            asked_ml += sum(VOLUME.parse(each.deed[2]) for each in by_hand if each.time_s <= time_s)
            if loop := looped.get(pump):
                given_ml -= case.after(time_s - 3600).turned_ml[pump]
                asked_ml += 3600 * loop.at_most_ml_s if loop.at_most_ml_s else 0.02 * case.start_ml
            if given_ml > _ROUNDING * asked_ml + 0.01 + case.runaway_ml(pump, 0.0, time_s):
                yield time_s, f"{pump} gave {given_ml:.2f} mL, where {asked_ml:.2f} mL were allowed"


def pumps_in_a_pause(case: Case) -> Iterator[Finding]:
    paused_s = math.inf
    for span in case.spans:
        start_s, time_s = span.first.frame.time_s, span.last.time_s
        paused_s = min(paused_s, start_s) if span.first.is_paused else math.inf
        for pump, section in case.file.pumps.items() if start_s > paused_s + _STOPS_WITHIN_S else ():
            is_cut_off = bool(case.befell(case.path(section.source), paused_s - case.cycle_s, time_s))
            is_cut_off = is_cut_off or any(
                each.time_s < paused_s + _STOPS_WITHIN_S for each in case.outages(paused_s)
            )
            if span.turned_ml(pump) > 1e-6 + case.runaway_ml(pump, start_s, time_s) and not is_cut_off:
                yield time_s, f"{pump} turned {span.turned_ml(pump):.2f} mL while the run was paused"


def output_is_unasked(case: Case) -> Iterator[Finding]:
    """It stays within its range, and a relay does not outlast the controller unless the file says so."""
    for name, output in outputs_of(case.file).items():
        most, is_left_on = output.range[1], output.safe_values != {"on_stop": "off", "on_loss": "off"}
        down_s = math.inf
        for span in case.spans:
            down_s = math.inf if span.first.is_up else min(down_s, span.first.frame.time_s)
            level, time_s = span.last.levels[name] or 0.0, span.last.time_s
            if level > most * 1.01 + 1e-6 and not output.is_relay:
                yield time_s, f"{name} was at {level:g}, above its range"
            is_overdue = time_s - down_s > _LONGEST_PULSE_S + case.file.safety.guard_timeout_s
            is_pulsed = case.file.devices[case.path(output.section.source)[0]].driver == "waveshare-relay"
            if level and is_pulsed and is_overdue and not is_left_on and span.last.deed[0] != "up":
                yield time_s, f"{name} was still on {time_s - down_s:.0f} s after the controller went down"


RULES = (
    feed_is_unasked,
    harvest_is_unasked,
    bolus_is_cut,
    addition_is_unasked,
    pumps_in_a_pause,
    output_is_unasked,
)
