"""When each action beside the feed is due. None is ever made up more than once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from itertools import compress
from typing import Any

from hil.control.process import ProcessValues
from hil.control.profile.endings import is_met
from hil.experiment.loops import ActionSection

_ROUNDING_S = 1e-3
_DOSE_KEEPS_S = 3600.0


@dataclass
class ActionState:
    done: float | None = None  # its last occasion, as a run time or, for a daily one, as UTC
    seen: dict[str, Any] = field(default_factory=dict)  # by its condition
    given_at_ml: dict[str, float] = field(default_factory=dict)  # each pump's total once its last dose is in


@dataclass(frozen=True)
class Due:
    """`ago_s` is how long it has been due.

    A daily dose that is long overdue is left out, but a setting never.
    """

    number: int
    action: ActionSection
    ago_s: float
    doses: bool


def due_actions(
    actions: Sequence[ActionSection],
    states: Sequence[ActionState],
    values: ProcessValues,
    utc: float,
    zone: tzinfo | None,
    cycle_s: float,
) -> list[Due]:
    """Oldest first, so that a lamp ends up as the clock says. They are noted as done."""
    due = []
    for number, (action, state) in enumerate(zip(actions, states, strict=True), start=1):
        now, doses = utc if action.daily else values.time_s, True
        if action.daily:
            occasion: float | None = _last_daily_utc(action, utc, zone)
            keeps_s = cycle_s + (0.0 if state.done is None else _DOSE_KEEPS_S)
            doses = utc - (occasion or 0.0) < keeps_s
        elif action.when:
            is_open = state.done is None and now >= action.when.after_s - _ROUNDING_S
            occasion = now if is_open and is_met(action.when, values, state.seen) else None
        else:
            occasion = last_occasion_s(action, now)
        if occasion is not None and (state.done is None or occasion > state.done):
            state.done = occasion
            due.append(Due(number, action, now - occasion, doses))
    return sorted(due, key=lambda each: -each.ago_s)


def last_occasion_s(action: ActionSection, time_s: float) -> float | None:
    first_s = action.every_s if action.at_s is None else action.at_s
    if first_s is None or time_s < first_s - _ROUNDING_S:
        return None
    every_s = action.every_s
    return first_s + (every_s * math.floor((time_s - first_s + _ROUNDING_S) / every_s) if every_s else 0.0)


def _last_daily_utc(action: ActionSection, utc: float, zone: tzinfo | None) -> float:
    """A time that daylight saving repeats counts the first time, and one that it skips an hour later."""
    assert action.daily is not None
    today = datetime.fromtimestamp(utc, zone).date()
    occasions = (
        datetime.combine(today - timedelta(days), action.daily, zone).timestamp() for days in (0, 1, 2)
    )
    return next(occasion for occasion in occasions if occasion <= utc + _ROUNDING_S)


def carry_over(
    before: Sequence[ActionSection],
    states: Sequence[ActionState],
    after: Sequence[ActionSection],
    time_s: float,
) -> list[ActionState]:
    """For an edited file. Nothing is done again, and a new dose is not given for a time that is past."""
    left, carried = list(zip(before, states, strict=True)), []
    for action in after:
        trigger = (action.at_s, action.every_s, action.daily, action.when)
        alike = [pair for pair in left if pair[0] == action]
        alike += [
            (a, s) for a, s in left if a not in after and (a.at_s, a.every_s, a.daily, a.when) == trigger
        ]
        alike += [
            (a, s)
            for a, s in left
            if a not in after and a.when and action.when and a.dose.keys() == action.dose.keys()
        ]
        if alike:
            left.remove(alike[0])
        is_same = bool(alike) and (alike[0][0].set == action.set or bool(action.dose or action.when))
        carried.append(
            alike[0][1] if is_same else ActionState(last_occasion_s(action, time_s) if action.dose else None)
        )
    pairs = list(zip(after, carried, strict=True))
    is_past = [state.done is None and last_occasion_s(action, time_s) is not None for action, state in pairs]
    again = {name for action in compress(after, is_past) for name in action.set}
    for action, state in pairs:  # a setting that is made again must not undo those that came after it
        if again & action.set.keys() and not (action.dose or action.when):
            state.done = None
    return carried
