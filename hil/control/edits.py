"""What an edited file changes in the state of a run that goes on with it."""

from collections.abc import Iterator

from hil.control import actions
from hil.control.loops.regulator import LoopState
from hil.control.measurements import SensorState
from hil.control.setup import Setup
from hil.control.state import DeviceState, OutputState
from hil.control.turn import Turn, pure
from hil.control.volume.bottle import BottleScale
from hil.control.volume.totaliser import Totaliser
from hil.text import duration, volume


@pure
def take_on_edit(turn: Turn, before: Setup, step: int | None) -> None:
    """Forget what the edit has made untrue. The answer says where the profile goes on."""
    setup, state = turn.setup, turn.state
    old, new, was = before.file, setup.file, state.profile.progress.index
    state.actions = actions.carry_over(old.actions, state.actions, new.actions, state.time_s)
    for message in _what_is_lost(turn, before):
        turn.log("operator", "warning", "apply", message)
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
    _edit_loops(turn, before)
    _edit_outputs(turn, before)
    state.feed.settings = {}
    status, progress = turn.profile.status(), state.profile.progress
    where = f"{duration(progress.in_step_s)} into" if progress.in_step_s else "at the start of"
    turn.answer = (
        f"the run was in step {was + 1}, and goes on {where} step {status['step']}: {status['label']}"
    )
    if progress.index >= status["steps"]:
        turn.answer = "the run is past the last step of the edited profile"


def _what_is_lost(turn: Turn, before: Setup) -> Iterator[str]:
    """Nothing passes to a new name, since the same channel may now carry another liquid."""
    state, new = turn.state, turn.setup.file
    for name, pump in state.pumps.items():
        if name not in new.pumps and pump.owed_ml:
            yield f"{name} is gone from the file, so the {volume(pump.owed_ml)} that it owed is not given"
    for name, output in state.outputs.items():
        if output.manual is not None and not _is_same_output(turn, before, name):
            yield (
                f"{name} is no longer held at {before.outputs[name].spell(output.manual)}, "
                f"as the operator had set it"
            )
    for name, loop in state.loops.items():
        if (loop.is_manual or loop.operators_set_point is not None) and not _is_same_loop(turn, before, name):
            yield f"the loop {name} is no longer as the operator had set it"
    for number, (action, its) in enumerate(zip(new.actions, state.actions, strict=True), start=1):
        if (
            action not in before.file.actions
            and its.done is not None
            and not (action.every_s or action.daily)
        ):
            yield f"{action.label(number)} counts as past, and does not happen; `hil set` can do it"


def _is_same_output(turn: Turn, before: Setup, name: str) -> bool:
    old, new = before.outputs.get(name), turn.setup.outputs.get(name)
    return bool(old and new and old.unit == new.unit)


def _is_same_loop(turn: Turn, before: Setup, name: str) -> bool:
    old, new = before.loops.get(name), turn.setup.loops.get(name)
    return bool(old and new and (old.section.outputs, old.variable) == (new.section.outputs, new.variable))


def _edit_loops(turn: Turn, before: Setup) -> None:
    for name, loop in turn.setup.loops.items():
        its = turn.state.loops[name]
        if not _is_same_loop(turn, before, name):
            turn.state.loops[name] = LoopState(loop.set_point)
        elif before.loops[name].set_point != loop.set_point:
            its.set_point, its.operators_set_point = loop.set_point, None


def _edit_outputs(turn: Turn, before: Setup) -> None:
    """What the operator and the profile have set is kept, within the new range."""
    setup, state = turn.setup, turn.state
    for name, output in setup.outputs.items():
        if (old := before.outputs.get(name)) is None or old.section == output.section:
            continue
        its = state.outputs[name] if _is_same_output(turn, before, name) else OutputState()
        planned, manual = (output.clip(x) if isinstance(x, float) else x for x in (its.planned, its.manual))
        if (value := output.section.value) is not None and (value != old.section.value or planned is None):
            planned = output.value(value)
        state.outputs[name] = OutputState(planned, manual)
        if driver := setup.loop_of.get(name):
            state.loops[driver].levels.pop(name, None)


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
