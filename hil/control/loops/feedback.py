"""An experiment's feedback laws and its safety filter, each with its fall-back. Nothing here raises."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from hil.control.alarms import Log
from hil.control.loops.law import BlindError, FeedbackState, Law, Memory, Question
from hil.control.loops.morbidostat import Morbidostat
from hil.control.loops.pi import Pi
from hil.control.loops.predictor import Predictor
from hil.control.loops.turbidostat import Continuous, TwoThresholds
from hil.control.process import Demand, Prediction, ProcessValues
from hil.experiment.checks.profile import sample_s
from hil.experiment.profile.labels import rate_in_words
from hil.experiment.profile.stages import Stage
from hil.experiment.schema import Experiment

if TYPE_CHECKING:
    from hil.control.loops.safety_filter import SafetyFilter

_RESPONSE_SAMPLES = 10
_PATIENT_SAMPLES = 3  # at the start of a run, while the first estimates are on their way


class Feedback:
    def __init__(self, experiment: Experiment, stages: Iterable[Stage]) -> None:
        self._experiment, timing = experiment, experiment.file.timing
        self._sample_s = max(timing.estimate_every_s or 0.0, timing.cycle_s)
        self._predictors: dict[str, Predictor] = {}
        self._laws = {stage: self._law(stage) for stage in stages if stage.step.feedback}
        self._filter: SafetyFilter | None = None
        if section := experiment.file.safety_filter:
            from hil.control.loops import safety_filter

            self._filter = safety_filter.SafetyFilter(experiment, section)
            self._predictors[self._filter.predictor.name] = self._filter.predictor

    def _law(self, stage: Stage) -> Law:
        if section := stage.step.turbidostat:
            if section.between:
                low, high = section.between
                return TwoThresholds(section.variable, (high - low) / (high + low))
            usual_s = _RESPONSE_SAMPLES * sample_s(self._experiment, section.variable)
            return Continuous(section.variable, section.response_s or usual_s)
        if stage.step.morbidostat:
            return Morbidostat(stage.step.morbidostat)
        if stage.step.pi:
            return Pi(stage.step.pi)
        from hil.control.loops.mpc import Mpc

        assert stage.step.mpc
        mpc = Mpc(self._experiment, stage.step.mpc)
        self._predictors.setdefault(mpc.predictor.name, mpc.predictor)
        return mpc

    def watch(self, process: ProcessValues, state: FeedbackState) -> None:
        for name, predictor in self._predictors.items():
            predictor.watch(state.predictions.setdefault(name, Prediction()), process)

    def decide(
        self, stage: Stage, question: Question, memory: Memory, recent_per_s: float
    ) -> tuple[float, str]:
        """The rate, and why it is the fall-back if it is. The law then takes over afresh when it can.

        Just after a resume its input is only late, so it keeps its rate and its memory.
        """
        try:
            if math.isfinite(rate_per_s := self._laws[stage].decide(question, memory)):
                return rate_per_s, ""
            raise ArithmeticError("the rate is not a number")
        except Exception as error:  # a culture is better off on its fall-back than with no controller
            if isinstance(error, BlindError) and memory and question.situation.is_warming_up:
                return question.clip(question.in_force_per_s), ""
            memory.clear()
            chosen = stage.step.feedback.fallback_per_s if stage.step.feedback else None
            if chosen is None:
                chosen = self._experiment.file.safety.fallback_rate_per_s
            rate_per_s = question.clip(recent_per_s) if chosen == "recent" else chosen
            return rate_per_s, self._trouble(question.situation, error, "feedback falls back to", rate_per_s)

    def filter(self, process: ProcessValues, demand: Demand, state: FeedbackState, log: Log) -> Demand:
        if self._filter is None:
            return demand
        try:
            return self._filter.apply(process, demand, state, log)
        except Exception as error:  # likewise
            file = self._experiment.file
            rate_per_s = file.safety.fallback_rate_per_s
            most_ml = rate_per_s * file.timing.cycle_s * process.volume_ml
            share = most_ml / demand.total_ml if demand.total_ml > most_ml else 1.0
            trouble = self._trouble(process, error, "the safety filter allows at most", rate_per_s)
            return replace(demand.scaled(share), trouble=trouble)

    def _trouble(self, process: ProcessValues, error: Exception, consequence: str, rate_per_s: float) -> str:
        blind = isinstance(error, BlindError)
        if blind and process.time_s < _PATIENT_SAMPLES * self._sample_s:
            return ""
        cause = str(error) if blind else f"the solver failed ({error})"
        return f"{cause}, so {consequence} {rate_in_words(self._experiment, rate_per_s)}"
