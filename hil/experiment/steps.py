"""The steps of a profile, as the experiment file gives them."""

from collections.abc import Set as AbstractSet
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hil.experiment.feedback import MorbidostatSection, MpcSection, PiSection, TurbidostatSection
from hil.experiment.files import NamedFile
from hil.experiment.outputs import Setting
from hil.section import Section
from hil.tables.layout import Layout, Texts
from hil.units import FLOW, RATE, Duration, Rate, Volume, split

KINDS = (
    "hold",
    "ramp",
    "exponential",
    "sine",
    "random",
    "table",
    "bolus",
    "turbidostat",
    "pi",
    "mpc",
    "morbidostat",
)
FASTEST_PER_S = 1e6


@dataclass(frozen=True)
class Pace:
    """A dilution rate in 1/s, or a flow in mL/s."""

    per_s: float
    is_flow: bool


def parse_pace(value: object) -> Pace:
    """`0.5 /d` or `7 mL/h`. Raises ValueError for anything else."""
    is_flow = False
    with suppress(ValueError):
        is_flow = isinstance(value, str) and FLOW.fits(split(value)[1])
    if (per_s := (FLOW if is_flow else RATE).parse(value)) > FASTEST_PER_S:
        raise ValueError(f'"{value}" is more than any pump gives')
    return Pace(per_s, is_flow)


def _pair(value: object) -> object:
    if isinstance(value, list) and len(value) != 2:
        raise ValueError('give the first and the last value, as in ["0.2 /d", "0.8 /d"]')
    return value


def _ends(value: Any) -> tuple[float, float]:
    ends = value if isinstance(value, list) else [value, value]
    if len(ends) != 2 or not all(type(end) in (int, float) and 0 <= end < 1e300 for end in ends):
        raise ValueError(f"{value!r} should be a concentration, or the two ends of a ramp such as [50, 150]")
    return ends[0], ends[1]


def _one_or_two(value: Any) -> Any:
    ends = value if isinstance(value, list) else [value]
    if len(ends) not in (1, 2) or (len(ends) == 2 and split(str(ends[0]))[1] != split(str(ends[1]))[1]):
        raise ValueError("give one value, or the two ends of a ramp in one unit, such as [37, 30]")
    return ends


def _alike(*paces: Pace | None) -> None:
    if len({pace.is_flow for pace in paces if pace}) > 1:
        raise ValueError("this mixes dilution rates and flows; write all of them the same way")


RateOrFlow = Annotated[Pace, PlainValidator(parse_pace)]


class ExponentialSection(Section):
    start: RateOrFlow
    """The flow, or the rate, at the start of the step."""
    growth_per_s: Rate = Field(alias="growth", gt=0)
    """The specific rate at which it rises, which a fed culture comes to grow at."""
    up_to: RateOrFlow | None = None
    """It levels off here."""

    @model_validator(mode="after")
    def _rises(self) -> Self:
        _alike(self.start, self.up_to)
        if not self.start.per_s:
            raise ValueError("it would stay at zero; give a start above zero")
        if self.up_to and self.up_to.per_s < self.start.per_s:
            raise ValueError('"up_to" is below "start"; raise it')
        return self


class SineSection(Section):
    mean: RateOrFlow
    """Where it starts, rising."""
    amplitude: RateOrFlow
    """How far it swings to either side."""
    period_s: Duration = Field(alias="period", gt=0)
    """The length of one swing up and down."""

    @model_validator(mode="after")
    def _never_negative(self) -> Self:
        _alike(self.mean, self.amplitude)
        if self.amplitude.per_s > self.mean.per_s * (1 + 1e-12):
            raise ValueError("the feed would turn negative; make the amplitude no more than the mean")
        return self


