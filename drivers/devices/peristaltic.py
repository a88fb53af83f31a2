"""What pumps that know only revolutions must be told, and the limits that follow."""

from typing import Self

from pydantic import Field, model_validator

from drivers.interface import Protection, PumpLimits
from drivers.settings import Settings

_LEAST_TURNS = 0.1  # below this, a dose depends more on where the rollers stand than on what was asked


class RotorSettings(Settings):
    ml_per_rev: float = Field(gt=0, le=1000)
    """The volume of one revolution, from the maker's tubing chart. `hil calibrate` refines it."""
    min_rpm: float | None = Field(default=None, gt=0)
    """The lowest speed to use. By default, the model's."""
    max_rpm: float | None = Field(default=None, ge=1, le=999)
    """The highest speed to use. By default, the model's."""
    reverse: bool = False
    """Whether to turn counter-clockwise."""

    @property
    def model_rpm(self) -> tuple[float, float]:
        """The speeds of the model, or the safest guess where the protocol serves several."""
        return 0.1, 100

    @property
    def rpm(self) -> tuple[float, float]:
        return self.min_rpm or self.model_rpm[0], self.max_rpm or self.model_rpm[1]

    @model_validator(mode="after")
    def _some_speed_is_left(self) -> Self:
        if self.rpm[0] > self.rpm[1]:
            raise ValueError(f"the lowest speed, {self.rpm[0]:g} rpm, is above the highest, {self.rpm[1]:g}")
        return self

    def limits(self, *, finite: bool, least_ml: float = 0.0) -> PumpLimits:
        slowest, fastest = (speed * self.ml_per_rev for speed in self.rpm)
        if not finite:
            return PumpLimits(slowest, fastest, 0.0, Protection.NONE)
        return PumpLimits(
            slowest, fastest, max(_LEAST_TURNS * self.ml_per_rev, least_ml), Protection.FINITE_DOSE
        )
