"""The settings of the feedback steps, and of the safety filter that watches over all steps."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hil.experiment.safety import Action
from hil.section import Section
from hil.units import RATE, Duration, Kind, Rate, Volume

CHANGE = Kind("a change of rate", "1/s^2", "0.1 /d/h")


def _fallback(value: object) -> float | Literal["recent"]:
    return "recent" if value == "recent" else RATE.parse(value)


class FeedbackSection(Section):
    """What every kind of feedback takes."""

    variable: str
    """What to hold: a sensor, or an estimate such as `joint-mhe.Q`."""
    min_rate_per_s: Rate = Field(default=0.0, alias="min_rate")
    """The least dilution rate that it may ask for."""
    max_rate_per_s: Rate | None = Field(default=None, alias="max_rate", gt=0)
    """The greatest. By default `safety.max_rate`; one of the two is required."""
    fallback_per_s: Annotated[float | Literal["recent"], PlainValidator(_fallback)] | None = Field(
        default=None, alias="fallback"
    )
    """The rate while it cannot decide, or `recent` for its late mean. By default `safety.fallback_rate`."""
    on_saturation: Action = "warn"
    """What to do when half a vessel volume at the greatest rate has not regained the set point."""


class TurbidostatSection(FeedbackSection):
    set_point: float | None = Field(default=None, gt=0)
    """Dilute continuously, to hold this density."""
    between: tuple[float, float] | None = None
    """Or let it grow to the second density, and then dilute at `max_rate` to the first."""
    response_s: Duration | None = Field(default=None, alias="response", gt=0)
    """How soon a `set_point` is regained. Longer gives a calmer pump. By default ten samples."""

    @model_validator(mode="after")
    def _one_mode(self) -> Self:
        if (self.set_point is None) == (self.between is None):
            raise ValueError("give either set_point = 0.5, or two thresholds as between = [0.45, 0.55]")
        if self.between and not 0 < self.between[0] < self.between[1]:
            raise ValueError('"between" takes two densities above zero, the lower first')
        if self.between and self.response_s:
            raise ValueError('"response" goes with "set_point"; remove it')
        return self

    @property
    def middle(self) -> float:
        """The set point, or the middle of the thresholds."""
        return self.set_point or sum(self.between or ()) / 2


class MorbidostatSection(FeedbackSection):
    set_point: float = Field(gt=0)
    """The density from which a culture that is not shrinking gets the drug."""
    drug: str
    """The feed pump of the medium with the drug. Plain medium comes from the step's own pump."""
    dose_ml: Volume = Field(alias="dose", gt=0)
    """What is added, and harvested, in each round. It sets the growth rate that is held."""
    every_s: Duration = Field(alias="every", gt=0)
    """The length of a round."""
    dilute_above: float = Field(default=0.0, ge=0)
    """Below this density nothing is added, so that an inhibited culture is not washed out."""


class PiSection(FeedbackSection):
    set_point: float
    """The value to hold."""
    diluting: Literal["raises", "lowers"]
    """What more dilution does to the variable. It raises a substrate and lowers the biomass."""
    gain_per_s: Rate = Field(alias="gain", gt=0)
    """The change of rate for an error of one unit of the variable."""
    integral_time_s: Duration = Field(alias="integral_time", gt=0)
    """The time in which a lasting error doubles that change."""
    smooth_s: Duration = Field(default=0.0, alias="smooth")
    """The time constant of a filter on a noisy variable."""


class BoundsSection(Section):
    below: dict[str, float] = Field(default_factory=dict)
    """Keep these symbols of the model below these values: `{ s = 20 }`."""
    above: dict[str, float] = Field(default_factory=dict)
    """Keep these above."""

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        for symbol in self.below.keys() & self.above.keys():
            if self.above[symbol] >= self.below[symbol]:
                raise ValueError(f"{symbol} cannot be both; its value in above must be less than in below")
        return self


class MpcSection(BoundsSection, FeedbackSection):
    set_point: float
    """The value to hold."""
    horizon_s: Duration = Field(alias="horizon", gt=0)
    """How far it plans. Make it about as long as the culture takes to settle."""
    moves: int = Field(default=12, ge=1, le=50)
    """The number of rates in a plan."""
    max_change_per_s2: Annotated[float, BeforeValidator(CHANGE.parse), CHANGE] | None = Field(
        default=None, alias="max_change", gt=0
    )
    """How fast the rate may change: `"0.1 /d/h"` is by 0.1 /d in an hour."""
    calm: float = Field(default=0.3, gt=0, le=1000)
    """A move across all the range of rates costs as much as missing the set point by this share of it."""


class SafetyFilterSection(BoundsSection):
    """Lowers any rate that could take some plant within the declared bounds past a limit."""

    observer: str = "interval"
    """The observer whose enclosure it starts from."""

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if not self.below and not self.above:
            raise ValueError("there is no limit to keep; add one such as below = { s = 20 }")
        return self
