"""The vessel, its bottles and the limits that the interlocks hold."""

from typing import Literal

from pydantic import Field

from hil.section import Section
from hil.tables.layout import Texts
from hil.units import Duration, Rate, Volume, factor

Action = Literal["warn", "fallback", "pause", "stop"]


class VesselSection(Section):
    volume_ml: Volume = Field(alias="volume", gt=0)
    """The volume of culture at the start."""
    max_volume_ml: Volume | None = Field(default=None, alias="max_volume")
    """Feed never takes the volume above this. By default 110 % of `volume`."""
    min_volume_ml: Volume | None = Field(default=None, alias="min_volume")
    """Harvest never takes the volume below this. By default half of `volume`."""
    harvest: Literal["matched", "dip-tube"] = "matched"
    """`matched` draws what was fed. `dip-tube` pumps in excess through a tube that ends at the surface."""
    excess: float = Field(default=1.5, ge=1, le=10)
    """How many times the feed a dip tube is pumped at."""
    sensor: str | None = None
    """A balance under the vessel, or a level sensor calibrated to a volume."""
    tare: bool = True
    """Take the sensor's first reading to mean `volume`. If false, it reads the culture alone."""
    on_limit: Action = "warn"
    """What to do at either limit, besides holding back the pump that would pass it."""

    @property
    def highest_ml(self) -> float:
        return self.max_volume_ml or 1.1 * self.volume_ml

    @property
    def lowest_ml(self) -> float:
        return 0.5 * self.volume_ml if self.min_volume_ml is None else self.min_volume_ml


class BottleSection(Section):
    """A bottle is named after the pump that draws from it or fills it."""

    volume_ml: Volume = Field(alias="volume", gt=0)
    """What a feed bottle holds when fresh, or what a waste bottle has room for."""
    reserve_ml: Volume = Field(default=0.0, alias="reserve")
    """The last part, which is never used."""
    sensor: str | None = None
    """A balance under the bottle, against which the pump's flow is checked."""
    warn_before_s: Duration = Field(default=43200.0, alias="warn_before")
    """Warn this long before it is used up."""
    on_limit: Action = "pause"
    """What to do when it is used up. Its pump is held back in any case."""
    flow_tolerance: float = Field(default=0.15, gt=0, lt=1)
    """The share by which the weighed flow may differ from the commanded one."""
    weigh_over_ml: Volume = Field(default=20.0, alias="weigh_over", gt=0)
    """How much is pumped for each comparison. Make it 50 times the balance's scatter or more."""
    on_flow_error: Action = "warn"
    """What to do when the flow is outside that tolerance."""
    correct_flow: bool = False
    """Correct the pump's calibration from the balance, by a factor of two at most."""


class LimitSection(Section):
    variable: str
    """A sensor, or an estimate such as `joint-mhe.S` or `interval.s.upper`."""
    above: float | None = None
    """Trip above this value."""
    below: float | None = None
    """Trip below this value."""
    margin: float | None = Field(default=None, ge=0)
    """Clear only this far back inside the limit. By default 5 % of the limit."""
    for_s: Duration = Field(default=0.0, alias="for")
    """Trip only after this long beyond the limit."""
    action: Action = "warn"
    """What to do while it is tripped."""
    outputs: Texts = Field(default_factory=list)
    """The pumps and outputs that its `pause` switches off. By default the feed and the harvest."""


class SafetySection(Section):
    max_rate_per_s: Rate | None = Field(default=None, alias="max_rate")
    """No dilution rate above this is ever pumped, whoever asks."""
    max_dose_ml: Volume | None = Field(default=None, alias="max_dose", gt=0)
    """No feed pump is given more than this in one cycle."""
    fallback_rate_per_s: Rate = Field(default=0.0, alias="fallback_rate")
    """The rate for the action `fallback`, and for feedback whose input is stale."""
    density_g_ml: float = Field(default=1.0, gt=0.5, lt=2)
    """Turns weights into volumes."""
    observer_timeout_s: Duration = Field(default=120.0, alias="observer_timeout", gt=0)
    """An observer that takes longer over one sample counts as hung."""
    guard_timeout_s: Duration = Field(default=15.0, alias="guard_timeout", ge=2)
    """A controller that is silent this long loses its lease, and the bench makes its outputs safe."""
    min_free_disk_mb: float = Field(default=500.0, ge=0)
    """Warn when the run's disk has less room than this."""

    def ml_per(self, unit: str) -> float:
        """The volume that one unit of a balance or level sensor stands for."""
        if unit == "g":  # as nearly every balance, which spares loading the library of units
            return 1 / self.density_g_ml
        try:
            return factor(unit, "mL")
        except ValueError:
            return factor(unit, "g") / self.density_g_ml
