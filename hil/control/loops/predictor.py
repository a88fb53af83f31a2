"""Brings an estimate up to the present, through the inputs that were delivered since its sample."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from hil.control.loops.law import BlindError
from hil.control.process import Belief, Prediction, ProcessValues
from hil.control.throughput import Throughput, model_inputs
from hil.experiment.schema import Experiment
from hil.record.status import EstimateStatus

_REMEMBERED_CYCLES = 32  # an estimate that takes longer to arrive is of no use
_ROUNDING_S = 1e-3


class Predictor:
    """`start` turns an estimate into a belief, and `advance` carries one over a time in the model's unit."""

    def __init__(
        self,
        experiment: Experiment,
        user: str,
        observer: str,
        start: Callable[[EstimateStatus], Belief],
        advance: Callable[[Belief, Mapping[str, float], float], Belief],
    ) -> None:
        self._experiment, self._observer, self._start, self._advance = experiment, observer, start, advance
        self.name = f"{user} {observer}"

    def watch(self, prediction: Prediction, process: ProcessValues) -> None:
        """Call once in every cycle."""
        since_s = process.time_s if prediction.time_s is None else prediction.time_s
        prediction.time_s, prediction.held = process.time_s, prediction.held | dict(process.inputs)
        recent = [*prediction.recent[1 - _REMEMBERED_CYCLES :], (since_s, process.time_s, prediction.held)]
        belief, prediction.belief, prediction.recent, ahead = prediction.belief, None, recent, recent[-1:]
        estimate = process.estimates.get(self._observer)
        with suppress(Exception):  # whatever went wrong, there is then no belief until the next estimate
            if (
                estimate
                and prediction.sampled_s != (sampled_s := estimate["time_s"]) >= recent[0][0] - _ROUNDING_S
            ):
                ahead = prediction.recent = [each for each in recent if each[1] > sampled_s + _ROUNDING_S]
                prediction.sampled_s, belief = sampled_s, self._start(estimate)
            if belief is not None:
                for start_s, end_s, inputs in ahead:
                    belief = self._advance(
                        belief, inputs, (end_s - start_s) / self._experiment.seconds_per_unit
                    )
            prediction.belief = belief

    def now(self, process: ProcessValues) -> Belief:
        belief = process.predictions[self.name].belief
        if belief is None or self._observer not in process.estimates:
            raise BlindError(f"{self._observer} has no fresh estimate")
        return belief

    def inputs(
        self, process: ProcessValues, flows_ml_s: Mapping[str, float], start_s: float, end_s: float
    ) -> dict[str, float]:
        """The model's inputs between two run times to come, if the feed pumps gave these flows."""
        moved_ml = {
            pump: flows_ml_s.get(pump, 0.0) * (end_s - start_s) for pump in self._experiment.feed_pumps
        }
        throughput = Throughput(start_s, end_s, moved_ml, sum(moved_ml.values()), process.volume_ml)
        return process.predictions[self.name].held | model_inputs(
            self._experiment, throughput, process.measurements
        )
