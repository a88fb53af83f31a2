"""The bench: buses, the devices on them, and which channel plays which part."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from hil.experiment.calibration import Curve, PumpCalibration, SensorCalibration
from hil.experiment.derived import DeriveSection
from hil.experiment.safety import Action
from hil.experiment.sensor_errors import SensorErrorKeys
from hil.section import Section
from hil.units import Duration, Flow


class DeviceSection(Section):
    """Any further keys are the driver's settings."""

    model_config = ConfigDict(extra="allow")

    driver: str
    """The name of a driver."""
    bus: str
    """The bus that it is wired to."""

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class SensorSection(SensorErrorKeys):
    """A sensor named after a symbol of the model feeds the observers. Any other is recorded and shown."""

    source: str | None = None
    """`device.channel`. Leave it out for a variable that comes only from files or lab samples."""
    derive: DeriveSection | None = None
    """In place of `source`: a gas exchange rate, worked out from other sensors."""
    total: str | None = None
    """Or a pump, such as the base's. The reading is then all that it has given, in mL."""
    calibration: SensorCalibration = Curve()
    """How a reading becomes the value, or the name of a file from `hil calibrate`."""
    unit: str | None = None
    """The unit after calibration. By default the model's, or else the channel's."""
    range: tuple[float, float] | None = None
    """A value outside `[lowest, highest]` is a bad reading."""
    stale_after_s: Duration | None = Field(None, alias="stale_after")
    """The sensor is at fault after this long without a good reading. By default three cycles."""
    frozen_after_s: Duration | None = Field(None, alias="frozen_after")
    """The sensor is at fault when its reading stays exactly the same this long. By default never."""
    on_fault: Action = "warn"
    """What to do while it is stale or frozen. By default `warn`, but `pause` for the vessel's own sensor."""

    @property
    def live(self) -> bool:
        """Whether a run gets a reading of it in every cycle."""
        return self.source is not None or self.derive is not None or self.total is not None


class PumpSection(Section):
    source: str
    """`device.pump`, such as `pump.1` for a device's first channel."""
    role: Literal["feed", "harvest", "additive", "sampler"] | None = None
    """By default `harvest` if its name starts with that word, and otherwise `feed`, which is medium."""
    flow_ml_s: Flow | None = Field(None, alias="flow", gt=0)
    """What a pump on a relay gives while it is on."""
    calibration: PumpCalibration = 1.0
    """The mL really delivered for each mL that the pump is told, or a file from `hil calibrate`."""
    medium: dict[str, float] = Field(default_factory=dict)
    """The model's inputs in this pump's bottle, such as `{ S_in = 200 }`, where feeds differ."""

    @property
    def factor(self) -> float:
        """True mL for each that its driver is told. A relay's driver counts 1 mL for each minute."""
        return self.calibration * (60 * self.flow_ml_s if self.flow_ml_s else 1.0)


def split_source(source: str) -> tuple[str, str]:
    """The device and the channel that a `source` names."""
    device, _, channel = source.partition(".")
    return device, channel
