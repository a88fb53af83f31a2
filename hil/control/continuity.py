"""How a run begins, goes on after an outage or an edit, and ends."""

import math
from collections.abc import Mapping, Sequence

from hil.control import actions, modes, recording, reports
from hil.control.alarms import Condition
from hil.control.cycle import ROUNDING_S, due_s
from hil.control.interlocks.supply import unstopped_conditions
from hil.control.lifecycle import Trigger, has_ended
from hil.control.loops.regulator import LoopState
from hil.control.measurements import SensorState
from hil.control.setup import Setup
from hil.control.state import FEED, DeviceState, OutputState
from hil.control.turn import Turn, pure
from hil.control.volume.bottle import BottleScale
from hil.control.volume.totaliser import Totaliser
from hil.text import duration

_WARMING_UP_S = 120.0


@pure
def begin(turn: Turn, first_s: float, cause: str) -> None:
    """The first cycle is due at this time."""
    state = turn.state
    state.timetable.origin_s, state.timetable.turns = first_s, dict.fromkeys(turn.setup.periods_s, 0)
    for loop in state.loops.values():
        loop.acted_s = first_s
    modes.change(turn, "pause" if state.paused_by_operator else "start", cause)
    reports.watch(turn)


@pure
def come_back(turn: Turn, *, by_operator: bool) -> None:
    """A new controller takes over the state of one that has ended or died."""
    state = turn.state
    state.mode, state.cause, state.finished, state.interlock = "idle", "starting", False, None
    reports.lose_service(turn, "")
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
    saturation.is_tripped, saturation.error = False, 0.0
    turn.state.feed.conditions = ()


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
def take_on_edit(turn: Turn, before: Setup, step: int | None) -> None:
    """Forget what the edit has made untrue. The answer says where the profile goes on."""
    setup, state = turn.setup, turn.state
    old, new, was = before.file, setup.file, state.profile.progress.index
    state.actions = actions.carry_over(old.actions, state.actions, new.actions, state.time_s)
    setup.fit(state)
    turn.profile.follow(before.profile, step)
    for name in state.devices:
        state.devices[name] = DeviceState()  # another may have taken its place
    remade = {
        name for name, sensor in new.sensors.items() if _reads_otherwise(before, setup, name, sensor.source)
    }
    for name in remade & state.sensors.keys():
        state.sensors[name] = SensorState(watched_s=state.timetable.planned_until_s)
    for name, pump in state.pumps.items():
        _edit_pump(turn, before, name, pump, remade)
    if old.vessel and new.vessel:
        if (old.vessel.sensor, old.vessel.tare) != (
            new.vessel.sensor,
            new.vessel.tare,
        ) or new.vessel.sensor in remade:
            state.volume.set_volume(turn.volume().likeliest_ml, {})
        if old.vessel.volume_ml != new.vessel.volume_ml and state.volume.level_ml is not None:
            state.volume.level_ml = new.vessel.volume_ml
    elif new.vessel:
        state.volume.pumped_ml = state.volume.level_ml = new.vessel.volume_ml
    for name, loop in new.loops.items():
        if (earlier := old.loops.get(name)) and (earlier.outputs, earlier.variable) != (
            loop.outputs,
            loop.variable,
        ):
            state.loops[name] = LoopState(loop.set_point)
        elif earlier and earlier.set_point != loop.set_point:
            state.loops[name].set_point, state.loops[name].operators_set_point = loop.set_point, None
    for name, output in setup.outputs.items():
        if name in old.outputs and old.outputs[name] != output.section:
            least, most = output.range
            kept = state.outputs[name].planned
            kept = min(max(kept, least), most) if isinstance(kept, float) else kept
            is_new = output.section.value is not None and output.section.value != old.outputs[name].value
            state.outputs[name] = OutputState(output.value(output.section.value or 0.0) if is_new else kept)
            if driver := setup.loop_of.get(name):
                state.loops[driver].levels.pop(name, None)
    state.feed.settings = {}
    status, progress = turn.profile.status(), state.profile.progress
    where = f"{duration(progress.in_step_s)} into" if progress.in_step_s else "at the start of"
    turn.answer = (
        f"the run was in step {was + 1}, and goes on {where} step {status['step']}: {status['label']}"
    )
    if progress.index >= status["steps"]:
        turn.answer = "the run is past the last step of the edited profile"


def _reads_otherwise(before: Setup, after: Setup, name: str, source: str | None) -> bool:
    old, new = before.file.sensors.get(name), after.file.sensors[name]
    if old is None or (old.source, old.calibration, old.unit) != (new.source, new.calibration, new.unit):
        return True
    device = after.sources[name][0] if source else ""
    return before.file.devices.get(device) != after.file.devices.get(device)


def _edit_pump(turn: Turn, before: Setup, name: str, pump: Totaliser, remade: set[str]) -> None:
    old, new, device = before.file, turn.setup.file, turn.setup.device_of[name]
    if name not in old.pumps:
        return
    is_same_pump = (old.pumps[name].source, old.pumps[name].factor) == (
        new.pumps[name].source,
        new.pumps[name].factor,
    )
    is_same_pump &= old.devices.get(device) == new.devices[device]
    was, now = old.bottles.get(name), new.bottles.get(name)
    is_same_scale = (
        was is not None and now is not None and was.sensor == now.sensor and now.sensor not in remade
    )
    if pump.correction != 1.0 and not (is_same_pump and is_same_scale and now and now.correct_flow):
        turn.log(
            "device",
            "info",
            name,
            f"{name} counts as calibrated again, and no longer as {pump.correction:.0%}",
        )
        pump.correction = 1.0
    pump.range = pump.range if is_same_pump else None
    bottle = turn.state.volume.bottles.get(name)
    if bottle and bottle.scale and not (is_same_pump and is_same_scale):
        bottle.scale = BottleScale(disputed_ml=bottle.scale.disputed_ml + bottle.scale.unsettled_ml)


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
