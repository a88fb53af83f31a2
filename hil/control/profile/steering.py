"""The present step of a profile, and what an operator has changed about it."""

import math
from collections.abc import Sequence

from hil.control.profile.progress import Override, ProfileState, Progress
from hil.errors import InputError
from hil.experiment.checks.profile import set_point_mistake
from hil.experiment.profile.consumption import override_warning
from hil.experiment.profile.labels import paces_in_words, rate_in_words, visit_in_words
from hil.experiment.profile.schedule import Leg
from hil.experiment.profile.stages import Stage
from hil.experiment.schema import Experiment
from hil.experiment.steps import FASTEST_PER_S, Pace
from hil.text import duration

_ROUNDING_S = 1e-6
_HARMLESS_VOLUMES = 0.5


class Steering:
    def __init__(self, experiment: Experiment, legs: Sequence[Leg], state: ProfileState) -> None:
        self._experiment, self._legs, self._state = experiment, legs, state

    @property
    def progress(self) -> Progress:
        return self._state.progress

    @property
    def override(self) -> Override | None:
        return self._state.override

    @property
    def stage(self) -> Stage | None:
        """None once the profile is over."""
        return self._legs[self.progress.index].stage if self.progress.index < len(self._legs) else None

    def move_on(self) -> None:
        self._state.progress = Progress(self.progress.index + 1)

    def leave_early(self) -> str:
        """Move on, and give a warning for each setting that is left unfinished and is not made anew."""
        settings, has_begun = self.stage.step.set if self.stage else {}, self.progress.in_step_s > 0
        self.move_on()
        fate = "stays where its ramp had got to" if has_begun else "is not set by it"
        return "".join(
            f"; WARNING: {name} {fate}"
            for name, ends in settings.items()
            if (ends[1:] or not has_begun) and not (self.stage and name in self.stage.step.set)
        )

    def label(self, index: int) -> str:
        return visit_in_words(self._experiment, self._legs[index].visit) if index < len(self._legs) else ""

    def set_points(self) -> dict[str, float]:
        """Under feedback, the set point by the symbol that it is for."""
        step = self.stage.step if self.stage else None
        if step is None or step.feedback is None or step.set_point is None:
            return {}
        symbol = step.feedback.variable.split(".")[:2][-1]
        return {symbol: step.set_point if self.progress.set_point is None else self.progress.set_point}

    def spend_override(self, span_s: float) -> float:
        """How much of the span the override takes. It ends when its time is used up."""
        if self.override is None or self.override.left_s is None:
            return span_s if self.override else 0.0
        part_s = min(span_s, self.override.left_s)
        self.override.left_s -= part_s
        if self.override.left_s <= _ROUNDING_S:
            self._state.override = None
        return part_s

    def override_in_words(self) -> str:
        if override := self.override:
            return paces_in_words(self._experiment, Pace(override.per_s, override.is_flow))
        return "" if self.progress.set_point is None else f"set point {self.progress.set_point:g}"

    def command(
        self,
        *,
        rate_per_s: float | None = None,
        flow_ml_s: float | None = None,
        for_s: float | None = None,
        set_point: float | None = None,
        skip: bool = False,
        release: bool = False,
    ) -> str:
        """Carry out `hil set`, and say what was done. A refusal is an InputError, and changes nothing."""
        numbers = [number for number in (rate_per_s, flow_ml_s, set_point) if number is not None]
        if len(numbers) + bool(skip) + bool(release) != 1:
            raise InputError("give one of a rate, a set point, skip and release")
        if not all(
            type(number) in (int, float) and math.isfinite(number) for number in [*numbers, for_s or 0]
        ):
            raise InputError("a rate, a set point and a duration must each be a finite number")
        if for_s is not None and (for_s <= 0 or (rate_per_s is None and flow_ml_s is None)):
            raise InputError("a duration goes with a rate, and must be above zero")
        if (stage := self.stage) is None:
            raise InputError("the profile is finished")
        if set_point is not None:
            return self._move_set_point(stage, set_point)
        if numbers:
            return self._take_over(Override(numbers[0], flow_ml_s is not None, for_s))
        return self._skip() if skip else self._release()

    def _take_over(self, override: Override) -> str:
        most_per_s = self._experiment.file.safety.max_rate_per_s
        if not 0 <= override.per_s <= FASTEST_PER_S:
            raise InputError("that rate is negative, or more than any pump gives")
        if override.per_s and not self._experiment.feed_pumps:
            raise InputError("this run has no feed pump")
        if most_per_s is not None and not override.is_flow and override.per_s > most_per_s * (1 + 1e-9):
            raise InputError(f"that is above safety.max_rate, {rate_in_words(self._experiment, most_per_s)}")
        self._state.override = override
        length = f"for {duration(override.left_s)}" if override.left_s else "until it is released"
        return (
            f"the feed is set to {self.override_in_words()} {length}; step {self.progress.index + 1} waits"
            + self._warning(override)
        )

    def _warning(self, override: Override) -> str:
        """A rate in the wrong unit of time is 24 or 60 times too high."""
        vessel, stage = self._experiment.file.vessel, self.stage
        if vessel is None or stage is None:
            return ""
        rate_per_s = override.per_s / (vessel.volume_ml if override.is_flow else 1.0)
        harmless = _HARMLESS_VOLUMES / (1 if stage.harvest else 10)
        if not rate_per_s or rate_per_s * (override.left_s or math.inf) < harmless:
            return ""
        warning = override_warning(self._experiment, self._legs, self.progress.index, rate_per_s)
        return f". WARNING: {warning}" if warning else ""

    def _move_set_point(self, stage: Stage, set_point: float) -> str:
        number = self.progress.index + 1
        if stage.step.feedback is None:
            raise InputError(f"step {number} ({self.label(number - 1)}) has no set point; set a rate instead")
        if mistake := set_point_mistake(self._experiment, stage.step.feedback, set_point):
            raise InputError(f"the set point {set_point:g} {mistake}")
        (before,) = self.set_points().values()
        again = ", and feedback takes over again" if self.override else ""
        self.progress.set_point, self._state.override = set_point, None
        variable = stage.step.feedback.variable
        is_far = before > 0 and not 0.2 <= set_point / before <= 5
        warning = ". WARNING: that is a long way; check the number and its unit" * is_far
        moves = f"moves from {before:g} to {set_point:g}"
        return f"the set point of {variable} {moves} for step {number}{again}{warning}"

    def _skip(self) -> str:
        number = self.progress.index + 1
        if number == len(self._legs):
            raise InputError(f"step {number} is the last; to end the run, use `hil stop`")
        left = self.leave_early()
        held = f"; the feed stays at {self.override_in_words()} until it is released" if self.override else ""
        return f"step {number} is skipped; next is {self.label(number)}{held}{left}"

    def _release(self) -> str:
        if not self.override_in_words():
            raise InputError("nothing is overridden; the run is following its profile")
        self.progress.set_point = self._state.override = None
        return f"back to the profile, at step {self.progress.index + 1}: {self.label(self.progress.index)}"
