"""Edits of the present step and of the actions."""

import math
from collections.abc import Iterator

from hil.control import actions, pumping
from hil.control.profile.progress import Progress
from hil.control.setup import Setup
from hil.control.turn import Turn
from hil.text import volume


def edit_step(turn: Turn, before: Setup, was: Progress) -> Iterator[str]:
    """Of a step that goes on with other settings. A bolus keeps what it has given, and any other its time."""
    state, progress = turn.state, turn.state.profile.progress
    if not progress.in_step_s or progress.index >= turn.profile.steps:
        return
    old, new = before.profile.stages[was.index], turn.profile.stages[progress.index]
    kept = (name for name in state.feed.taken_over if old.step.set.get(name) == new.step.set.get(name))
    state.feed.taken_over = tuple(kept)
    if old.step.bolus_ml and new.step.bolus_ml:
        asked_ml = old.step.bolus_ml * min(1.0, was.in_step_s / old.length_s)
        progress.in_step_s = new.length_s * min(1.0, asked_ml / new.step.bolus_ml)
        pump = state.pumps[new.bottles[0][1]]
        pump.owed_ml = max(0.0, pump.owed_ml - max(0.0, asked_ml - new.step.bolus_ml))
    elif old.feed and new.feed and new.step.exponential:
        now_s, volume_ml = progress.in_step_s, turn.volume().likeliest_ml
        was_ml, is_ml = (3600 * each.fed_ml(now_s, now_s + 1, volume_ml) for each in (old.feed, new.feed))
        if not math.isclose(was_ml, is_ml, rel_tol=0.01):
            yield f"the exponential keeps its time, so the feed jumps from {was_ml:.3g} to {is_ml:.3g} mL/h"


def edit_actions(turn: Turn, before: Setup) -> Iterator[str]:
    """A dose that is still owed is given as the edited file has it."""
    state, old, new = turn.state, before.file.actions, turn.setup.file.actions
    earlier, state.actions = state.actions, actions.carry_over(old, state.actions, new, state.time_s)
    under_way = []
    for number, (action, its) in enumerate(zip(old, earlier, strict=True), start=1):
        heir = next((a for a, s in zip(new, state.actions, strict=True) if s is its), None)
        for name, given_at_ml in its.given_at_ml.items():
            if name not in action.dose or (pump := state.pumps.get(name)) is None:
                continue
            owed_ml = min(pump.owed_ml, given_at_ml - pump.total_ml - pump.due_ml)
            change_ml = max(-owed_ml, (heir.dose.get(name, 0.0) if heir else 0.0) - action.dose[name])
            if owed_ml > 1e-6 and change_ml:
                pumping.owe(turn, name, change_ml)
                its.given_at_ml[name] += change_ml
                owes = f"now owes {volume(owed_ml + change_ml)}, and not {volume(owed_ml)}"
                yield f"for {action.label(number)}, {name} {owes}"
            under_way += [heir] * (owed_ml > 1e-6)
    for number, (action, its) in enumerate(zip(new, state.actions, strict=True), start=1):
        is_single = not (action.every_s or action.daily)
        if is_single and its.done is not None and action not in (*old, *under_way):
            yield f"{action.label(number)} counts as past, and does not happen; `hil set` can do it"
