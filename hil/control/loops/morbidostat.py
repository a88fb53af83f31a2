"""Toprak's rule (Nature Genetics 44, 101; 2012): in each round, one fixed volume of medium or of drug.

The drug is chosen if the density is at or above the threshold and has not fallen since the round before. So
its concentration rises until growth just balances dilution, and follows the culture's resistance from there.
"""

from dataclasses import dataclass
from statistics import median

from hil.control.loops.law import Memory, Question
from hil.experiment.feedback import MorbidostatSection


@dataclass(frozen=True)
class Morbidostat:
    """It leaves the pump that is to give the feed in `memory["pump"]`, or None for plain medium."""

    section: MorbidostatSection

    def decide(self, question: Question, memory: Memory) -> float:
        section, volume_ml = self.section, question.situation.volume_ml
        recent = memory["recent"] = [*memory.get("recent", [])[-2:], question.read(section.variable)]
        if (waited_s := memory.get("waited_s", 0.0)) >= section.every_s - 1e-3:
            density, waited_s = median(recent), max(0.0, waited_s - section.every_s)
            is_thriving = density >= max(question.set_point, memory.get("density", density))
            memory["pump"], memory["density"] = section.drug if is_thriving else None, density
            memory["left_ml"] = section.dose_ml if density >= section.dilute_above else 0.0
        memory["waited_s"] = waited_s + question.span_s
        rate_per_s = question.clip(memory.get("left_ml", 0.0) / volume_ml / question.span_s)
        memory["left_ml"] = max(0.0, memory.get("left_ml", 0.0) - rate_per_s * volume_ml * question.span_s)
        return rate_per_s
