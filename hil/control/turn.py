"""How decisions stay pure: each works on its own copy of the state, and returns what is to be done."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec

from hil.bench.messages import Order
from hil.control.profile import Profile
from hil.control.setup import Setup
from hil.control.state import FEED, ControlState
from hil.control.volume.balance import Volume
from hil.record.entries import Entry, Event, EventKind, Severity, storable

_Arguments = ParamSpec("_Arguments")


class Now(NamedTuple):
    time_s: float
    utc: float


@dataclass
class Turn:
    """What came of one decision. Its `entries` go on the disk before any of its `orders` is sent."""

    setup: Setup
    state: ControlState
    time_s: float
    utc: float
    entries: list[Entry] = field(default_factory=list)
    orders: list[Order] = field(default_factory=list)
    answer: str = ""

    def log(self, kind: EventKind, severity: Severity, source: str, message: str) -> None:
        self.entries.append(Event(self.time_s, self.utc, kind, severity, source, storable(message)))

    @property
    def profile(self) -> Profile:
        return self.setup.profile.at(self.state.profile, self.log)

    def volume(self) -> Volume:
        return volume_of(self.setup, self.state)


Decision = Callable[Concatenate[Setup, ControlState, Now, _Arguments], Turn]


def pure(work: Callable[Concatenate[Turn, _Arguments], None]) -> Decision[_Arguments]:
    """Turns a function that changes a turn into one that changes nothing that it is given."""

    @wraps(work)
    def decide(
        setup: Setup, state: ControlState, now: Now, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Turn:
        turn = Turn(setup, _copy(state), *now)
        work(turn, *args, **kwargs)
        return turn

    return decide


def unverified_ml(setup: Setup, state: ControlState) -> dict[str, float]:
    """A pump is polled just before the feed's turn. One that has not answered by then may be lost."""
    since_s = state.time_s - setup.cycle_s / 2 if FEED in state.timetable.due else -math.inf
    return {
        name: pump.unverified_ml(
            since_s if state.devices[setup.device_of[name]].down_since_s is None else math.inf
        )
        for name, pump in state.pumps.items()
    }


def volume_of(setup: Setup, state: ControlState) -> Volume:
    return state.volume.volume(setup.plumbing, state.pumps, unverified_ml(setup, state))


_IMMUTABLE: set[type] = {float, int, str, bool, type(None), tuple}


def _copy(value: Any) -> Any:
    """As `deepcopy`, for the plain data of a state, and twenty times as fast."""
    kind, fixed = type(value), _IMMUTABLE
    if kind is list:
        return [item if type(item) in fixed else _copy(item) for item in value]
    if kind is not dict and (not hasattr(kind, "__dataclass_params__") or kind.__dataclass_params__.frozen):
        fixed.add(kind)
        return value
    copy = value.copy() if kind is dict else value.__dict__.copy()
    for key, item in copy.items():
        if (its := type(item)) not in fixed:
            copy[key] = {} if its is dict and not item else _copy(item)
    if kind is dict:
        return copy
    other = object.__new__(kind)
    other.__dict__ = copy
    return other
