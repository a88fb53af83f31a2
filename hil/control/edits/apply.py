"""Takes on an edited file, one part after another."""

from dataclasses import replace

from hil.control.edits import equipment, loops, profile
from hil.control.setup import Setup
from hil.control.turn import Turn, pure
from hil.text import duration


@pure
def take_on_edit(turn: Turn, before: Setup, step: int | None) -> None:
    """Forget what the edit has made untrue, and log what follows. The answer says where the run goes on."""
    state = turn.state
    was, bottles = replace(state.profile.progress), state.volume.bottles
    notes = [*profile.edit_actions(turn, before), *equipment.remove_pumps(turn, before)]
    notes += loops.overrides_lost(turn, before)
    turn.setup.fit(state)
    turn.profile.follow(before.profile, step)
    notes += [*profile.edit_step(turn, before, was), *equipment.edit_bottles(turn, before, bottles)]
    notes += equipment.edit_equipment(turn, before)
    loops.edit_loops(turn, before)
    loops.edit_outputs(turn, before)
    state.feed.settings = {}
    for note in (*notes, *loops.stray_set_points(turn)):
        turn.log("operator", "warning", "apply", note)
    status, progress = turn.profile.status(), state.profile.progress
    where = f"{duration(progress.in_step_s)} into" if progress.in_step_s else "at the start of"
    turn.answer = (
        f"the run was in step {was.index + 1}, and goes on {where} step {status['step']}: {status['label']}"
    )
    if progress.index >= status["steps"]:
        turn.answer = "the run is past the last step of the edited profile"
