"""Edits of the loops and their outputs."""

import math
from collections.abc import Iterator

from hil.control.loops.regulator import LoopState
from hil.control.setup import Setup
from hil.control.state import OutputState
from hil.control.turn import Turn


def overrides_lost(turn: Turn, before: Setup) -> Iterator[str]:
    state = turn.state
    for name, output in state.outputs.items():
        if output.manual is not None and not _is_same_output(turn, before, name):
            yield (
                f"{name} is no longer held at {before.outputs[name].spell(output.manual)}, "
                f"as the operator had set it"
            )
    for name, loop in state.loops.items():
        if (loop.is_manual or loop.operators_set_point is not None) and not _is_same_loop(turn, before, name):
            yield f"the loop {name} is no longer as the operator had set it"


def edit_loops(turn: Turn, before: Setup) -> None:
    for name, loop in turn.setup.loops.items():
        its = turn.state.loops[name]
        if not _is_same_loop(turn, before, name):
            turn.state.loops[name] = LoopState(loop.set_point)
        elif before.loops[name].set_point != loop.set_point:
            its.set_point, its.operators_set_point = loop.set_point, None


def edit_outputs(turn: Turn, before: Setup) -> None:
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


def stray_set_points(turn: Turn) -> Iterator[str]:
    """Those that an earlier step or action left, and that the edited file would not have here."""
    setup, state, profile = turn.setup, turn.state, turn.profile
    index, done = state.profile.progress.index, zip(setup.file.actions, state.actions, strict=True)
    explained = {name for action, its in done if its.done is not None for name in action.set}
    explained |= profile.step.set.keys() if profile.step else set()
    last = {name: ends[-1] for stage in profile.stages[:index] for name, ends in stage.step.set.items()}
    for name, loop in setup.loops.items():
        wanted, held = loop.set_point_of(last.get(name, loop.section.set_point)), state.loops[name].target
        if name not in explained and not math.isclose(wanted, held, rel_tol=0.01):
            yield f"{name} stays at {held:g}, where the file has {wanted:g}; `hil set DIR {name}` moves it"


def _is_same_output(turn: Turn, before: Setup, name: str) -> bool:
    old, new = before.outputs.get(name), turn.setup.outputs.get(name)
    return bool(old and new and old.unit == new.unit)


def _is_same_loop(turn: Turn, before: Setup, name: str) -> bool:
    old, new = before.loops.get(name), turn.setup.loops.get(name)
    return bool(old and new and (old.section.outputs, old.variable) == (new.section.outputs, new.variable))
