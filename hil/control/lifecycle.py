"""The states of a run, and every way from one to another."""

from typing import Literal

from hil.errors import InputError
from hil.record.status import State

Trigger = Literal["start", "pause", "resume", "stop", "fault"]

# A controller begins idle, also when it resumes a run, and ends once it is stopped or faulted.
TRANSITIONS: dict[tuple[State, Trigger], State] = {
    ("idle", "start"): "running",
    ("idle", "pause"): "paused",
    ("idle", "stop"): "stopped",
    ("idle", "fault"): "faulted",
    ("running", "pause"): "paused",
    ("running", "stop"): "stopped",
    ("running", "fault"): "faulted",
    ("paused", "pause"): "paused",
    ("paused", "resume"): "running",
    ("paused", "stop"): "stopped",
    ("paused", "fault"): "faulted",
}


def after(state: State, trigger: Trigger) -> State:
    if (state, trigger) not in TRANSITIONS:
        raise InputError(f"the run is {state}, so it cannot {trigger}")
    return TRANSITIONS[state, trigger]


def has_ended(state: State) -> bool:
    return state in ("stopped", "faulted")
