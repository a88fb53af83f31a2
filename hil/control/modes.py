"""What follows for the pumps and outputs when a run is paused, resumed or ended."""

from hil.control import lifecycle, outputs, pumping
from hil.control.turn import Turn
from hil.record.entries import Severity
from hil.record.status import State

_SEVERITIES: dict[State, Severity] = {"faulted": "critical", "paused": "warning"}


def change(turn: Turn, trigger: lifecycle.Trigger, cause: str, *, all_off: bool = False) -> None:
    """The only way from one state to another. Feed and harvest run in none but `running`."""
    state, plumbing = turn.state, turn.setup.plumbing
    was_idle, state.mode, state.cause = state.mode == "idle", lifecycle.after(state.mode, trigger), cause
    turn.log("state", _SEVERITIES.get(state.mode, "info"), "controller", f"{state.mode}: {cause}")
    if state.mode != "running":
        state.feed.held_back = ""
        rests_all = state.paused_by_operator or lifecycle.has_ended(state.mode)
        if not (was_idle and state.mode == "paused"):  # they have just been stopped
            pumping.rest(turn, state.pumps if rests_all else plumbing.feed_and_harvest)
    outputs.drive(turn, all_off=all_off)
