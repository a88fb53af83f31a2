"""The hidden truth of an emulated run. Real hardware ignores it."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field

from hil.experiment.reactor import ReactorSection
from hil.experiment.script import ScriptSection
from hil.experiment.sensor_errors import NoiseSection
from hil.section import Section
from hil.units import Duration, Flow


class FaultSection(Section):
    """Any further keys are the fault's details, such as `share` or `count`."""

    model_config = ConfigDict(extra="allow")

    fault: str
    """The kind of fault, such as `unplug`."""
    target: str
    """The bus, device, pump, sensor or parameter that it befalls."""
    at_s: Duration = Field(0.0, alias="at")
    """When it begins."""
    for_s: Duration | None = Field(None, alias="for", gt=0)
    """How long it lasts."""

    @property
    def details(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class EmulatorSection(Section):
    parameters: dict[str, float] = Field(default_factory=dict)
    """The true parameters. Any left out is the middle of its interval."""
    initial: dict[str, float] = Field(default_factory=dict)
    """The true state at the start, likewise."""
    inputs: dict[str, float] = Field(default_factory=dict)
    """The true values of constant inputs, likewise."""
    input_factors: dict[str, float] = Field(default_factory=dict)
    """What an input truly is for each unit stated: `{ s_in = 1.05 }`."""
    pumps: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """The volume that a pump truly delivers for each mL told. By default, its calibration is right."""
    signals: dict[str, float] = Field(default_factory=dict)
    """The true values of sensors that are outside the model. By default, plausible ones."""
    noise: dict[str, NoiseSection] = Field(default_factory=dict)
    """The true noise of any sensor, balances too. By default, what the sensor declares."""
    evaporation_ml_s: Flow | None = Field(default=None, alias="evaporation")
    """The water that the vessel loses, such as `"1 mL/h"`. By default, what the gas of `reactor` takes."""
    reactor: ReactorSection = ReactorSection()
    """How pH, oxygen and temperature respond to the pumps and outputs."""
    faults: list[FaultSection] = Field(default_factory=list)
    """Faults on a schedule."""
    script: list[ScriptSection] = Field(default_factory=list)
    """Accidents of the PC, and what the operator does."""
