"""When the vessel, a bottle, the disk or a user's limit is in trouble. No I/O.

Each interlock trips at one level and clears at a safer one, so that none chatters.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from hil.control.alarms import Condition
from hil.control.inventory import Inventory
from hil.control.planner import Line, doubt_ml
from hil.control.situation import Situation
from hil.experiment.safety import Action, LimitSection, SafetySection
from hil.record.journal import Journal
from hil.text import duration, volume

_CLEAR_AT = 5  # times the slack at which a volume or a bottle trips
_FORECAST_CLEARS_AT = 1.5
_USUAL_MARGIN = 0.05


def gravest(conditions: Iterable[Condition]) -> Condition | None:
    """The one whose action prevails: stop over pause over fallback. None if all only warn."""
    order = get_args(Action)
    acting = [condition for condition in conditions if condition.action != "warn"]
    return max(acting, key=lambda condition: order.index(condition.action), default=None)


def vessel_conditions(stock: Inventory, lines: Mapping[str, Line], active: set[str]) -> Iterator[Condition]:
    vessel = stock.vessel
    now = volume(stock.volume_ml if stock.gauged_ml is None else stock.gauged_ml)
    for key, slack_ml, span_ml, doubtful_ml, cure in (
        (
            "volume:high",
            stock.room_ml(doubt_ml(lines, stock.harvest_pumps)),
            vessel.highest_ml - vessel.volume_ml,
            doubt_ml(lines, stock.harvest_pumps),
            f"at its greatest volume of {volume(vessel.highest_ml)}; check the harvest line",
        ),
        (
            "volume:low",
            stock.depth_ml(doubt_ml(lines, stock.feed_pumps)),
            vessel.volume_ml - vessel.lowest_ml,
            doubt_ml(lines, stock.feed_pumps),
            f"at its least volume of {volume(vessel.lowest_ml)}; check the feed line and look for a leak",
        ),
    ):
        trip_ml = min(0.05 * span_ml, 0.005 * vessel.volume_ml)
        if slack_ml < trip_ml * (_CLEAR_AT if key in active else 1):
            doubt = (
                f", give or take {volume(doubtful_ml)} of uncertain doses" if doubtful_ml > trip_ml else ""
            )
            yield Condition(key, f"the vessel ({now}{doubt}) is {cure}", vessel.on_limit, critical=True)


def bottle_conditions(
    stock: Inventory, least_dose_ml: Mapping[str, float], active: set[str]
) -> Iterator[Condition]:
    for name, bottle in stock.bottles.items():
        end = "full" if name in stock.harvest_pumps else "empty"
        trip_ml = max(0.002 * bottle.volume_ml, least_dose_ml.get(name, 0.0))
        left_s = stock.time_left_s(name)
        if stock.usable_ml(name) < trip_ml * (_CLEAR_AT if f"bottle:{name}" in active else 1):
            message = f"the bottle of {name} is {end}; change it, and say so with `hil refill`"
            yield Condition(f"bottle:{name}", message, bottle.on_limit, critical=True)
        elif left_s is not None:
            key = f"forecast:{name}"
            if left_s < bottle.warn_before_s * (_FORECAST_CLEARS_AT if key in active else 1):
                yield Condition(key, f"the bottle of {name} will be {end} in {duration(left_s)}")


def storage_conditions(journal: Journal, safety: SafetySection, active: set[str]) -> Iterator[Condition]:
    if journal.trouble:
        yield Condition("log", journal.trouble, critical=True)
    if (free_mb := journal.free_mb) < safety.min_free_disk_mb * (1.2 if "disk" in active else 1):
        yield Condition("disk", f"the run's disk has only {free_mb:.0f} MB left; make room")


class Limits:
    """The user's own. One whose variable has no value stays as it was."""

    def __init__(self, sections: list[LimitSection]) -> None:
        variables = [section.variable for section in sections]
        self._sections = {
            f"limit:{name}" + (f":{index + 1}" if variables.count(name) > 1 else ""): sections[index]
            for index, name in enumerate(variables)
        }
        self._beyond: dict[str, tuple[float, float]] = {}  # since when, and the latest value

    @property
    def need_estimates(self) -> bool:
        return any("." in section.variable for section in self._sections.values())

    def conditions(self, situation: Situation, active: set[str]) -> Iterator[Condition]:
        for key, limit in self._sections.items():
            if (value := situation.value(limit.variable)) is not None:
                if _is_beyond(limit, value, tripped=key in active):
                    self._beyond[key] = self._beyond.get(key, (situation.time_s,))[0], value
                else:
                    self._beyond.pop(key, None)
            if key in self._beyond and situation.time_s - self._beyond[key][0] >= limit.for_s:
                sides = {"above": limit.above, "below": limit.below}
                wording = " or ".join(f"{side} {at:g}" for side, at in sides.items() if at is not None)
                message = f"{limit.variable} went {wording}, and is now {self._beyond[key][1]:.4g}"
                yield Condition(key, message, limit.action)

    def snapshot(self) -> dict[str, Any]:
        return dict(self._beyond)

    def restore(self, state: dict[str, Any]) -> None:
        self._beyond = {key: (since_s, value) for key, (since_s, value) in state.items()}


def _is_beyond(limit: LimitSection, value: float, *, tripped: bool) -> bool:
    highest = math.inf if limit.above is None else limit.above
    lowest = -math.inf if limit.below is None else limit.below

    def margin(at: float) -> float:
        if not tripped or math.isinf(at):
            return 0.0
        usual = _USUAL_MARGIN * min(abs(at), highest - lowest)
        return usual if limit.margin is None else limit.margin

    return not lowest + margin(lowest) <= value <= highest - margin(highest)
