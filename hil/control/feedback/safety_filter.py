"""Lowers a demand as little as it takes to keep every plant within the declared bounds inside the limits.

The observer's enclosure, carried to the present, contains the true state. From it `Reachability` bounds all
that can happen during the coming cycle. A feed is safe if those bounds stay inside the limits throughout.
The search is a bisection, but the guarantee does not rest on it: the feed that is given has itself been
checked. One cycle of foresight is enough for a limit that stopping the feed protects, such as substrate
below or biomass above, because a sample only ever narrows the enclosure and so leaves no feed a safe choice.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from hil.control.alarms import REPEAT_AFTER_S, Log
from hil.control.feedback.reckoning import Belief, Reckoning
from hil.control.situation import Demand, Situation
from hil.experiment.feedback import SafetyFilterSection
from hil.experiment.profile.wording import limits_in_words, rate_in_words
from hil.experiment.schema import Experiment
from hil.text import volume
from observers import Interval
from observers.enclosure.reach import Reach, Reachability

_MARGIN = 0.002  # a cycle is to end this share inside a limit, since the pumps round their doses
_GRID = 8
_HALVINGS = 9
_QUIET_CYCLES = 10
_SAFE = (0.0, 0.0)


@dataclass
class _Spell:
    """A time during which the filter acts again and again. It is logged as one."""

    last_s: float
    withheld_ml: float = 0.0


class SafetyFilter:
    def __init__(self, experiment: Experiment, section: SafetyFilterSection, log: Log) -> None:
        self._experiment, self._section, self._log = experiment, section, log
        self._reachability = Reachability(experiment.require_model())
        self._cycle_s = experiment.file.timing.cycle_s
        self._spell: _Spell | None = None
        self.reckoning = Reckoning(
            experiment,
            section.observer,
            lambda estimate: {"lower": estimate["lower"], "upper": estimate["upper"]},
            lambda box, inputs, duration: _box(self._reach(box, inputs, duration)),
        )

    def apply(self, situation: Situation, demand: Demand) -> Demand:
        """Raises BlindError without an enclosure."""
        share, (breach, _) = self._greatest_safe_share(situation, demand)
        limits = limits_in_words(self._section)
        self._tell(situation, demand.total_ml, share)
        trouble = demand.trouble
        if breach:
            rate = self._in_words(situation, share * demand.total_ml)
            trouble = f"no rate is sure to keep {limits}; feeding at {rate}, which comes nearest"
        return replace(demand, feed_ml={p: share * ml for p, ml in demand.feed_ml.items()}, trouble=trouble)

    def _greatest_safe_share(self, situation: Situation, demand: Demand) -> tuple[float, tuple[float, float]]:
        """Or else the share that oversteps least, and by how much."""
        box = self.reckoning.now(situation)

        def excess(share: float) -> tuple[float, float]:
            return self._excess(situation, box, {p: share * ml for p, ml in demand.feed_ml.items()})

        tried: dict[float, tuple[float, float]] = {}
        for safe in (1 - n / _GRID for n in range(_GRID + 1)):
            tried[safe] = excess(safe)
            if tried[safe] == _SAFE or not demand.total_ml:
                break
        else:
            return min(tried.items(), key=lambda item: (item[1], item[0]))
        if safe < 1:
            for halving in range(1, _HALVINGS + 1):
                if excess(more := safe + 1 / _GRID / 2**halving) == _SAFE:
                    safe = more
            return safe, _SAFE
        return safe, tried[safe]

    def _excess(self, situation: Situation, box: Belief, feed_ml: Mapping[str, float]) -> tuple[float, float]:
        """How far the bounds pass a limit during the cycle, and pass its margin at the end."""
        experiment, start_s, end_s = self._experiment, situation.time_s, situation.time_s + self._cycle_s
        schedules = experiment.file.model.schedule.values() if experiment.file.model else ()
        changes_s = {time_s for changes in schedules for time_s, _ in changes if start_s < time_s < end_s}
        flows_ml_s = {pump: ml / self._cycle_s for pump, ml in feed_ml.items()}
        during = 0.0
        for from_s, to_s in pairwise(sorted({start_s, *changes_s, end_s})):
            inputs = self.reckoning.inputs(situation, flows_ml_s, from_s, to_s)
            reach = self._reach(box, inputs, (to_s - from_s) / experiment.seconds_per_unit)
            during, box = max(during, self._overstep(reach.throughout, 0.0)), _box(reach)
        # Bounds are padded against rounding, which must not rank feeds that are equally far out.
        return during and max(round(during, 5), 1e-5), self._overstep(reach.end, _MARGIN)

    def _overstep(self, bounds: Mapping[str, Interval], margin: float) -> float:
        past = [(bounds[symbol].upper - limit, limit) for symbol, limit in self._section.below.items()]
        past += [(limit - bounds[symbol].lower, limit) for symbol, limit in self._section.above.items()]
        return max(0.0, *(by / abs(limit) + margin if limit else by for by, limit in past))

    def _reach(self, box: Belief, inputs: Mapping[str, float], duration: float) -> Reach:
        return self._reachability.after(box["lower"], box["upper"], inputs, duration)

    def _tell(self, situation: Situation, wanted_ml: float, share: float) -> None:
        quiet_s = max(REPEAT_AFTER_S, _QUIET_CYCLES * self._cycle_s)
        if share < 1 and wanted_ml:
            if self._spell is None:
                wanted, given = (self._in_words(situation, ml) for ml in (wanted_ml, share * wanted_ml))
                message = (
                    f"lowers the rate from {wanted} to {given}, to keep {limits_in_words(self._section)}"
                )
                self._log("feedback", "warning", "safety filter", message)
            withheld_ml = self._spell.withheld_ml if self._spell else 0.0
            self._spell = _Spell(situation.time_s, withheld_ml + (1 - share) * wanted_ml)
        elif self._spell and situation.time_s - self._spell.last_s >= quiet_s:
            message = f"no longer lowers the rate; it withheld {volume(self._spell.withheld_ml)}"
            self._log("feedback", "info", "safety filter", message)
            self._spell = None

    def _in_words(self, situation: Situation, cycle_ml: float) -> str:
        return rate_in_words(self._experiment, cycle_ml / self._cycle_s / situation.volume_ml)

    def snapshot(self) -> dict[str, Any] | None:
        return dict(vars(self._spell)) if self._spell else None

    def restore(self, state: Mapping[str, Any] | None) -> None:
        self._spell = _Spell(**state) if state else None


def _box(reach: Reach) -> Belief:
    """An endless bound is left out, as JSON cannot hold it."""
    sides = zip(("lower", "upper"), reach.corners(), strict=True)
    return {side: {symbol: end for symbol, end in ends.items() if math.isfinite(end)} for side, ends in sides}
