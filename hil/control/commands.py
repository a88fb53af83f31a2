"""What the controller does for each of an operator's commands.

A refusal is an InputError, and changes nothing.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from hil.control import continuity, lifecycle, modes, outputs, pumping
from hil.control.edits.equipment import way_to_level
from hil.control.turn import Turn, pure
from hil.errors import InputError, suggest
from hil.record.commands import WITHOUT_A_CONTROLLER
from hil.record.notes import check_note
from hil.text import volume
from hil.units import VOLUME


@pure
def carry_out(turn: Turn, name: str, arguments: Mapping[str, Any]) -> None:
    if name not in _COMMANDS:
        raise InputError(f'this run has no command "{name}"')
    turn.answer = _COMMANDS[name](turn, **arguments)
    if name in WITHOUT_A_CONTROLLER:  # the others make their own entries
        turn.log("operator", "warning" if "WARNING" in turn.answer else "info", name, turn.answer)


def _pause(turn: Turn, cause: str = "paused by the operator") -> str:
    turn.state.paused_by_operator = True
    if turn.state.mode != "idle":
        modes.change(turn, "pause", cause)
    return "paused: the pumps are stopped, and recording goes on"


def _resume(turn: Turn) -> str:
    state = turn.state
    lifecycle.after(state.mode, "resume")
    state.paused_by_operator = False
    continuity.retry(turn)
    if (
        (hold := state.interlock)
        and hold.action == "pause"
        and not hold.key.startswith(("flow:", "saturation"))
    ):
        modes.change(turn, "pause", hold.message)
        return f"the run goes on by itself once this is over: {hold.message}"
    modes.change(turn, "resume", "resumed by the operator")
    return "resumed: dosing goes on with the next cycle"


def _note(turn: Turn, text: str) -> str:
    turn.log("note", "info", "operator", check_note(text))
    return "noted"


def _acknowledge(turn: Turn, key: str | None = None) -> str:
    return f"acknowledged {', '.join(turn.state.alarms.acknowledge(key)) or 'nothing'}"


def _refill(turn: Turn, bottle: str, volume_ml: float | None = None) -> str:
    state, plumbing = turn.state, turn.setup.plumbing
    if volume_ml is not None and not (0 < volume_ml < math.inf):
        raise InputError("the volume should be above 0")
    if not lifecycle.has_ended(state.mode):
        for pump in state.pumps.values():
            pump.count(turn.time_s)
    # What has been pumped since the last cycle is in the operator's figure, but has yet to be entered.
    since_ml = {name: pump.total_ml - pump.entered_ml for name, pump in state.pumps.items()}
    if bottle == "vessel" and bottle not in plumbing.bottles:
        if volume_ml is None:
            raise InputError('say what the vessel holds, as in --volume "1.8 L"')
        vessel = plumbing.vessel
        if not vessel.lowest_ml / 20 <= volume_ml <= 1.5 * vessel.highest_ml:
            limits = f"{volume(vessel.lowest_ml)} to {volume(vessel.highest_ml)}"
            raise InputError(f"{volume(volume_ml)} is far outside the vessel's {limits}; check the unit")
        net_ml = sum(plumbing.signs[name] * ml for name, ml in since_ml.items())
        state.volume.set_volume(volume_ml - net_ml * (not plumbing.has_dip_tube), state.pumps)
        state.volume.told_s = turn.time_s
        return f"the vessel now holds {volume(volume_ml)}{way_to_level(turn)}"
    if bottle not in plumbing.bottles:
        raise InputError(f'there is no bottle "{bottle}"; {suggest(bottle, [*plumbing.bottles, "vessel"])}')
    now_ml = plumbing.bottles[bottle].volume_ml if volume_ml is None else volume_ml
    state.volume.bottles[bottle].refill(now_ml)
    return (
        f"the bottle of {bottle} now {'holds' if plumbing.signs[bottle] > 0 else 'has room for'} "
        f"{volume(now_ml)}"
    )


def _rewind(turn: Turn, withdrawn_ml: float, drawn_s: float = math.inf) -> str:
    turn.state.volume.withdraw(withdrawn_ml, drawn_s)
    return "the observers are taking the lab samples in"


def _set(turn: Turn, name: str | None = None, value: str | None = None, **arguments: Any) -> str:
    state = turn.state
    if name is None:
        step = turn.profile.step
        answer = turn.profile.command(**arguments)
        if arguments.get("skip") and step and step.bolus_ml:
            return answer + _cancel(turn, step.pump or turn.setup.plumbing.feed[0])
        return answer
    others = [pump for pump, role in turn.setup.experiment.roles.items() if role in ("additive", "sampler")]
    if name not in (known := [*state.loops, *state.outputs, *others]):
        raise InputError(f'there is no loop, output, additive or sampler "{name}"; {suggest(name, known)}')
    setter = _set_loop if name in state.loops else _set_output if name in state.outputs else _set_dose
    try:
        answer = setter(turn, name, None if value is None else value.strip())
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if state.mode in ("running", "paused"):
        outputs.drive(turn)
    return answer


def _cancel(turn: Turn, name: str) -> str:
    pump = turn.state.pumps[name]
    owed_ml, pump.owed_ml, pump.owed_of_ml = pump.owed_ml, 0.0, 0.0
    for dose in (pump.intent, pump.dose):
        if dose:
            dose.bolus_ml = 0.0
    return f"; the {volume(owed_ml)} that {name} still owed is not given" if owed_ml else ""


def _set_loop(turn: Turn, name: str, value: str | None) -> str:
    """No value releases it."""
    state, loop = turn.state, turn.state.loops[name]
    if value is not None and value.casefold() == "manual":
        loop.is_manual = True
        return f"the loop {name} is in manual: its outputs stay as they are, and it doses nothing"
    if value is None or value.casefold() == "auto":
        loop.is_manual, loop.operators_set_point = False, None if value is None else loop.operators_set_point
        for output in state.outputs.keys() & turn.setup.loops[name].section.outputs:
            _release_output(turn, output)
    else:
        loop.operators_set_point = turn.setup.loops[name].set_point_of(value)
    is_far = loop.set_point > 0 and not 0.5 <= loop.target / loop.set_point <= 1.5
    return (
        f"the loop {name} {'is still in manual, with' if loop.is_manual else 'holds'} "
        f"the set point {loop.target:g}"
        + f". WARNING: the file has {loop.set_point:g}; check the number and its unit"
        * is_far
    )


def _set_output(turn: Turn, name: str, value: str | None) -> str:
    output, loop = turn.setup.outputs[name], turn.setup.loop_of.get(name)
    if value is None or value.casefold() == "auto":
        _release_output(turn, name)
        if loop or turn.state.outputs[name].planned is not None:
            return f"{name} is back under {f'the loop {loop}' if loop else 'the profile and the actions'}"
        fate = "goes off" if output.is_relay else "stays as it is"
        return f"{name} is released, and {fate} until the profile or an action sets it"
    level = turn.state.outputs[name].manual = output.value(value.casefold() if value.isalpha() else value)
    held = f", once {turn.state.holds[name]} has cleared" if name in turn.state.holds else ""
    return f"{name} is set to {output.spell(level)} until it is released{held}"


def _release_output(turn: Turn, name: str) -> None:
    """Its loop starts from where the operator left it."""
    its, loop = turn.state.outputs[name], turn.setup.loop_of.get(name)
    if its.manual is not None and loop:
        turn.state.loops[loop].levels[name], turn.state.loops[loop].pid.integral = its.manual, None
    its.manual = None


def _set_dose(turn: Turn, name: str, value: str | None) -> str:
    if value is None:
        return f"{name} owes nothing now{_cancel(turn, name)}"
    volume_ml, vessel_ml = VOLUME.parse(value), turn.setup.plumbing.vessel.volume_ml
    if volume_ml > 0.1 * vessel_ml:
        raise ValueError(f"{volume(volume_ml)} is more than a tenth of the vessel; give it in parts")
    if volume_ml < pumping.least_ml(turn, name) or not volume_ml:
        raise ValueError(f"it cannot give less than {volume(pumping.least_ml(turn, name))}")
    pumping.owe(turn, name, volume_ml)
    answer = f"{name} is to pump {volume(volume_ml)}"
    answer += ", once the run is resumed" * turn.state.paused_by_operator
    if bottle := turn.state.volume.bottles.get(name):
        usable_ml = max(0.0, bottle.usable_ml(turn.setup.plumbing.bottles[name]))
        if usable_ml < turn.state.pumps[name].owed_ml:
            answer += f". WARNING: its bottle allows {volume(usable_ml)}, and the rest follows a refill"
    return answer


_COMMANDS: dict[str, Callable[..., str]] = {
    "pause": _pause,
    "resume": _resume,
    "note": _note,
    "acknowledge": _acknowledge,
    "refill": _refill,
    "rewind": _rewind,
    "set": _set,
}
