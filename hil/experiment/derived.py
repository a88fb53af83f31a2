"""Gas exchange rates, worked out from the air flow and the off-gas.

With n the molar flow in, V the volume, and c and o the mole fractions of CO2 and O2, the inert gas
passes unchanged, so the flow out is r n with r = (1 - c_in - o_in) / (1 - c_out - o_out). Then

    CER = n (r c_out - c_in) / V,    OUR = n (o_in - r o_out) / V,    RQ = CER / OUR.

Without an oxygen sensor r is taken as 1, which holds at an RQ of 1. The off-gas is taken to be dry.
"""

import math
from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers import Quality, Reading
from hil.section import Section
from hil.units import FLOW, factor

RATE_UNIT = "mmol/L/h"
_FLOW_UNITS = {"SCCM": "mL/min", "SLPM": "L/min"}
_FRACTIONS = {"%": 1e-2, "%-vol": 1e-2, "percent": 1e-2, "ppm": 1e-6}


class DeriveSection(Section):
    rate: Literal["CER", "OUR", "RQ"]
    """The CO2 evolution rate or O2 uptake rate, by default in mmol/L/h, or their quotient."""
    flow: str
    """The sensor of the gas flow into the vessel, or a fixed flow such as `"1 L/min"`."""
    co2: str
    """The sensor of CO2 in the off-gas, in % or ppm."""
    o2: str | None = None
    """The sensor of O2 in the off-gas. A CER can do without."""
    inlet_co2_percent: float = Field(default=0.04, ge=0, lt=100)
    """CO2 in the gas that goes in."""
    inlet_o2_percent: float = Field(default=20.95, ge=0, lt=100)
    """O2 in the gas that goes in."""
    litres_per_mol: float = Field(default=24.465, gt=20, lt=30)
    """At the flow's standard conditions: 24.465 at 25 °C, as on an Alicat, and 22.414 at 0 °C."""

    @model_validator(mode="after")
    def _enough_is_known(self) -> Self:
        if self.rate != "CER" and self.o2 is None:
            raise ValueError(f"an {self.rate} needs the oxygen in the off-gas; name its sensor as o2")
        if self.inlet_co2_percent + self.inlet_o2_percent >= 100:
            raise ValueError("the balance needs some inert gas, but the inlet's CO2 and O2 add up to 100 %")
        return self

    @property
    def unit(self) -> str:
        return "" if self.rate == "RQ" else RATE_UNIT

    def inflow(self, values: Mapping[str, float], units: Mapping[str, str], volume_ml: float) -> float:
        """n / V, in mmol/L/h."""
        flow_ml_s = (
            values[self.flow] * ml_s_per(units[self.flow]) if self.flow in units else FLOW.parse(self.flow)
        )
        return 3.6e6 * flow_ml_s / self.litres_per_mol / volume_ml

    def value(self, inflow: float, co2: float, o2: float | None) -> float:
        """From the off-gas's mole fractions. NaN where it is not defined."""
        co2_in, o2_in = self.inlet_co2_percent / 100, self.inlet_o2_percent / 100
        if o2 is None:
            return inflow * (co2 - co2_in)
        ratio = (1 - co2_in - o2_in) / (1 - co2 - o2) if co2 + o2 < 1 else math.nan
        made, used = ratio * co2 - co2_in, o2_in - ratio * o2
        if self.rate == "RQ":
            return made / used if used > 1e-5 else math.nan
        return inflow * (made if self.rate == "CER" else used)

    def off_gas(self, inflow: float, cer: float, our: float) -> tuple[float, float]:
        """The mole fractions of CO2 and O2 that these rates give: the inverse of `value`."""
        outflow = inflow + cer - our
        if not (inflow > 0 and outflow > 0):
            return math.nan, math.nan
        co2_in, o2_in = inflow * self.inlet_co2_percent / 100, inflow * self.inlet_o2_percent / 100
        return (co2_in + cer) / outflow, (o2_in - our) / outflow


def ml_s_per(unit: str) -> float:
    return factor(_FLOW_UNITS.get(unit.upper(), unit), "mL/s")


def fraction_per(unit: str) -> float:
    if unit not in _FRACTIONS:
        raise ValueError(f'"{unit}" is neither % nor ppm')
    return _FRACTIONS[unit]


def derive(
    rules: Mapping[str, DeriveSection],
    values: Mapping[str, float],
    units: Mapping[str, str],
    volume_ml: float,
    utc: float,
) -> dict[str, Reading]:
    """A reading for each derived sensor, from this cycle's good `values` and all sensors' `units`."""
    readings = {}
    for name, rule in rules.items():
        missing = [each for each in (rule.flow, rule.co2, rule.o2) if each in units and each not in values]
        value = math.nan
        if not missing and volume_ml > 0:
            co2 = values[rule.co2] * fraction_per(units[rule.co2])
            o2 = values[rule.o2] * fraction_per(units[rule.o2]) if rule.o2 else None
            value = rule.value(rule.inflow(values, units, volume_ml), co2, o2)
        if math.isfinite(value):
            readings[name] = Reading(
                value * (factor(rule.unit, units[name]) if rule.unit else 1), units[name], utc
            )
        else:
            why = f"{missing[0]} has no good reading" if missing else "the off-gas does not define it"
            readings[name] = Reading(None, units[name], utc, Quality.BAD, why)
    return readings