class RandomSection(Section):
    levels: list[RateOrFlow] = Field(max_length=100)
    """The rates to switch among. Two give a pseudo-random binary sequence."""
    every_s: Duration = Field(alias="every", gt=0)
    """The shortest stay at a level."""
    order: int = Field(default=5, ge=2, le=12)
    """The longest stay is this many times `every`. The pattern repeats after 2^order - 1 times `every`."""
    seed: int = Field(default=0, ge=0)
    """Another seed gives another pattern."""

    @model_validator(mode="after")
    def _can_switch(self) -> Self:
        _alike(*self.levels)
        if len(set(self.levels)) < 2:
            raise ValueError('it needs two different levels or more, as in levels = ["0.3 /d", "0.7 /d"]')
        return self


class RatesSection(Layout):
    """A bare path stands for `{ file = ... }`."""

    file: NamedFile
    """A table with the columns `time`, and `rate` or `flow`."""
    interpolate: bool = False
    """Go evenly from row to row. By default a row holds until the next."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class UntilSection(Section):
    variable: str | None = None
    """A sensor, `volume` or an estimate, which is to pass `above` or `below`."""
    above: float | None = None
    """End when the variable is above this."""
    below: float | None = None
    """End when it is below this."""
    steady: Texts = Field(default_factory=list)
    """Or end when this variable, or each of a list, has stopped changing."""
    within: float = Field(default=0.02, gt=0, lt=1)
    """The share by which a steady variable may still change."""
    for_s: Duration = Field(default=0.0, alias="for")
    """How long the variable must stay beyond the value, or steady."""
    after_s: Duration = Field(default=0.0, alias="after")
    """Do not look before this much of the step has passed."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        has_value = self.above is not None or self.below is not None
        if self.steady and (self.variable or has_value):
            raise ValueError('give either "steady", or "variable" with "above" or "below"')
        if self.steady and not self.for_s:
            raise ValueError('say how long it must be steady; add for = "6 h"')
        if not self.steady and not (self.variable and has_value):
            raise ValueError('write { variable = "X", above = 20 }, or { steady = "X", for = "6 h" }')
        if not self.steady and "within" in self.model_fields_set:
            raise ValueError('"within" goes with "steady"; remove it')
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError('every value would end the step; "below" must be less than "above"')
        return self

    @property
    def variables(self) -> list[str]:
        return [self.variable] if self.variable else self.steady


