"""Where the run is in its profile, and the volume that the profile asks for next."""

import math
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from typing import Any

from hil.control.alarms import Log
from hil.control.feedback.law import Question
from hil.control.feedback.loops import Loops
from hil.control.profile import endings
from hil.control.profile.progress import Feeding, Override, Progress, identity
from hil.control.profile.steering import Steering
from hil.control.situation import Demand, Situation
from hil.experiment.profile.labels import condition_in_words, rate_in_words
from hil.experiment.profile.schedule import lay_out, outline, top_rate_per_s
from hil.experiment.profile.stages import Feed, Stage
from hil.experiment.profile.waves import Lines
from hil.experiment.schema import Experiment
from hil.record.entries import Severity
from hil.record.status import ProfileStatus
from hil.text import duration

_ROUNDING_S = 1e-6
_ROUNDING_ML = 1e-9


@dataclass(frozen=True)
class _Part:
    """What one step asks for within a cycle."""

    stage: Stage
    span_s: float
    demand: Demand


class Profile:
    """Its clock moves only by the spans that it is asked about, so a pause simply holds it."""

    def __init__(self, experiment: Experiment, log: Log) -> None:
        self._experiment, self._log, self._cycle_s = experiment, log, experiment.file.timing.cycle_s
        self._legs = lay_out(experiment)
        self._identities = {
            stage: identity(stage.step) for stage in dict.fromkeys(x.stage for x in self._legs)
        }
        self._loops = Loops(experiment, self._identities, log)
        self._at = Steering(experiment, self._legs)
        self._feeding = Feeding()
        self._note = ""
        steps = [stage.step for stage in self._identities]
        variables = [step.feedback.variable for step in steps if step.feedback]
        variables += [name for step in steps if step.until for name in step.until.variables]
        self.needs_estimates = bool(experiment.file.safety_filter) or any("." in name for name in variables)

    def watch(self, situation: Situation) -> None:
        """Take note of a cycle. One in which nothing is demanded must be shown here."""
        feeding, progress = self._feeding, self._at.progress
        if situation.time_s == feeding.watched_s:
            return
        unforeseen_ml = situation.fed_ml - feeding.fed_ml - feeding.promised_ml
        progress.fed_ml = max(0.0, progress.fed_ml + unforeseen_ml)
        feeding.watched_s, feeding.fed_ml, feeding.promised_ml = situation.time_s, situation.fed_ml, 0.0
        self._loops.watch(situation)

    def demand(self, situation: Situation, span_s: float) -> Demand | None:
        """The exact integral over the coming span, or None once the profile is over."""
        self.watch(situation)
        situation = replace(situation, volume_ml=max(situation.volume_ml, _ROUNDING_ML))
        since_s = self._time_since_asked(situation)
        parts = self._follow_override(situation, span_s)
        if self._at.override is None:
            self._check_condition(situation)
            parts += self._follow(situation, span_s - sum(part.span_s for part in parts), since_s)
        if not parts:
            return None
        wanted = _join(parts)
        guarded = any(part.stage.step.safety_filter for part in parts)
        demand = self._loops.filter(situation, wanted) if guarded else wanted
        self._note = ""
        if demand.total_ml < wanted.total_ml:
            allowed_per_s = demand.total_ml / self._cycle_s / situation.volume_ml
            self._feeding.in_force_per_s = min(self._feeding.in_force_per_s, allowed_per_s)
            self._note = f"; the safety filter allows {rate_in_words(self._experiment, allowed_per_s)}"
        self._at.progress.remember(self._feeding.in_force_per_s, span_s)
        return demand

    def pass_time(self, span_s: float) -> None:
        """Let the clock run through an outage, in which nothing was fed."""
        span_s -= self._at.spend_override(span_s)
        while span_s > _ROUNDING_S and (stage := self._next_unfinished()):
            part_s = min(span_s, self._time_left_s(stage))
            self._at.progress.in_step_s += part_s
            span_s -= part_s

    def command(self, **arguments: Any) -> str:
        """An operator's `set`. Returns the sentence to log."""
        return self._at.command(**arguments)

    def _time_since_asked(self, situation: Situation) -> float:
        """Zero if the last cycle was not this profile's, so that it knows nothing of the time between."""
        feeding = self._feeding
        since_s = math.inf if feeding.asked_s is None else situation.time_s - feeding.asked_s
        feeding.asked_s = situation.time_s
        if since_s >= 1.5 * self._cycle_s:
            since_s = 0.0
            self._at.progress.seen.clear()
        if situation.overruled or not since_s:  # otherwise the two differ only by the pumps' rounding
            feeding.in_force_per_s = situation.delivered_per_s
        return since_s

    def _follow_override(self, situation: Situation, span_s: float) -> list[_Part]:
        override, progress = self._at.override, self._at.progress
        if override is None or (stage := self._at.stage) is None:
            return []
        part_s = self._at.spend_override(span_s)
        if self._at.override is None:
            self._log("step", "info", "profile", "the override is over; back to the profile")
        progress.memory.clear()
        progress.seen.clear()
        feed = Feed(Lines([(0.0, override.per_s)]), override.is_flow, stage.harvest)
        fed_ml = feed.fed_ml(0.0, part_s, situation.volume_ml)
        self._feeding.in_force_per_s = fed_ml / part_s / situation.volume_ml
        shares = stage.shares(progress.in_step_s, progress.in_step_s + part_s)
        if stage.step.bolus_ml:  # its pump may hold an inducer
            shares = dict.fromkeys(self._experiment.feed_pumps[:1], 1.0)
        return [
            _Part(stage, part_s, Demand({p: share * fed_ml for p, share in shares.items()}, stage.harvest))
        ]

    def _check_condition(self, situation: Situation) -> None:
        progress, stage = self._at.progress, self._at.stage
        if stage is None or (until := stage.step.until) is None or progress.start_volume_ml is None:
            return
        if progress.in_step_s >= until.after_s - _ROUNDING_S and endings.is_met(
            until, situation, progress.seen
        ):
            after = duration(progress.in_step_s)
            self._tell(f"is done after {after}: {condition_in_words(until)}")
            self._at.move_on()

    def _follow(self, situation: Situation, span_s: float, since_s: float) -> list[_Part]:
        parts: list[_Part] = []
        while span_s > _ROUNDING_S and (stage := self._next_unfinished()):
            parts.append(part := self._take(stage, situation, min(span_s, self._time_left_s(stage)), since_s))
            span_s -= part.span_s
            if not stage.harvest:
                situation = replace(situation, volume_ml=situation.volume_ml + part.demand.total_ml)
        return parts

    def _take(self, stage: Stage, situation: Situation, span_s: float, since_s: float) -> _Part:
        """As much of the span as the step has a use for."""
        progress, step, volume_ml = self._at.progress, stage.step, situation.volume_ml
        if progress.start_volume_ml is None:
            progress.start_volume_ml, progress.fed_ml = volume_ml, 0.0
            self._log(
                "step", "info", "profile", f"step {progress.index + 1}: {self._at.label(progress.index)}"
            )
        start_s, feed, trouble = progress.in_step_s, stage.feed, ""
        shares = stage.shares(start_s, start_s + span_s)
        if feed is None:
            rate_per_s, trouble = self._decide(stage, situation, span_s, since_s, shares)
            feed = Feed(Lines([(0.0, rate_per_s)]), False, stage.harvest)
        if step.volumes:
            left_ml = step.volumes * progress.start_volume_ml - progress.fed_ml
            span_s = min(span_s, feed.time_to_feed(left_ml, start_s, start_s + span_s, volume_ml) - start_s)
        fed_ml = feed.fed_ml(start_s, start_s + span_s, volume_ml)
        progress.in_step_s += span_s
        progress.fed_ml += fed_ml
        self._feeding.promised_ml += fed_ml
        if not step.bolus_ml and span_s > _ROUNDING_S:
            self._feeding.in_force_per_s = fed_ml / span_s / volume_ml
        if progress.timed_out:
            trouble = trouble or f"step {progress.index + 1} is past its time-out, and is still waiting"
        feed_ml = {pump: share * fed_ml for pump, share in shares.items()}
        return _Part(stage, span_s, Demand(feed_ml, stage.harvest, self._at.set_points(), trouble))

    def _decide(
        self, stage: Stage, situation: Situation, span_s: float, since_s: float, shares: dict[str, float]
    ) -> tuple[float, str]:
        section, feeding = stage.step.feedback, self._feeding
        assert section is not None
        (set_point,) = self._at.set_points().values()
        least, most = section.min_rate_per_s, top_rate_per_s(self._experiment, section)
        question = Question(
            situation, span_s, since_s, set_point, least, most, feeding.in_force_per_s, shares
        )
        progress = self._at.progress
        recent_per_s = feeding.in_force_per_s if progress.recent_per_s is None else progress.recent_per_s
        return self._loops.decide(stage, question, progress.memory, recent_per_s)

    def _time_left_s(self, stage: Stage) -> float:
        progress = self._at.progress
        return (stage.length_s if progress.timed_out else stage.longest_s) - progress.in_step_s

    def _next_unfinished(self) -> Stage | None:
        """A step is left only when time is wanted of the next, so it shows while its last dose runs."""
        while stage := self._at.stage:
            progress, step = self._at.progress, stage.step
            wanted_ml = (step.volumes or math.inf) * (progress.start_volume_ml or math.inf)
            if (
                progress.fed_ml >= wanted_ml - _ROUNDING_ML
                or progress.in_step_s >= stage.length_s - _ROUNDING_S
            ):
                self._at.move_on()
            elif self._time_left_s(stage) <= _ROUNDING_S:
                self._time_out(stage)
            else:
                return stage
        return None

    def _time_out(self, stage: Stage) -> None:
        action, words = stage.step.on_timeout, f"timed out after {duration(stage.longest_s)}"
        if action == "wait":
            self._at.progress.timed_out = True
        elif action == "next":
            self._tell(words, "warning")
            self._at.move_on()
        else:
            self._tell(f"{words}, which ends the run", "critical")
            self._at.progress = Progress(len(self._legs))

    def _tell(self, words: str, severity: Severity = "info") -> None:
        self._log("step", severity, "profile", f"step {self._at.progress.index + 1} {words}")

    def status(self) -> ProfileStatus:
        """The profile's clock is the plan's: it jumps ahead when a step ends early."""
        progress, last = self._at.progress, self._legs[-1]
        index = min(progress.index, len(self._legs) - 1)
        leg = self._legs[index]
        elapsed_s = leg.start_s + (min(progress.in_step_s, leg.length_s) if self._at.stage else leg.shown_s)
        remaining_s = last.start_s + last.length_s - elapsed_s
        return ProfileStatus(
            step=index + 1,
            steps=len(self._legs),
            label=self._at.label(index) + self._note,
            next_label=self._at.label(index + 1),
            elapsed_s=elapsed_s,
            remaining_s=max(0.0, remaining_s) if math.isfinite(remaining_s) else None,
            override=self._at.override_in_words(),
        )

    def plan(self) -> list[tuple[float, float | None]]:
        """The corners of the profile: seconds, and the rate in the model's time unit."""
        unit_s = self._experiment.seconds_per_unit
        return [(time_s, None if rate is None else rate * unit_s) for time_s, rate in outline(self._legs)]

    def snapshot(self) -> dict[str, Any]:
        stage, override = self._at.stage, self._at.override
        return {
            "step": self._identities[stage] if stage else None,
            "progress": asdict(self._at.progress),
            "override": asdict(override) if override else None,
            "feeding": dict(vars(self._feeding)),
            "loops": self._loops.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        state = deepcopy(state)
        self._at.progress = self._place(Progress(**state["progress"]), state["step"])
        self._at.override = Override(**state["override"]) if state["override"] and self._at.stage else None
        self._feeding = Feeding(**state["feeding"])
        self._loops.restore(state["loops"])

    def _place(self, progress: Progress, was: list[str] | None) -> Progress:
        """The file may have been edited. A step is followed if it moved, and keeps its time if it changed."""
        same = [index for index, leg in enumerate(self._legs) if self._identities[leg.stage] == was]
        if progress.index in same or len(same) == 1:
            return replace(progress, index=min(same, key=lambda index: abs(index - progress.index)))
        if was is None or progress.index >= len(self._legs):
            return Progress(min(progress.index, len(self._legs)))
        if self._identities[self._legs[progress.index].stage][0] != was[0]:
            return Progress(progress.index)
        return replace(progress, timed_out=False, set_point=None, seen={}, memory={})


def _join(parts: list[_Part]) -> Demand:
    """One cycle has one dose for each pump. Whether it is harvested goes by the step that feeds the most."""
    feed_ml: dict[str, float] = {}
    for part in parts:
        for pump, volume_ml in part.demand.feed_ml.items():
            feed_ml[pump] = feed_ml.get(pump, 0.0) + volume_ml
    largest = max(reversed(parts), key=lambda part: part.demand.total_ml)
    return replace(parts[-1].demand, feed_ml=feed_ml, harvest=largest.demand.harvest)
