"""Lowers a demand as little as it takes to keep every plant within the declared bounds inside the limits.

The observer's enclosure, carried to the present, contains the true state. From it `Reachability` bounds all
that can happen during the coming cycle. A feed is safe if those bounds stay inside the limits throughout.
The search is a bisection, but the guarantee does not rest on it: the feed that is given has itself been
checked. One cycle of foresight is enough for a limit that stopping the feed protects, such as substrate
below or biomass above, because a sample only ever narrows the enclosure and so leaves stopping safe.

If the enclosure is past a limit already, nothing is fed. A feed might well bring the worst bound back sooner,
but it could take a plant that is still inside the limit across it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

from hil.control.alarms import REPEAT_AFTER_S, Log
from hil.control.loops.law import FeedbackState, Spell
from hil.control.loops.predictor import Predictor
from hil.control.process import Belief, Demand, ProcessValues
from hil.experiment.feedback import SafetyFilterSection
from hil.experiment.profile.labels import limits_in_words, rate_in_words
from hil.experiment.schema import Experiment
from hil.text import volume
from observers import Interval
from observers.enclosure.reach import Reach, Reachability

_MARGIN = 0.002  # a cycle is to end this share inside a limit, since the pumps round their doses
_GRID = 8
_HALVINGS = 9
_QUIET_CYCLES = 10


class SafetyFilter:
    def __init__(self, experiment: Experiment, section: SafetyFilterSection) -> None:
        self._experiment, self._section = experiment, section
        self._reachability = Reachability(experiment.require_model())
        self._cycle_s = experiment.file.timing.cycle_s
        self.predictor = Predictor(
            experiment,
            "filter",
            section.observer,
            lambda estimate: {"lower": estimate["lower"], "upper": estimate["upper"]},
            lambda box, inputs, duration: _box(self._reach(box, inputs, duration)),
        )

    def apply(self, process: ProcessValues, demand: Demand, state: FeedbackState, log: Log) -> Demand:
        """Raises BlindError without an enclosure."""
        box = self.predictor.now(process)

        def is_safe(share: float, margin: float = _MARGIN) -> bool:
            return self._is_safe(process, box, {p: share * ml for p, ml in demand.feed_ml.items()}, margin)

        share = _greatest_share(is_safe) if demand.total_ml else 0.0
        self._tell(process, demand.total_ml, share, state, log)
        trouble = demand.trouble
        if not share and not is_safe(0.0, margin=0.0):
            trouble = f"no rate is sure to keep {limits_in_words(self._section)}, so nothing is fed"
        return replace(demand.scaled(share), trouble=trouble)

    def _is_safe(
        self, process: ProcessValues, box: Belief, feed_ml: Mapping[str, float], margin: float
    ) -> bool:
        experiment, start_s, end_s = self._experiment, process.time_s, process.time_s + self._cycle_s
        schedules = experiment.file.model.schedule.values() if experiment.file.model else ()
        changes_s = {time_s for changes in schedules for time_s, _ in changes if start_s < time_s < end_s}
        flows_ml_s = {pump: ml / self._cycle_s for pump, ml in feed_ml.items()}
        for from_s, to_s in pairwise(sorted({start_s, *changes_s, end_s})):
            inputs = self.predictor.inputs(process, flows_ml_s, from_s, to_s)
            reach = self._reach(box, inputs, (to_s - from_s) / experiment.seconds_per_unit)
            if not self._is_inside(reach.throughout, 0.0):
                return False
            box = _box(reach)
        return self._is_inside(reach.end, margin)

    def _is_inside(self, bounds: Mapping[str, Interval], margin: float) -> bool:
        room = [(limit - bounds[symbol].upper, limit) for symbol, limit in self._section.below.items()]
        room += [(bounds[symbol].lower - limit, limit) for symbol, limit in self._section.above.items()]
        return all(left >= margin * abs(limit) for left, limit in room)

    def _reach(self, box: Belief, inputs: Mapping[str, float], duration: float) -> Reach:
        return self._reachability.after(box["lower"], box["upper"], inputs, duration)

    def _tell(
        self, process: ProcessValues, wanted_ml: float, share: float, state: FeedbackState, log: Log
    ) -> None:
        quiet_s = max(REPEAT_AFTER_S, _QUIET_CYCLES * self._cycle_s)
        if share < 1 and wanted_ml:
            if state.spell is None:
                wanted, given = (self._in_words(process, ml) for ml in (wanted_ml, share * wanted_ml))
                message = (
                    f"lowers the rate from {wanted} to {given}, to keep {limits_in_words(self._section)}"
                )
                log("feedback", "warning", "safety filter", message)
            withheld_ml = state.spell.withheld_ml if state.spell else 0.0
            state.spell = Spell(process.time_s, withheld_ml + (1 - share) * wanted_ml)
        elif state.spell and process.time_s - state.spell.last_s >= quiet_s:
            message = f"no longer lowers the rate; it withheld {volume(state.spell.withheld_ml)}"
            log("feedback", "info", "safety filter", message)
            state.spell = None

    def _in_words(self, process: ProcessValues, cycle_ml: float) -> str:
        return rate_in_words(self._experiment, cycle_ml / self._cycle_s / process.volume_ml)


def _greatest_share(is_safe: Callable[[float], bool]) -> float:
    """Down a grid and then by bisection, so that it is found even if the least feeds are not safe."""
    if is_safe(1.0):
        return 1.0
    safe = next((n / _GRID for n in range(_GRID - 1, 0, -1) if is_safe(n / _GRID)), 0.0)
    for halving in range(1, _HALVINGS + 1):
        if is_safe(more := safe + 1 / _GRID / 2**halving):
            safe = more
    return safe


def _box(reach: Reach) -> Belief:
    """An endless bound is left out, as JSON cannot hold it."""
    sides = zip(("lower", "upper"), reach.corners(), strict=True)
    return {side: {symbol: end for symbol, end in ends.items() if math.isfinite(end)} for side, ends in sides}
