"""An experiment's feedback laws and its safety filter, each with its fall-back. Nothing here raises."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hil.control.alarms import Log
from hil.control.feedback.law import BlindError, Law, Memory, Question
from hil.control.feedback.pi import Pi
from hil.control.feedback.reckoning import Reckoning
from hil.control.feedback.turbidostat import Continuous, TwoThresholds
from hil.control.situation import Demand, Situation
from hil.experiment.checks.profile import sample_s
from hil.experiment.profile.labels import rate_in_words
from hil.experiment.profile.stages import Stage
from hil.experiment.schema import Experiment

if TYPE_CHECKING:
    from hil.control.feedback.safety_filter import SafetyFilter

_RESPONSE_SAMPLES = 10
_PATIENT_SAMPLES = 3  # at the start of a run, while the first estimates are on their way


class Loops:
    def __init__(self, experiment: Experiment, stages: Iterable[Stage], log: Log) -> None:
        self._experiment, timing = experiment, experiment.file.timing
        self._sample_s = max(timing.estimate_every_s or 0.0, timing.cycle_s)
        self._reckonings: dict[str, Reckoning] = {}
        self._laws = {stage: self._law(stage) for stage in stages if stage.step.feedback}
        self._filter: SafetyFilter | None = None
        if section := experiment.file.safety_filter:
            from hil.control.feedback import safety_filter

            self._filter = safety_filter.SafetyFilter(experiment, section, log)
            self._reckonings[f"filter {section.observer}"] = self._filter.reckoning

    def _law(self, stage: Stage) -> Law:
        if section := stage.step.turbidostat:
            if section.between:
                low, high = section.between
                return TwoThresholds(section.variable, (high - low) / (high + low))
            usual_s = _RESPONSE_SAMPLES * sample_s(self._experiment, section.variable)
            return Continuous(section.variable, section.response_s or usual_s)
        if stage.step.pi:
            return Pi(stage.step.pi)
        from hil.control.feedback.mpc import Mpc

        assert stage.step.mpc
        mpc = Mpc(self._experiment, stage.step.mpc)
        observer = stage.step.mpc.variable.partition(".")[0]
        mpc.reckoning = self._reckonings.setdefault(f"mpc {observer}", mpc.reckoning)
        return mpc

    def watch(self, situation: Situation) -> None:
        for reckoning in self._reckonings.values():
            reckoning.watch(situation)

    def decide(
        self, stage: Stage, question: Question, memory: Memory, recent_per_s: float
    ) -> tuple[float, str]:
        """The rate, and why it is the fall-back if it is. The law then takes over afresh when it can."""
        try:
            if math.isfinite(rate_per_s := self._laws[stage].decide(question, memory)):
                return rate_per_s, ""
            raise ArithmeticError("the rate is not a number")
        except Exception as error:  # a culture is better off on its fall-back than with no controller
            memory.clear()
            chosen = stage.step.feedback.fallback_per_s if stage.step.feedback else None
            if chosen is None:
                chosen = self._experiment.file.safety.fallback_rate_per_s
            rate_per_s = question.clip(recent_per_s) if chosen == "recent" else chosen
            return rate_per_s, self._trouble(question.situation, error, "feedback falls back to", rate_per_s)

    def filter(self, situation: Situation, demand: Demand) -> Demand:
        if self._filter is None:
            return demand
        try:
            return self._filter.apply(situation, demand)
        except Exception as error:  # likewise
            file = self._experiment.file
            rate_per_s = file.safety.fallback_rate_per_s
            most_ml = rate_per_s * file.timing.cycle_s * situation.volume_ml
            share = most_ml / demand.total_ml if demand.total_ml > most_ml else 1.0
            trouble = self._trouble(situation, error, "the safety filter allows at most", rate_per_s)
            return replace(
                demand, feed_ml={p: share * ml for p, ml in demand.feed_ml.items()}, trouble=trouble
            )

    def _trouble(self, situation: Situation, error: Exception, consequence: str, rate_per_s: float) -> str:
        blind = isinstance(error, BlindError)
        if blind and situation.time_s < _PATIENT_SAMPLES * self._sample_s:
            return ""
        cause = str(error) if blind else f"the solver failed ({error})"
        return f"{cause}, so {consequence} {rate_in_words(self._experiment, rate_per_s)}"

    def snapshot(self) -> dict[str, Any]:
        reckonings = {name: reckoning.snapshot() for name, reckoning in self._reckonings.items()}
        return {"reckonings": reckonings, "filter": self._filter.snapshot() if self._filter else None}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in self._reckonings.keys() & state["reckonings"].keys():
            self._reckonings[name].restore(state["reckonings"][name])
        if self._filter:
            self._filter.restore(state["filter"])
