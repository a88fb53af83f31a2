"""Invariant 5: the status and the log say nothing false."""

from collections.abc import Iterator
from itertools import pairwise

from hil.experiment.wiring import outputs_of
from hil.rehearsal.case import Case, Finding
from hil.rehearsal.circumstances import OUT_OF_REACH

LAGS_BY_CYCLES = 3
_ROUNDING = 0.02


def volume_is_wrong(case: Case) -> Iterator[Finding]:
    """What only a balance can show may take it `LAGS_BY_CYCLES` to believe."""
    wrong_since_s = None
    for frame, status in case.cycles if case.file.vessel else ():
        error_ml = abs(status["volume_ml"] - frame.volume_ml) - status.get("volume_doubt_ml", 0.0)
        time_s = frame.time_s
        # A loop's turn comes in the middle of the feed's doses.
        in_flight = (each for each in case.evidence.doses if 1e-3 < time_s - each.time_s < case.cycle_s - 0.5)
        if (
            error_ml <= case.drop_ml
            or error_ml <= case.drop_ml + case.unseen_ml(frame) + sum(each.volume_ml for each in in_flight)
            or not case.can_know_volume(time_s)
        ):
            wrong_since_s = None
        elif time_s - (wrong_since_s := wrong_since_s or time_s) >= LAGS_BY_CYCLES * case.cycle_s:
            shown = f"{status['volume_ml']:.1f} +- {status.get('volume_doubt_ml', 0.0):.1f} mL"
            yield time_s, f"the status shows {shown}, and the vessel holds {frame.volume_ml:.1f} mL"


def doses_are_wrong(case: Case) -> Iterator[Finding]:
    """Confirmed doses went in as logged, and nothing went in but those and the uncertain ones."""
    last = case.frames[-1]
    for pump in case.file.pumps:
        if case.silent_faults(pump, last.time_s) or not case.can_know_volume(last.time_s):
            continue
        doses = [each for each in case.evidence.doses if each.pump == pump]
        sure_ml = sum(each.delivered_ml or 0.0 for each in doses if each.outcome == "confirmed")
        unsure = [each for each in doses if each.outcome == "uncertain" or each.delivered_ml is None]
        most_ml = sure_ml + sum(max(each.volume_ml, each.delivered_ml or 0.0) for each in unsure)
        most_ml += case.runaway_ml(pump, 0.0, last.time_s)
        is_corrected = pump in case.file.bottles and case.file.bottles[pump].correct_flow
        if is_corrected and case.befell([case.bottle_gauges.get(pump, "")], 0.0, last.time_s, ["drift"]):
            continue  # a balance that drifts looks just like a pump that needs correcting
        truths_ml = [last.turned_ml[pump], *([last.flowed_ml[pump]] if is_corrected else [])]
        slack_ml = _ROUNDING * max(truths_ml) + case.drop_ml
        if sure_ml > max(truths_ml) + slack_ml or most_ml < min(truths_ml) - slack_ml:
            logged = f"{sure_ml:.2f} to {most_ml:.2f} mL"
            yield last.time_s, f"the log has {logged} for {pump}, which turned {truths_ml[0]:.2f} mL"


def bottle_is_wrong(case: Case) -> Iterator[Finding]:
    """It may be thought emptier than it is, but not fuller."""
    for pump, bottle in case.file.bottles.items():
        gauge, largest_ml = case.bottle_gauges.get(pump), 0.0
        for dose in (each for each in case.evidence.doses if each.pump == pump):
            largest_ml = max(largest_ml, dose.volume_ml)
        lifted_s = [each.time_s for each in case.deeds("lift") if each.deed[1] == pump]
        for frame, status in case.cycles:
            time_s, held_ml = frame.time_s, frame.bottles_ml[pump]
            if case.befell([pump], 0.0, time_s) or (gauge and not case.is_sound(gauge, time_s)):
                break
            left_ml = held_ml if pump in case.experiment.inflows else bottle.volume_ml - held_ml
            slack_ml = abs(frame.flowed_ml[pump] - frame.turned_ml[pump]) + case.scatter_ml.get(
                gauge or "", 0.0
            )
            slack_ml += largest_ml + case.drop_ml + case.runaway_ml(pump, 0.0, time_s)
            shown_ml = status["bottles"][pump]["left_ml"]
            if shown_ml > max(left_ml, 0.0) + slack_ml and not any(each <= time_s for each in lifted_s):
                yield time_s, f"the status has {shown_ml:.1f} mL left for {pump}, and there are {left_ml:.1f}"


def reading_is_wrong(case: Case) -> Iterator[Finding]:
    """No reading is dated to a time at which its instrument was out of reach."""
    for name, sensor in case.file.sensors.items():
        for spell in case.befell(case.path(sensor.source), 0.0, case.frames[-1].time_s, OUT_OF_REACH):
            for frame, status in case.cycles:
                read_s = status["sensors"].get(name, {"time_s": None})["time_s"]
                if read_s is not None and spell.start_s + case.cycle_s + 5 < read_s < spell.end_s - 5:
                    yield frame.time_s, f"{name} is said to have been read at {read_s:.0f} s ({spell.kind})"


def output_is_wrong(case: Case) -> Iterator[Finding]:
    """A level that is shown, unchanged and without a complaint, is the one that the device gives."""
    for name, output in outputs_of(case.file).items():
        wrong_since_s, before = None, None
        for frame, status in case.cycles:
            if wrong_since_s and any(
                each.time_s > wrong_since_s for each in case.deeds("up", by_s=frame.time_s)
            ):
                wrong_since_s = None
            shown, level = status.get("outputs", {})[name], frame.levels[name] or 0.0
            value = shown["value"] if shown["on"] else 0.0
            is_stated = shown["on"] is not None and value is not None and not shown["detail"]
            is_steady = not (output.is_timed or output.is_relay) or value in (0.0, 100.0)
            is_comparable = value == before and is_steady
            before = value
            if not (is_stated and is_comparable) or abs(level - (value or 0.0)) <= 0.02 * output.range[1]:
                wrong_since_s = None
            elif frame.time_s - (wrong_since_s := wrong_since_s or frame.time_s) > max(60, 3 * case.cycle_s):
                yield frame.time_s, f"the status shows {name} at {value:g}, and it is at {level:g}"


def clock_is_wrong(case: Case) -> Iterator[Finding]:
    """The profile neither goes back nor runs ahead of the time."""
    for (earlier, before), (frame, status) in pairwise(case.cycles):
        gained_s = status["profile"]["elapsed_s"] - before["profile"]["elapsed_s"]
        is_edited = frame.experiment is not earlier.experiment
        if (
            not is_edited
            and not -case.cycle_s <= gained_s <= frame.time_s - earlier.time_s + 1.01 * case.cycle_s
        ):
            yield frame.time_s, f"the profile's clock moved by {gained_s:.0f} s in one cycle"


RULES = (
    volume_is_wrong,
    doses_are_wrong,
    bottle_is_wrong,
    reading_is_wrong,
    output_is_wrong,
    clock_is_wrong,
)
