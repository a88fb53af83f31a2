"""How a run begins, goes on after an outage, and ends."""

import math
from collections.abc import Mapping, Sequence

from hil.control import modes, recording, reports
from hil.control.alarms import Condition
from hil.control.cycle import ROUNDING_S, due_s
from hil.control.interlocks.supply import unstopped_conditions
from hil.control.lifecycle import Trigger, has_ended
from hil.control.state import FEED, DeviceState
from hil.control.turn import Turn, pure
from hil.text import duration

_WARMING_UP_S = 120.0


@pure
def begin(turn: Turn, first_s: float, cause: str) -> None:
    """The first cycle is due at this time."""
    state = turn.state
    _deduct_overlap(turn, first_s)
    state.timetable.origin_s, state.timetable.turns = first_s, dict.fromkeys(turn.setup.periods_s, 0)
    for loop in state.loops.values():
        loop.acted_s = first_s
    modes.change(turn, "pause" if state.paused_by_operator else "start", cause)
    reports.watch(turn)


def _deduct_overlap(turn: Turn, first_s: float) -> None:
    """A run may be back within its last cycle, whose whole dose a quick pump has given already."""
    setup, state = turn.setup, turn.state
    began_s = state.timetable.planned_until_s - setup.cycle_s
    for pump in (state.pumps[name] for name in setup.plumbing.feed):
        if (dose := pump.dose) and dose.record.time_s >= began_s and not dose.endless:
            due_ml = (dose.record.volume_ml - dose.bolus_ml) * (first_s - began_s) / setup.cycle_s
            ahead_ml = dose.counted_ml - dose.bolus_ml - due_ml
            pump.carried_ml = -ahead_ml if ahead_ml > 0 else pump.carried_ml


@pure
def come_back(turn: Turn, *, by_operator: bool) -> None:
    """A new controller takes over the state of one that has ended or died."""
    state = turn.state
    state.mode, state.cause, state.finished, state.interlock = "idle", "starting", False, None
    reports.lose_service(turn, "")
    for pump in state.pumps.values():
        if pump.dose:
            pump.dose.was_unwatched = True
    state.devices = {name: DeviceState(each.identity) for name, each in state.devices.items()}
    for sensor in state.sensors.values():
        sensor.arrival = None
    for output in state.outputs.values():
        output.source, output.error = "", ""
    if by_operator:
        state.paused_by_operator = False
        retry(turn)
        for sensor in state.sensors.values():
            if sensor.at_fault:
                sensor.at_fault, sensor.is_outdated = False, True
                sensor.watched_s = sensor.changed_s = state.timetable.planned_until_s
        state.limits.clear()


def retry(turn: Turn) -> None:
    """A pump that is held can never prove itself, so an operator's resume gives it a fresh start."""
    for bottle in turn.state.volume.bottles.values():
        if bottle.scale:
            bottle.scale.ratio = 1.0
    saturation = turn.state.profile.progress.saturation
    saturation.is_tripped, saturation.error, saturation.near_volumes = False, 0.0, 0.0
    turn.state.feed.conditions, turn.state.is_retried = (), True


@pure
def miss_cycles(turn: Turn, truth: Mapping[str, float]) -> None:
    """The feed's turn is more than half a cycle overdue. The grid is kept, and nothing is made up."""
    setup, state = turn.setup, turn.state
    table, cause = state.timetable, "cycles were missed as the PC slept or was overloaded"
    table.turns[FEED] += math.floor((turn.time_s - due_s(setup, state, FEED)) / setup.cycle_s + 0.5)
    next_s = due_s(setup, state, FEED)
    for name, period_s in setup.periods_s.items():
        since_origin_s = min(next_s, turn.time_s) - (table.origin_s or 0.0)
        table.turns[name] = max(table.turns[name], math.ceil(since_origin_s / period_s - ROUNDING_S))
    _bridge(turn, next_s, cause, truth)
    state.alarms.sound(Condition("gap", cause), turn.time_s, turn.log)


@pure
def bridge(turn: Turn, end_s: float, cause: str, truth: Mapping[str, float]) -> None:
    """No cycle ran from the last one until this time."""
    _bridge(turn, end_s, cause, truth)


def _bridge(turn: Turn, end_s: float, cause: str, truth: Mapping[str, float]) -> None:
    setup, state = turn.setup, turn.state
    table, start_s = state.timetable, state.timetable.planned_until_s
    gap_s, unwatched_s = max(0.0, end_s - start_s), max(0.0, end_s - max(start_s, state.time_s))
    table.planned_until_s += gap_s
    table.warm_until_s = end_s + max(_WARMING_UP_S, 1.5 * setup.cycle_s)
    if gap_s > ROUNDING_S and state.time_s < start_s <= turn.time_s:
        recording.record_between(turn, start_s, truth)  # lest the observers spread the last dose over the gap
    for sensor in state.sensors.values():
        sensor.skip(max(gap_s, unwatched_s), is_outage=gap_s > 2 * setup.cycle_s)
    state.limits = {key: (since_s + gap_s, value) for key, (since_s, value) in state.limits.items()}
    for loop in state.loops.values():
        loop.acted_s, loop.off_since_s = end_s, loop.off_since_s and loop.off_since_s + gap_s
    for action in state.actions:
        action.seen.clear()
    if runs_on := setup.file.timing.profile_runs_in_outage and not state.paused_by_operator:
        turn.profile.pass_time(gap_s)
    policy = "ran on" if runs_on else "waited"
    turn.log("gap", "warning", "controller", f"{cause}: a gap of {duration(gap_s)}; the profile {policy}")


@pure
def end(turn: Turn, trigger: Trigger, cause: str, *, all_off: bool = False) -> None:
    if not has_ended(turn.state.mode):
        modes.change(turn, trigger, cause, all_off=all_off)


@pure
def close(turn: Turn, stopped_s: float, truth: Mapping[str, float]) -> None:
    """The last row, with what the pumps gave until they were stopped. One that has not said so is named."""
    state = turn.state
    for pump in state.pumps.values():
        if pump.is_stopping and not pump.unstopped and (pump.is_running or not state.service_error):
            pump.unstopped = state.service_error or "it does not answer"
    state.alarms.update(unstopped_conditions(state.unsafe), turn.time_s, turn.log, among="unstopped:")
    if state.cycle >= 0 and not state.finished and stopped_s > state.time_s:
        recording.record_between(turn, stopped_s, truth)
    state.feed.requested_per_s = 0.0


@pure
def raise_alarms(turn: Turn, conditions: Sequence[Condition], among: str | None = None) -> None:
    """For what befalls the PC between cycles. With `among`, others whose keys start with that are cleared."""
    if among is not None:
        turn.state.alarms.update(conditions, turn.time_s, turn.log, among)
    for condition in conditions if among is None else ():
        turn.state.alarms.sound(condition, turn.time_s, turn.log)