class Step(Section):
    """One way of feeding, and what ends it: the first of `for`, `volumes`, `until` and `timeout`."""

    name: str = Field(default="", max_length=60)
    """Shown by the monitor and in the log."""
    hold: RateOrFlow | None = None
    """Keep this dilution rate, or this flow. Zero is a batch."""
    ramp: Annotated[tuple[RateOrFlow, RateOrFlow], BeforeValidator(_pair)] | None = None
    """Go evenly from one to another: `["0.2 /d", "0.8 /d"]`."""
    exponential: ExponentialSection | None = None
    """A feed that grows with the culture."""
    sine: SineSection | None = None
    """A feed that swings."""
    random: RandomSection | None = None
    """Pseudo-random steps, for identifying a model."""
    table: RatesSection | None = None
    """Follow a file. Without `for`, the step ends at its last row."""
    bolus_ml: Volume | None = Field(default=None, alias="bolus", gt=0)
    """Add this volume. Without `for`, in as few cycles as the limits allow."""
    turbidostat: TurbidostatSection | None = None
    """Hold a density."""
    pi: PiSection | None = None
    """Hold any variable by proportional and integral action."""
    mpc: MpcSection | None = None
    """Hold an estimated variable by planning ahead with the model."""
    morbidostat: MorbidostatSection | None = None
    """Hold a growth rate with a drug, whose concentration then follows the culture's resistance."""
    repeat: int | None = Field(default=None, ge=1)
    """Go through `steps` this many times."""
    steps: list["Step"] = Field(default_factory=list)
    """What to repeat, each written as `[[profile.steps]]`."""

    for_s: Duration | None = Field(default=None, alias="for", gt=0)
    """How long the step lasts. A last step without an end goes on until the run is stopped."""
    volumes: float | None = Field(default=None, gt=0)
    """End once this many times the volume at the step's start has been fed."""
    until: UntilSection | None = None
    """End when a variable passes a value, or is steady. It needs `timeout` or `for`."""
    timeout_s: Duration | None = Field(default=None, alias="timeout", gt=0)
    """How long to wait for `until` or `volumes`."""
    on_timeout: Literal["next", "stop", "wait"] = "next"
    """Warn and go on to the next step, end the run, or raise an alarm and go on waiting."""

    harvest: bool = True
    """Whether to hold the volume. If false, or without a harvest pump, it grows: a fed-batch."""
    pump: str | None = None
    """The feed pump. By default the first."""
    inlet: dict[str, Annotated[tuple[float, float], PlainValidator(_ends)]] = Field(
        default_factory=dict, max_length=1
    )
    """Mix the feed bottles to this concentration, or along a ramp: `{ S_in = [50, 150] }`."""
    safety_filter: bool = True
    """If false, the safety filter leaves this step alone."""
    set: dict[str, Annotated[list[Setting], BeforeValidator(_one_or_two)]] = Field(default_factory=dict)
    """Set points of loops and values of outputs from this step on, or ramps over it: `{ T = [37, 30] }`."""

    @property
    def keys(self) -> AbstractSet[str]:
        """Those that the file gives."""
        return {Step.model_fields[name].alias or name for name in self.model_fields_set}

    @property
    def feedback(self) -> TurbidostatSection | PiSection | MpcSection | MorbidostatSection | None:
        return self.turbidostat or self.pi or self.mpc or self.morbidostat

    @property
    def set_point(self) -> float | None:
        if self.turbidostat:
            return self.turbidostat.middle
        return section.set_point if (section := self.pi or self.mpc or self.morbidostat) else None

    def settings_at(self, in_step_s: float) -> dict[str, float | str]:
        settings = {}
        for name, (first, *rest) in self.set.items():
            settings[name] = first
            if rest and self.for_s:
                (start, unit), (end, _) = split(str(first)), split(str(rest[0]))
                value = float(f"{start + min(in_step_s / self.for_s, 1.0) * (end - start):.6g}")
                settings[name] = f"{value} {unit}" if unit else value
        return settings

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.keys & {"repeat", "steps"}:
            if not (self.repeat and self.steps):
                raise ValueError("write repeat = 3, and below it each step to repeat as [[profile.steps]]")
            if others := sorted(self.keys - {"repeat", "steps", "name"}):
                raise ValueError(f'a repeat takes no "{others[0]}"; move it into one of its steps')
            return self
        kinds = [kind for kind in KINDS if kind in self.keys]
        if not kinds:
            raise ValueError(f"a step needs one of {', '.join(KINDS)} and repeat")
        if len(kinds) > 1:
            raise ValueError(f'"{kinds[0]}" and "{kinds[1]}" are two steps; start another [[profile]]')
        _alike(*self.ramp or ())
        if self.pump and self.inlet:
            raise ValueError('"inlet" chooses the pumps itself; remove "pump"')
        self._check_end()
        return self

    def _check_end(self) -> None:
        ramps = [*self.inlet.values(), *self.set.values()]
        if self.for_s is None and (self.ramp or any(ends[0] != ends[-1] for ends in ramps)):
            raise ValueError('a ramp needs a duration; add for = "2 d"')
        if self.bolus_ml and self.keys & {"volumes", "until"}:
            raise ValueError('a bolus ends when it is given; remove "volumes" and "until"')
        if self.timeout_s and not (self.until or self.volumes):
            raise ValueError('"timeout" goes with "until" or "volumes"; for a plain duration write "for"')
        if "on_timeout" in self.keys and not self.timeout_s:
            raise ValueError('"on_timeout" needs a time-out; add timeout = "3 d"')
        if self.timeout_s and self.for_s and self.timeout_s >= self.for_s:
            raise ValueError('"for" ends the step before its time-out; remove one of them')
        longest_s = self.timeout_s or self.for_s
        if longest_s is None and ((self.until and not self.table) or (self.volumes and self.feedback)):
            raise ValueError('its end may never come; add timeout = "3 d"')
        if self.until and longest_s and self.until.after_s + self.until.for_s >= longest_s:
            raise ValueError('the step is over before "until" can be met; allow it more time')
