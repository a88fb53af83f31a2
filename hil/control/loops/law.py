"""What every feedback law is asked, and how it says that it cannot answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from hil.control.process import Prediction, ProcessValues

Memory = dict[str, Any]


@dataclass
class Spell:
    """A time during which the safety filter acts again and again. It is logged as one."""

    last_s: float
    withheld_ml: float = 0.0


@dataclass
class FeedbackState:
    """What feedback remembers from one step of the profile to the next."""

    predictions: dict[str, Prediction] = field(default_factory=dict)
    spell: Spell | None = None


class BlindError(Exception):
    """The input is stale, frozen, failed or not there yet."""


@dataclass(frozen=True)
class Question:
    """Which rate to give for the next `span_s`."""

    situation: ProcessValues
    span_s: float
    since_s: float  # from the last decision; zero after a pause or an outage
    set_point: float
    least_per_s: float
    most_per_s: float
    in_force_per_s: float  # where a law starts from, so that taking over makes no bump
    shares: Mapping[str, float]  # of the feed, by pump

    def read(self, variable: str) -> float:
        if (value := self.situation.value(variable)) is None:
            raise BlindError(f"{variable} has no fresh value")
        return value

    def clip(self, rate_per_s: float) -> float:
        return min(max(rate_per_s, self.least_per_s), self.most_per_s)


class Law(Protocol):
    def decide(self, question: Question, memory: Memory) -> float:
        """A rate in 1/s. All that a law remembers is plain data in `memory`, which is empty as it takes over.

        Raises BlindError without an input, and ArithmeticError if its solver fails.
        """
