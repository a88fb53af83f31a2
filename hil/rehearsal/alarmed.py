"""Invariant 2: when what happens parts from what was asked, and the bench can see it, an alarm goes out."""

from collections.abc import Iterator

from hil.rehearsal.case import Case, Finding, alarms
from hil.rehearsal.circumstances import LIES, OUT_OF_REACH

SHORT_BY = 0.25
SHORT_FOR_CYCLES = 12
SHORT_OF_THE_VESSEL = 0.05
SILENT_FOR_CYCLES = 6
_LOOP_MARGIN = 1.5


def feed_falls_short(case: Case) -> Iterator[Finding]:
    """The shortfall counts only beyond `SHORT_BY` of what was asked."""
    pumps, missing_ml, since_s = case.experiment.feed_pumps, 0.0, 0.0
    weighings_ml = [2 * case.file.bottles[pump].weigh_over_ml for pump in case.bottle_gauges]
    for span in case.spans if not case.file.safety_filter else ():
        time_s = span.last.time_s
        given_ml = sum(span.flowed_ml(pump) for pump in pumps)
        missing_ml += (1 - SHORT_BY) * span.least_ml_s * span.length_s - given_ml
        if missing_ml <= 0 or not span.least_ml_s or alarms(span.last.status):
            missing_ml, since_s = 0.0, time_s
        elif (
            missing_ml > max([SHORT_OF_THE_VESSEL * case.start_ml, *weighings_ml])
            and time_s - since_s > SHORT_FOR_CYCLES * case.cycle_s
            and all(_shows(case, pump, time_s) for pump in pumps)
            and not case.has_alarmed(since_s, time_s)
        ):
            yield time_s, f"the feed has been short since {since_s:.0f} s, by over {missing_ml:.1f} mL"


def _shows(case: Case, pump: str, time_s: float) -> bool:
    """Under a dip tube the vessel weighs the same, whatever is fed."""
    if not case.silent_faults(pump, time_s):
        return True
    is_level_free = case.is_sound(case.vessel_gauge, time_s) and not case.has_dip_tube
    return case.can_know_volume(time_s) and (case.is_weighed(pump, time_s) or is_level_free)


def dose_is_missing(case: Case) -> Iterator[Finding]:
    """An addition or a bolus that did not go in whole, and is no longer owed."""
    last, status = case.frames[-1], case.evidence.last_status
    due_s = last.time_s - SILENT_FOR_CYCLES * case.cycle_s
    earlier = [each for frame, each in case.cycles if frame.time_s <= due_s]
    for pump in case.file.pumps if status and status["finished"] and earlier else ():
        assert status is not None
        wanted_ml = case.boluses_ml(pump, earlier[-1]["profile"]["step"] - 1)
        for action in (each for each in case.file.actions if each.at_s or each.every_s):
            is_due = (action.at_s or action.every_s or 0.0) < earlier[-1]["time_s"] - case.cycle_s
            wanted_ml += action.dose.get(pump, 0.0) * is_due
        given_ml = last.turned_ml[pump] + status["pumps"][pump].get("owed_ml", 0.0)
        is_told = case.has_alarmed(0.0, last.time_s)
        if given_ml < (1 - SHORT_BY) * wanted_ml and not (is_told or case.silent_faults(pump, last.time_s)):
            yield last.time_s, f"{pump} gave {given_ml:.2f} mL of the {wanted_ml:g} mL that it was to add"


