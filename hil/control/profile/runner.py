"""Where the run is in its profile, and the volume that the profile asks for next."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from hil.control.alarms import Condition, Log
from hil.control.loops.feedback import Feedback
from hil.control.loops.law import Question
from hil.control.process import Demand, ProcessValues
from hil.control.profile import endings
from hil.control.profile.placement import Identity, identity, place
from hil.control.profile.progress import ProfileState
from hil.control.profile.steering import Steering
from hil.errors import InputError
from hil.experiment.profile.labels import condition_in_words, rate_in_words
from hil.experiment.profile.schedule import lay_out, outline, top_rate_per_s
from hil.experiment.profile.stages import Feed, Stage
from hil.experiment.profile.waves import Lines
from hil.experiment.schema import Experiment
from hil.experiment.steps import Step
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
    """Its clock moves only by the spans that it is asked about, so a pause simply holds it.

    All that it remembers is in `state`.
    """

    def __init__(self, experiment: Experiment, log: Log) -> None:
        self._experiment, self._cycle_s = experiment, experiment.file.timing.cycle_s
        self._legs = lay_out(experiment)
        stages = {stage: identity(stage.step) for stage in dict.fromkeys(leg.stage for leg in self._legs)}
        self._identities = [stages[leg.stage] for leg in self._legs]
        self._feedback = Feedback(experiment, stages)
        self._take_up(ProfileState(), log)
        steps = [stage.step for stage in stages]
        variables = [step.feedback.variable for step in steps if step.feedback]
        variables += [name for step in steps if step.until for name in step.until.variables]
        self.needs_estimates = bool(experiment.file.safety_filter) or any("." in name for name in variables)

    def _take_up(self, state: ProfileState, log: Log) -> None:
        self.state, self._log, self._feeding = state, log, state.feeding
        self._at = Steering(self._experiment, self._legs, state)

    def at(self, state: ProfileState, log: Log) -> "Profile":
        """The same profile, working on that state and leaving its own alone."""
        other = object.__new__(Profile)
        vars(other).update(vars(self))
        other._take_up(state, log)
        return other

    @property
    def steps(self) -> int:
        return len(self._legs)

    @property
    def stages(self) -> list[Stage]:
        """In the order in which they run."""
        return [leg.stage for leg in self._legs]

    @property
    def step(self) -> Step | None:
        """None once the profile is over."""
        return self._at.stage.step if self._at.stage else None

    def watch(self, situation: ProcessValues) -> None:
        """Take note of a cycle. One in which nothing is demanded must be shown here."""
        feeding, progress = self._feeding, self._at.progress
        if situation.time_s == feeding.watched_s:
            return
        unforeseen_ml = situation.fed_ml - feeding.fed_ml - feeding.promised_ml
        progress.fed_ml = max(0.0, progress.fed_ml + unforeseen_ml)
        feeding.watched_s, feeding.fed_ml, feeding.promised_ml = situation.time_s, situation.fed_ml, 0.0
        self._feedback.watch(situation, self.state.feedback)

    def demand(self, situation: ProcessValues, span_s: float) -> Demand | None:
        """The exact integral over the coming span and what is owed of boluses, or None once all is given."""
        self.watch(situation)
        volume_ml, predictions = max(situation.volume_ml, _ROUNDING_ML), self.state.feedback.predictions
        situation = replace(situation, volume_ml=volume_ml, predictions=predictions)
        since_s = self._time_since_asked(situation)
        parts = self._follow_override(situation, span_s)
        if self._at.override is None:
            self._check_condition(situation)
            parts += self._follow(situation, span_s - sum(part.span_s for part in parts), since_s)
        if not parts and not situation.owed_ml:
            return None
        wanted = _join(
            parts or [self._nothing(self._legs[-1].stage, span_s)],
            {} if self._at.override else situation.owed_ml,
        )
        if self.state.missed:
            wanted, self.state.missed = replace(wanted, settings={**self.state.missed, **wanted.settings}), {}
        guarded = any(part.stage.step.safety_filter for part in parts) or not parts
        demand = (
            self._feedback.filter(situation, wanted, self.state.feedback, self._log) if guarded else wanted
        )
        self.state.note = ""
        if demand.total_ml < wanted.total_ml:
            allowed_per_s = demand.total_ml / self._cycle_s / situation.volume_ml
            self._feeding.in_force_per_s = min(self._feeding.in_force_per_s, allowed_per_s)
            self.state.note = f"; the safety filter allows {rate_in_words(self._experiment, allowed_per_s)}"
        self._at.progress.remember(self._feeding.in_force_per_s, span_s)
        return demand

    def pass_time(self, span_s: float) -> None:
        """Let the clock run through an outage, in which nothing was fed.

        It stops at a bolus, which is owed.
        """
        span_s -= self._at.spend_override(span_s)
        while span_s > _ROUNDING_S and (stage := self._next_unfinished()) and not stage.step.bolus_ml:
            if (part_s := min(span_s, self._time_left_s(stage))) <= _ROUNDING_S:
                break  # its time-out is to end the run
            self._at.progress.in_step_s += part_s
            self.state.missed |= stage.step.settings_at(self._at.progress.in_step_s)
            span_s -= part_s

    def command(self, **arguments: Any) -> str:
        """An operator's `set`. Returns the sentence to log."""
        return self._at.command(**arguments)

    def _time_since_asked(self, situation: ProcessValues) -> float:
        """Zero if the last cycle was not this profile's, so that it knows nothing of the time between."""
        feeding = self._feeding
        since_s = math.inf if feeding.asked_s is None else situation.time_s - feeding.asked_s
        feeding.asked_s = situation.time_s
        if since_s >= 1.5 * self._cycle_s:
            since_s = 0.0
            self._at.progress.seen.clear()
        if situation.overruled and since_s:  # otherwise the two differ only by the pumps' rounding
            feeding.in_force_per_s = situation.delivered_per_s
        return since_s

    def _follow_override(self, situation: ProcessValues, span_s: float) -> list[_Part]:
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

    def _check_condition(self, situation: ProcessValues) -> None:
        progress, stage = self._at.progress, self._at.stage
        if stage is None or (until := stage.step.until) is None or progress.start_volume_ml is None:
            return
        if progress.in_step_s >= until.after_s - _ROUNDING_S and endings.is_met(
            until, situation, progress.seen
        ):
            after = duration(progress.in_step_s)
            self._end_early(f"is done after {after}: {condition_in_words(until)}", "info")

    def _follow(self, situation: ProcessValues, span_s: float, since_s: float) -> list[_Part]:
        parts: list[_Part] = []
        while span_s > _ROUNDING_S and (
            stage := self._next_unfinished(bool(situation.owed_ml and not parts))
        ):
            is_up = self._time_left_s(stage) <= _ROUNDING_S
            if stage.step.bolus_ml and (is_up or situation.is_held):
                return [*parts, self._nothing(stage, span_s)]
            if is_up:
                return [*parts, self._abort(stage, span_s)]
            parts.append(part := self._take(stage, situation, min(span_s, self._time_left_s(stage)), since_s))
            span_s -= part.span_s
            if not stage.harvest:
                situation = replace(situation, volume_ml=situation.volume_ml + part.demand.total_ml)
        return parts

    @staticmethod
    def _nothing(stage: Stage, span_s: float) -> _Part:
        return _Part(stage, span_s, Demand({}, stage.harvest))

    def _abort(self, stage: Stage, span_s: float) -> _Part:
        """If the operator resumes the run, the step goes on waiting."""
        progress = self._at.progress
        progress.timed_out = True
        message = f"step {progress.index + 1} timed out after {duration(stage.longest_s)}, which ends the run"
        return _Part(
            stage, span_s, Demand({}, stage.harvest, conditions=(Condition("timeout", message, "stop"),))
        )

    def _take(self, stage: Stage, situation: ProcessValues, span_s: float, since_s: float) -> _Part:
        """As much of the span as the step has a use for."""
        progress, step, volume_ml = self._at.progress, stage.step, situation.volume_ml
        if progress.start_volume_ml is None:
            progress.start_volume_ml, progress.fed_ml = volume_ml, 0.0
            self._log(
                "step", "info", "profile", f"step {progress.index + 1}: {self._at.label(progress.index)}"
            )
        start_s, feed, trouble, saturated = progress.in_step_s, stage.feed, "", None
        shares = stage.shares(start_s, start_s + span_s)
        if feed is None:
            rate_per_s, trouble, saturated = self._decide(stage, situation, span_s, since_s, shares)
            feed = Feed(Lines([(0.0, rate_per_s)]), False, stage.harvest)
            shares = {pump: 1.0} if (pump := progress.memory.get("pump")) else shares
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
        demand = Demand(
            feed_ml,
            stage.harvest,
            self._at.set_points(),
            trouble,
            added_ml=feed_ml if step.bolus_ml else {},
            is_feedback=stage.feed is None,
            settings=step.settings_at(progress.in_step_s),
            conditions=(saturated,) if saturated else (),
        )
        return _Part(stage, span_s, demand)

    def _decide(
        self, stage: Stage, situation: ProcessValues, span_s: float, since_s: float, shares: dict[str, float]
    ) -> tuple[float, str, Condition | None]:
        section, feeding = stage.step.feedback, self._feeding
        assert section is not None
        (set_point,) = self._at.set_points().values()
        least, most = section.min_rate_per_s, top_rate_per_s(self._experiment, section)
        question = Question(
            situation, span_s, since_s, set_point, least, most, feeding.in_force_per_s, shares
        )
        progress = self._at.progress
        recent_per_s = feeding.in_force_per_s if progress.recent_per_s is None else progress.recent_per_s
        rate_per_s, trouble = self._feedback.decide(stage, question, progress.memory, recent_per_s)
        return rate_per_s, trouble, progress.saturation.watch(stage.step, question, rate_per_s)

    def _time_left_s(self, stage: Stage) -> float:
        progress = self._at.progress
        return (stage.length_s if progress.timed_out else stage.longest_s) - progress.in_step_s

    def _next_unfinished(self, is_owing: bool = False) -> Stage | None:
        """A step is left only when time is wanted of the next, so it shows while its last dose runs."""
        while stage := self._at.stage:
            progress, step = self._at.progress, stage.step
            wanted_ml = (step.volumes or math.inf) * (progress.start_volume_ml or math.inf)
            if step.bolus_ml and is_owing:
                return stage
            if (
                progress.fed_ml >= wanted_ml - _ROUNDING_ML
                or progress.in_step_s >= stage.length_s - _ROUNDING_S
            ):
                self._at.move_on()
            elif self._time_left_s(stage) > _ROUNDING_S or step.on_timeout == "stop":
                return stage
            elif step.on_timeout == "wait":
                progress.timed_out = True
            else:
                self._end_early(f"timed out after {duration(stage.longest_s)}", "warning")
        return None

    def _end_early(self, words: str, severity: Severity) -> None:
        number, warnings = self._at.progress.index + 1, self._at.leave_early()
        self._log("step", "warning" if warnings else severity, "profile", f"step {number} {words}{warnings}")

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
            label=self._at.label(index) + self.state.note,
            next_label=self._at.label(index + 1),
            elapsed_s=elapsed_s,
            remaining_s=max(0.0, remaining_s) if math.isfinite(remaining_s) else None,
            override=self._at.override_in_words(),
        )

    def plan(self) -> list[tuple[float, float | None]]:
        """The corners of the profile: seconds, and the rate in the model's time unit."""
        unit_s = self._experiment.seconds_per_unit
        return [(time_s, None if rate is None else rate * unit_s) for time_s, rate in outline(self._legs)]

    def follow(self, before: "Profile", step: int | None = None) -> None:
        """Go on from where that one stands, in the same step or in this one, counted from 1."""
        if step is not None and not 1 <= step <= len(self._legs):
            raise InputError(f"--step: the profile has steps 1 to {len(self._legs)}")
        self._place(before._identities, None if step is None else step - 1)

    def _place(self, before: Sequence[Identity], index: int | None) -> None:
        self.state.progress = place(self.state.progress, before, self._identities, index)
        self.state.override = self.state.override if self._at.stage else None

    def snapshot(self) -> dict[str, Any]:
        return {**asdict(self.state), "steps": [list(each) for each in self._identities]}

    def restore(self, state: dict[str, Any]) -> None:
        """The file may have been edited since. Raises InputError if its place is then in doubt."""
        saved = deepcopy(state)
        saved.setdefault("feedback", feedback_of_version_1(saved.get("loops")))
        self._take_up(TypeAdapter(ProfileState).validate_python(saved), self._log)
        self._place([(kind, digest) for kind, digest in saved.get("steps", self._identities)], None)


def feedback_of_version_1(loops: dict[str, Any] | None) -> dict[str, Any]:
    return {"predictions": loops["reckonings"], "spell": loops["filter"]} if loops else {}


def _total(*volumes_ml: Mapping[str, float]) -> dict[str, float]:
    return {pump: sum(each.get(pump, 0.0) for each in volumes_ml) for part in volumes_ml for pump in part}


def _join(parts: list[_Part], owed_ml: Mapping[str, float]) -> Demand:
    """One cycle has one dose for each pump. Whether it is harvested goes by the step that feeds the most."""
    added_ml = _total(*(part.demand.added_ml for part in parts))
    return replace(
        parts[-1].demand,
        feed_ml=_total(*(part.demand.feed_ml for part in parts), owed_ml),
        harvest=max(reversed(parts), key=lambda part: part.demand.total_ml).demand.harvest,
        bolus_ml=_total(added_ml, owed_ml),
        added_ml=added_ml,
        settings={name: value for part in parts for name, value in part.demand.settings.items()},
    )
