"""Holds a density y by dilution, continuously or between two thresholds.

Since (ln y)' = mu - D for any organism, both forms work on ln y and need no tuning.
"""

import math
from dataclasses import dataclass
from statistics import median

from hil.control.loops.law import Memory, Question
from hil.control.loops.pi import pi_rate

_FAINTEST = 1e-3  # of the set point; a blanked probe in clear medium reads zero or less


def _recent(question: Question, memory: Memory, variable: str) -> list[float]:
    """The logarithms of the last three readings, so that one bubble can be outvoted."""
    reading = math.log(max(question.read(variable), _FAINTEST * question.set_point))
    earlier = memory.get("recent", []) if question.since_s else []
    memory["recent"] = recent = [*earlier[-2:], reading]
    return recent


@dataclass(frozen=True)
class Continuous:
    """PI, critically damped. A jump of m in the growth rate moves y by at most m `response_s` / e."""

    variable: str
    response_s: float

    def decide(self, question: Question, memory: Memory) -> float:
        recent = _recent(question, memory, self.variable)
        gain_per_s, integral_s = 2 / self.response_s, 2 * self.response_s
        if len(recent) < 3:
            return question.clip(memory.get("unclipped", question.in_force_per_s))
        return pi_rate(question, memory, median(recent), math.log(question.set_point), gain_per_s, integral_s)


@dataclass(frozen=True)
class TwoThresholds:
    """The thresholds lie `spread` of the set point to either side of it, and move with it."""

    variable: str
    spread: float

    def decide(self, question: Question, memory: Memory) -> float:
        recent = _recent(question, memory, self.variable)
        low, high = (math.log(question.set_point * (1 + side * self.spread)) for side in (-1, 1))
        if not memory.get("diluting") and (len(recent) < 2 or min(recent[-2:]) < high):
            return question.least_per_s
        # The last dose is only as large as it takes to land on the lower threshold.
        needed_per_s = (min(recent[-2:]) - low) / question.span_s
        memory["diluting"] = needed_per_s > question.most_per_s
        if not memory["diluting"]:
            memory["recent"] = []  # these were read before that dose, and must not start another
        return question.clip(needed_per_s)
