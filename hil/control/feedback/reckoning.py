"""Brings an estimate up to the present, through the inputs that were delivered since its sample."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from hil.control.feedback.law import BlindError
from hil.control.inputs import Stretch, model_inputs
from hil.control.situation import Situation
from hil.experiment.schema import Experiment
from hil.record.status import EstimateStatus

Belief = dict[str, dict[str, float]]

_REMEMBERED_CYCLES = 32  # an estimate that takes longer to arrive is of no use
_ROUNDING_S = 1e-3


class Reckoning:
    """`start` turns an estimate into a belief, and `advance` carries one over a time in the model's unit."""

    def __init__(
        self,
        experiment: Experiment,
        observer: str,
        start: Callable[[EstimateStatus], Belief],
        advance: Callable[[Belief, Mapping[str, float], float], Belief],
    ) -> None:
        self._experiment, self._observer, self._start, self._advance = experiment, observer, start, advance
        self._belief: Belief | None = None
        self._held: dict[str, float] = {}
        self._recent: list[tuple[float, float, dict[str, float]]] = []
        self._time_s: float | None = None
        self.sampled_s: float | None = None

    def watch(self, situation: Situation) -> None:
        """Call once in every cycle."""
        since_s = situation.time_s if self._time_s is None else self._time_s
        self._time_s, self._held = situation.time_s, self._held | dict(situation.inputs)
        self._recent = [*self._recent[1 - _REMEMBERED_CYCLES :], (since_s, situation.time_s, self._held)]
        belief, self._belief, ahead = self._belief, None, self._recent[-1:]
        estimate = situation.estimates.get(self._observer)
        with suppress(Exception):  # whatever went wrong, there is then no belief until the next estimate
            if estimate and self._is_new(sampled_s := estimate["time_s"]):
                ahead = self._recent = [each for each in self._recent if each[1] > sampled_s + _ROUNDING_S]
                self.sampled_s, belief = sampled_s, self._start(estimate)
            if belief is not None:
                for start_s, end_s, inputs in ahead:
                    belief = self._advance(
                        belief, inputs, (end_s - start_s) / self._experiment.seconds_per_unit
                    )
            self._belief = belief

    def _is_new(self, sampled_s: float) -> bool:
        return sampled_s != self.sampled_s and sampled_s >= self._recent[0][0] - _ROUNDING_S

    def now(self, situation: Situation) -> Belief:
        if self._belief is None or self._observer not in situation.estimates:
            raise BlindError(f"{self._observer} has no fresh estimate")
        return self._belief

    def inputs(
        self, situation: Situation, flows_ml_s: Mapping[str, float], start_s: float, end_s: float
    ) -> dict[str, float]:
        """The model's inputs between two run times to come, if the feed pumps gave these flows."""
        moved_ml = {
            pump: flows_ml_s.get(pump, 0.0) * (end_s - start_s) for pump in self._experiment.feed_pumps
        }
        stretch = Stretch(start_s, end_s, moved_ml, sum(moved_ml.values()), situation.volume_ml)
        return self._held | model_inputs(self._experiment, stretch, situation.measurements)

    def snapshot(self) -> dict[str, Any]:
        return {
            "belief": self._belief,
            "held": self._held,
            "recent": [list(each) for each in self._recent],
            "time_s": self._time_s,
            "sampled_s": self.sampled_s,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._belief, self._held = state["belief"], state["held"]
        self._recent = [tuple(each) for each in state["recent"]]
        self._time_s, self.sampled_s = state["time_s"], state["sampled_s"]
