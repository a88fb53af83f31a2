"""Where the run is in its profile, and the volume that the profile asks for next."""

import math
from typing import Any

from hil.control.alarms import Log
from hil.control.situation import Demand, Situation
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.experiment.steps import Step
from hil.record.status import ProfileStatus
from hil.text import duration

_ROUNDING_S = 1e-6


class Profile:
    """Its clock moves only by the spans that it is asked about, so a pause simply holds it."""

    def __init__(self, experiment: Experiment, log: Log) -> None:
        self._experiment, self._log = experiment, log
        self._steps = experiment.file.profile or [Step.model_validate({"hold": "0 /d"})]
        self._index, self._announced = 0, -1
        self._in_step_s = self._elapsed_s = 0.0

    @property
    def needs_estimates(self) -> bool:
        return False

    def demand(self, situation: Situation, span_s: float) -> Demand | None:
        """The exact integral over the coming span, or None once the profile is over."""
        if self._index == len(self._steps):
            return None
        if self._announced != self._index:
            self._announced = self._index
            self._log("step", "info", "profile", f"step {self._index + 1}: {self._label(self._index)}")
        volume_ml = self._advance(span_s) * situation.volume_ml
        return Demand(dict.fromkeys(self._experiment.feed_pumps[:1], volume_ml))

    def pass_time(self, span_s: float) -> None:
        """Let the clock run through an outage, in which nothing was fed."""
        self._advance(span_s)

    def command(self, **arguments: Any) -> str:
        """An operator's `set`."""
        raise InputError("this profile takes no commands")

    def _advance(self, span_s: float) -> float:
        vessel_volumes = 0.0
        while span_s > _ROUNDING_S and self._index < len(self._steps):
            step = self._steps[self._index]
            part_s = min(span_s, (step.for_s or math.inf) - self._in_step_s)
            vessel_volumes += _rate(step, self._in_step_s + part_s / 2) * part_s
            span_s -= part_s
            self._elapsed_s += part_s
            self._in_step_s += part_s
            if self._in_step_s >= (step.for_s or math.inf) - _ROUNDING_S:
                self._index, self._in_step_s = self._index + 1, 0.0
        return vessel_volumes

    def _label(self, index: int) -> str:
        if index >= len(self._steps):
            return ""
        step, unit_s = self._steps[index], self._experiment.seconds_per_unit
        rates = " to ".join(f"{rate * unit_s:.4g}" for rate in step.ramp_per_s or [_rate(step, 0)])
        length = f" for {duration(step.for_s)}" if step.for_s else ""
        return f"{'ramp' if step.ramp_per_s else 'hold'} {rates} /{self._experiment.time_unit}{length}"

    def status(self) -> ProfileStatus:
        index = min(self._index, len(self._steps) - 1)
        total_s = sum(step.for_s or math.inf for step in self._steps)
        return ProfileStatus(
            step=index + 1,
            steps=len(self._steps),
            label=self._label(index),
            next_label=self._label(index + 1),
            elapsed_s=self._elapsed_s,
            remaining_s=max(0.0, total_s - self._elapsed_s) if total_s < math.inf else None,
            override="",
        )

    def plan(self) -> list[tuple[float, float | None]]:
        """The corners of the profile: seconds, and the rate in the model's time unit."""
        corners: list[tuple[float, float | None]] = []
        start_s, unit_s = 0.0, self._experiment.seconds_per_unit
        for step in self._steps:
            length_s = step.for_s or 0.0
            corners += [(start_s + at_s, _rate(step, at_s) * unit_s) for at_s in (0.0, length_s)]
            start_s += length_s
        return corners

    def snapshot(self) -> dict[str, Any]:
        return {"index": self._index, "in_step_s": self._in_step_s, "elapsed_s": self._elapsed_s}

    def restore(self, state: dict[str, Any]) -> None:
        """The profile may have been edited since, and may now be shorter."""
        self._index = self._announced = min(state["index"], len(self._steps))
        self._in_step_s, self._elapsed_s = state["in_step_s"], state["elapsed_s"]


def _rate(step: Step, at_s: float) -> float:
    if step.ramp_per_s and step.for_s:
        start, end = step.ramp_per_s
        return start + (end - start) * at_s / step.for_s
    return step.hold_per_s or 0.0
