"""Notices feedback that sits at a limit of its rate without reaching its set point.

A probe with a film on it reads high for ever, and a turbidostat then dilutes until the culture is gone. So
once feedback has been in control, half a vessel volume at the greatest rate raises the alarm, when even a
culture that does not grow has 60 % left. While it is still on its way to a set point, it only has to keep
getting nearer. Close to the set point, as in a burst that never ends, it is allowed somewhat more.
"""

import math
from dataclasses import dataclass

from hil.control.alarms import Condition
from hil.control.loops.law import Question
from hil.experiment.steps import Step
from hil.text import duration

_VOLUMES = 0.5
_VOLUMES_WHEN_NEAR = 0.8
_NEARER = 0.85
_ON_TARGET = 0.05
_IDLE_S = 12 * 3600.0
_ROUNDING = 1e-6


@dataclass
class Saturation:
    set_point: float | None = None
    has_arrived: bool = False
    error: float = 0.0  # when the count began, or zero if it is not counting
    volumes: float = 0.0
    time_s: float = 0.0
    at_most: bool = False
    is_tripped: bool = False
    near_volumes: float = 0.0  # at the greatest rate without a break, since it came close to the set point

    def watch(self, step: Step, question: Question, rate_per_s: float) -> Condition | None:
        section = step.feedback
        assert section is not None
        if question.set_point != self.set_point:
            self.set_point, self.has_arrived, self.error, self.is_tripped = (
                question.set_point,
                False,
                0.0,
                False,
            )
        if (value := question.situation.value(section.variable)) is not None:
            self._count(step, question, value - question.set_point, rate_per_s)
        if not self.is_tripped:
            return None
        off = f"{section.variable} stays off its set point of {question.set_point:g}"
        if not self.at_most:
            cure = "look at the culture and the probe"
            return Condition("saturation", f"{off}, after {duration(self.time_s)} at the least rate; {cure}")
        cure = "look for a film or bubbles on the probe, or the culture may be washed out"
        return Condition(
            "saturation", f"{off} at the greatest rate; {cure}", section.on_saturation, critical=True
        )

    def _count(self, step: Step, question: Question, error: float, rate_per_s: float) -> None:
        low, high = (step.turbidostat and step.turbidostat.between) or (1.0, 1.0)
        near = abs(question.set_point) * (_ON_TARGET + 2 * (high - low) / (high + low))
        at_most = rate_per_s >= question.most_per_s * (1 - _ROUNDING)
        at_limit = at_most or rate_per_s <= question.least_per_s * (1 + _ROUNDING)
        is_counted = at_most and (abs(error) <= near or self.near_volumes) and not step.morbidostat
        fed = question.situation.delivered_per_s * question.since_s
        self.near_volumes = self.near_volumes + fed if is_counted else 0.0
        if self.near_volumes > max(_VOLUMES_WHEN_NEAR, 4 * math.log(high / low)):
            self.is_tripped = self.at_most = True
        elif abs(error) <= near or error * self.error < 0:
            self.has_arrived, self.error, self.is_tripped = True, 0.0, False
        elif self.is_tripped or step.morbidostat:
            return
        elif not at_limit:
            self.error = 0.0
        elif (
            not self.error
            or at_most != self.at_most
            or (abs(error) < _NEARER * abs(self.error) and not (self.has_arrived and at_most))
            or (
                not at_most
                and abs(error + question.set_point) > 2 * abs(self.error + question.set_point) > 0 > error
            )
        ):
            self.error, self.volumes, self.time_s, self.at_most = error, 0.0, 0.0, at_most
        else:
            self.volumes += fed
            self.time_s += question.since_s
            self.is_tripped = (
                self.volumes >= _VOLUMES if at_most else self.time_s >= _IDLE_S * (4 - 3 * self.has_arrived)
            )