def balance_and_pumps_part(case: Case) -> Iterator[Finding]:
    """Nothing can tell whether a balance drifts or a pump fails, but either calls for an alarm."""
    for spell in case.befell(case.gauges, 0.0, case.frames[-1].time_s, ["drift"]):
        first = case.before(spell.start_s)
        for frame, status in case.cycles:
            moved_ml = max(frame.turned_ml[pump] - first.turned_ml[pump] for pump in case.file.pumps)
            error_ml = abs(status["volume_ml"] - frame.volume_ml) - status.get("volume_doubt_ml", 0.0)
            if (
                spell.start_s + SHORT_FOR_CYCLES * case.cycle_s < frame.time_s < spell.end_s
                and error_ml > max(SHORT_BY * moved_ml, SHORT_OF_THE_VESSEL * case.start_ml)
                and case.can_know_volume(frame.time_s)
                and not case.has_alarmed(spell.start_s, frame.time_s)
            ):
                yield frame.time_s, f"{spell.target} has led the volume {error_ml:.1f} mL astray"


def instrument_is_lost(case: Case) -> Iterator[Finding]:
    file = case.file
    sources = [each.source for each in file.sensors.values()] + [
        each.source for each in file.outputs.values()
    ]
    targets = {*file.sensors, *(part for source in sources for part in case.path(source))}
    stale_s = max((each.stale_after_s or 0.0 for each in file.sensors.values()), default=0.0)
    patience_s = max(SILENT_FOR_CYCLES * case.cycle_s, 60.0) + stale_s
    for spell in case.befell(targets, 0.0, case.frames[-1].time_s, (*OUT_OF_REACH, "dropout")):
        due_s = spell.start_s + patience_s
        is_watched = case.before(due_s).time_s < case.frames[-1].time_s and not any(
            not span.first.is_up and span.last.time_s >= spell.start_s and span.first.frame.time_s <= due_s
            for span in case.spans
        )
        if due_s < spell.end_s and is_watched and not case.has_alarmed(spell.start_s, due_s):
            yield due_s, f"{spell.target} has been lost ({spell.kind}) since {spell.start_s:.0f} s"


def loop_is_off(case: Case) -> Iterator[Finding]:
    """Held for loops that state a `tolerance`. One that is getting nearer needs no alarm."""
    for name, loop in case.file.loops.items():
        sensor, since_s, first_error, set_point = loop.variable or name, 0.0, 0.0, None
        for frame, status in case.cycles if loop.tolerance and sensor in case.frames[0].truth else ():
            shown = status.get("loops", {})[name]
            error = abs(frame.truth[sensor] - shown["set_point"])
            is_excused = shown["mode"] != "auto" or bool(alarms(status)) or shown["set_point"] != set_point
            is_excused = is_excused or bool(case.befell([sensor], 0.0, frame.time_s, LIES))
            is_excused = is_excused or any(
                each.time_s > since_s for each in case.deeds("up", by_s=frame.time_s)
            )
            set_point = shown["set_point"]
            if is_excused or error < _LOOP_MARGIN * (loop.tolerance or 0.0) or error < first_error:
                since_s, first_error = frame.time_s, error
            elif frame.time_s - since_s > 2 * loop.alarm_after_s + 2 * case.cycle_s:
                yield frame.time_s, f"{name} has been {error:.3g} off its set point since {since_s:.0f} s"


def feedback_is_saturated(case: Case) -> Iterator[Finding]:
    """A whole vessel volume at the greatest rate washes out most of a culture."""
    fed_ml, pumps = 0.0, case.experiment.feed_pumps
    for span in case.spans:
        top_ml_s, status = max(span.most_ml_s.values(), default=0.0), span.first.status
        step = status and case.step_of(span.first.frame, status)
        is_flat_out = step and (step.turbidostat or step.pi) and span.least_ml_s > 0.9 * top_ml_s > 0
        if not is_flat_out or span.first.override or alarms(status):
            fed_ml = 0.0
        elif (fed_ml := fed_ml + sum(span.turned_ml(pump) for pump in pumps)) > case.start_ml:
            yield span.last.time_s, f"feedback has fed {fed_ml:.0f} mL at its greatest rate"


RULES = (
    feed_falls_short,
    dose_is_missing,
    balance_and_pumps_part,
    instrument_is_lost,
    loop_is_off,
    feedback_is_saturated,
)
