"""The loops that run beside the feed, and the actions that happen at a time or on a condition."""

import datetime
import re
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from hil.experiment.outputs import Amount, Setting
from hil.experiment.steps import UntilSection
from hil.section import Section
from hil.tables.layout import Texts
from hil.units import Duration, Flow, Volume

_TIME_OF_DAY = r"([01]?\d|2[0-3])[:.]([0-5]\d)(?::([0-5]\d))?"


class LoopSection(Section):
    """Holds one variable with pumps of role `additive`, or with outputs. It is named after its variable."""

    set_point: Amount
    """The value to hold, until a step, an action or the operator moves it."""
    variable: str | None = None
    """A sensor, or an estimate such as `ekf.S`. By default the loop's name."""
    raise_with: Texts = Field(default_factory=list)
    """What raises the variable. Several are a cascade: each is used once the one before is at its most."""
    lower_with: Texts = Field(default_factory=list)
    """What lowers it, likewise."""
    law: Literal["pulse", "pid", "on-off"] | None = None
    """By default `pulse` with pumps, which doses and then waits, and `pid` with outputs."""
    every_s: Duration | None = Field(default=None, alias="every", ge=0.1, le=86400)
    """How often it measures and acts. By default 10 s, or the cycle if that is shorter."""
    dead_band: float | None = Field(default=None, ge=0)
    """No dose within this of the set point; for `on-off`, the hysteresis. By default 0.05 for `pulse`."""
    wait_s: Duration = Field(default=30.0, alias="wait")
    """For `pulse`: from one dose to the next. Make it longer than the mixing time and the probe's lag."""
    max_dose_ml: Volume | None = Field(default=None, alias="max_dose", gt=0)
    """The most in one dose. By default 0.2 % of the vessel."""
    at_most_ml_s: Flow | None = Field(default=None, alias="at_most", gt=0)
    """The most that each pump gives in any hour, such as `"20 mL/h"`. By default 2 % of the vessel."""
    max_total_ml: Volume | None = Field(default=None, alias="max_total", gt=0)
    """The most that each pump gives in the whole run."""
    proportional_band: float | None = Field(default=None, gt=0)
    """For `pid`: the error that takes one output through its whole range. Wider is calmer."""
    integral_time_s: Duration | None = Field(default=None, alias="integral_time", gt=0)
    """For `pid`: the time in which a lasting error doubles that."""
    derivative_time_s: Duration = Field(default=0.0, alias="derivative_time")
    """For `pid`: how far it looks ahead along the variable's slope."""
    on_stale: Literal["hold", "least", "most", "off"] | None = None
    """Its outputs while it has no input.

    By default relays go off, a jacket takes the set point, others hold.
    """
    tolerance: float | None = Field(default=None, gt=0)
    """An alarm is raised when the variable stays further than this from the set point."""
    alarm_after_s: Duration = Field(default=900.0, alias="alarm_after", gt=0)
    """For this long, without getting nearer."""

    @model_validator(mode="after")
    def _can_act(self) -> Self:
        if not self.outputs:
            raise ValueError('it has nothing to act with; add raise_with = "base", or lower_with')
        if len(set(self.outputs)) < len(self.outputs):
            raise ValueError("it names one pump or output twice; remove one")
        return self

    @property
    def outputs(self) -> list[str]:
        return [*self.raise_with, *self.lower_with]


def _time_of_day(value: object) -> datetime.time:
    if isinstance(value, datetime.time):
        return value
    if isinstance(value, str) and (match := re.fullmatch(_TIME_OF_DAY, value.strip())):
        return datetime.time(int(match[1]), int(match[2]), int(match[3] or 0))
    raise ValueError(f'{value!r} should be a time of day in quotes, from "00:00" to "23:59"')


class ActionSection(Section):
    """Something that happens beside the feed, whatever step the profile is in."""

    name: str = Field(default="", max_length=60)
    """Shown in the log."""
    at_s: Duration | None = Field(default=None, alias="at")
    """Once at this run time; or, with `every`, for the first time."""
    every_s: Duration | None = Field(default=None, alias="every", gt=0)
    """Again and again."""
    daily: Annotated[datetime.time, PlainValidator(_time_of_day)] | None = None
    """At this time of each day, such as `"07:00"`, in `timing.timezone`."""
    when: UntilSection | None = None
    """Once, when this holds. Its `after` counts from the start of the run."""
    dose: dict[str, Annotated[Volume, Field(gt=0)]] = Field(default_factory=dict)
    """What additive pumps are to give, or samplers to draw: `{ antifoam = "0.5 mL" }`."""
    set: dict[str, Setting] = Field(default_factory=dict)
    """Set points of loops and values of outputs: `{ T = 30, lamp = "on" }`."""

    def label(self, number: int) -> str:
        return self.name or f"action {number}"

    @model_validator(mode="after")
    def _one_trigger(self) -> Self:
        by_time = self.at_s is not None or self.every_s is not None
        if by_time + (self.daily is not None) + (self.when is not None) != 1:
            raise ValueError(
                'say when, by one of at = "12 h", every = "6 h", daily = "07:00" and when = { ... }'
            )
        if not (self.dose or self.set):
            raise ValueError('it does nothing; add dose = { antifoam = "0.5 mL" }, or set = { lamp = "on" }')
        return self
