"""All that a running profile remembers, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from hil.control.loops.law import FeedbackState
from hil.control.loops.saturation import Saturation


@dataclass
class Progress:
    """How far the present step has come."""

    index: int = 0
    in_step_s: float = 0.0
    start_volume_ml: float | None = None  # none until it has been announced
    fed_ml: float = 0.0
    timed_out: bool = False
    set_point: float | None = None  # the operator's
    seen: dict[str, Any] = field(default_factory=dict)  # by its condition
    memory: dict[str, Any] = field(default_factory=dict)  # of its feedback law
    recent_per_s: float | None = None  # the mean rate of late
    saturation: Saturation = field(default_factory=Saturation)

    def remember(self, rate_per_s: float, span_s: float) -> None:
        """Over the last hour or ten cycles, or all of the step while it is younger than that."""
        weight = span_s / max(min(self.in_step_s, max(3600.0, 10 * span_s)), span_s)
        before_per_s = rate_per_s if self.recent_per_s is None else self.recent_per_s
        self.recent_per_s = before_per_s + weight * (rate_per_s - before_per_s)


@dataclass
class Feeding:
    """What was asked of the pumps of late, whichever step asked it."""

    watched_s: float | None = None
    asked_s: float | None = None
    fed_ml: float = 0.0  # in the whole run, when last watched
    promised_ml: float = 0.0  # counted towards the step, but not yet delivered
    in_force_per_s: float = 0.0


@dataclass
class Override:
    """An operator's rate or flow. The profile's clock stands still for as long as it lasts."""

    per_s: float
    is_flow: bool
    left_s: float | None


@dataclass
class ProfileState:
    progress: Progress = field(default_factory=Progress)
    override: Override | None = None
    feeding: Feeding = field(default_factory=Feeding)
    feedback: FeedbackState = field(default_factory=FeedbackState)
    missed: dict[str, float | str] = field(default_factory=dict)  # settings of steps that an outage passed
    note: str = ""
