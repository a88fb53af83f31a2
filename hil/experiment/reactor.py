"""The emulated reactor's physics, and which pump, output or sensor plays which part in it."""

from typing import Literal

from pydantic import Field

from hil.section import Section
from hil.units import Duration, Flow, Rate

PumpPart = Literal["base", "ammonia", "acid"]
OutputPart = Literal["stirrer", "air", "O2", "CO2", "N2", "jacket", "heater", "cooler"]
SensorPart = Literal["pH", "DO", "T", "bath"]


class ReactorSection(Section):
    parts: dict[str, Literal[PumpPart, OutputPart, SensorPart, "none"]] = Field(default_factory=dict)
    """What a pump, output or sensor is, where its name does not say: `{ lye = "base", probe = "DO" }`."""
    start_ph: float = Field(default=7.0, ge=1, le=13)
    """Of the culture at the start, and of every feed."""
    start_c: float = Field(default=25.0, ge=0, le=95)
    """The culture's temperature at the start. It stays there if nothing heats or cools."""
    room_c: float = Field(default=22.0, ge=0, le=60)
    """The temperature of the room and of the bottles."""
    buffer_mmol_l: float = Field(default=50.0, ge=0, le=2000)
    """Phosphate in the medium."""
    ammonium_mmol_l: float = Field(default=40.0, ge=0, le=2000)
    """Ammonium in the medium."""
    base_mol_l: float = Field(default=2.0, gt=0, le=20)
    """The strength of the base or ammonia."""
    acid_mol_l: float = Field(default=1.0, gt=0, le=40)
    """The strength of the acid, in protons."""
    biomass: str | None = None
    """The model's state that is the biomass. By default `X` or `OD`."""
    biomass_g_l: float | None = Field(default=None, ge=0)
    """The dry weight at a biomass of 1. By default from its unit, 0.4 for an OD, and otherwise 0."""
    protons_mmol_g: float = Field(default=6.7, ge=-100, le=100)
    """The acid that growth makes. Negative for growth on nitrate."""
    oxygen_mmol_g: float = Field(default=30.0, ge=-1000, le=1000)
    """The O2 that growth takes, unless the model has an output `OUR`. Negative for algae."""
    liquid: Literal["salts", "water"] = "salts"
    """Which correlation gives kLa."""
    kla_per_s: Rate | None = Field(default=None, alias="kla", gt=0, le=10)
    """A measured kLa at `speed_rpm` and `air`, to which the correlation is scaled."""
    speed_rpm: float = Field(default=800.0, ge=0, le=5000)
    """The stirrer's speed, if no output sets it."""
    air_ml_s: Flow | None = Field(default=None, alias="air", gt=0)
    """The air flow, if no output sets it. By default one volume a minute."""
    probe_lag_s: Duration = Field(default=20.0, alias="probe_lag", gt=0)
    """The oxygen probe's time constant."""
    condenser_c: float = Field(default=10.0, ge=0, le=100)
    """The off-gas leaves saturated at this temperature, or at the culture's if that is lower."""
    jacket_w_k: float | None = Field(default=None, gt=0, le=1e5)
    """Heat transfer from the jacket. By default 18 W/K for 1.35 L, and in step with the surface."""
    loss_w_k: float | None = Field(default=None, ge=0, le=1e5)
    """Heat transfer to the room. By default a thirtieth of that."""
    heater_w: float | None = Field(default=None, gt=0, le=1e6)
    """The power of a heater on a relay. By default 100 W for each litre."""
