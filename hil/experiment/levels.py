"""The outputs of a file, with what their drivers say of them and every value in the driver's unit."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from drivers.levels import Level
from hil import units
from hil.experiment.outputs import OutputSection

Value = float | Literal["off"]
SafeValue = Value | Literal["hold"]
_CELSIUS = ("degC", "°C", "C", "celsius")
_SPELLINGS = {"SCCM": "mL/min", "SLPM": "L/min"}


def is_celsius(unit: str) -> bool:
    return unit in _CELSIUS


@dataclass(frozen=True)
class Output:
    """Its methods raise ValueError for a value that it cannot take."""

    name: str
    section: OutputSection
    unit: str
    limits: tuple[float, float]  # of the device
    is_timed: bool
    is_relay: bool

    @classmethod
    def of(cls, name: str, section: OutputSection, level: Level) -> "Output":
        is_relay = getattr(level, "is_relay", level.unit == "%" and level.is_timed)
        return cls(name, section, level.unit, level.range, level.is_timed, is_relay)

    @cached_property
    def range(self) -> tuple[float, float]:
        if self.section.range is None:
            return self.limits
        least, most = (
            self._within(self._number(end), self.limits, "the device's") for end in self.section.range
        )
        if least >= most:
            raise ValueError("write the lowest value first")
        return least, most

    def value(self, setting: float | str) -> Value:
        if setting == "hold":
            raise ValueError('"hold" is for on_pause, on_stop and on_loss; give a value, "on" or "off"')
        if setting == "off":
            return "off"
        if setting == "on" and not (self.is_relay or self.section.range):
            raise ValueError(f'"on" is the top of a range, and {self.name} has none; give a value')
        return self.range[1] if setting == "on" else self._within(self._number(setting), self.range, "its")

    def safe_value(self, setting: float | str) -> SafeValue:
        return "hold" if setting == "hold" else self.value(setting)

    @cached_property
    def safe_values(self) -> dict[str, SafeValue]:
        on_stop, on_loss = self.section.on_stop, self.section.on_loss
        if on_loss is None:  # a heater that nothing watches must not be left on
            on_loss = "off" if self.is_relay else on_stop
        return {"on_stop": self.safe_value(on_stop), "on_loss": self.safe_value(on_loss)}

    def clip(self, value: float) -> float:
        least, most = self.range
        return min(max(value, least), most)

    def spell(self, value: Value) -> str:
        return "off" if value == "off" else f"{value:.4g} {self.unit}".strip()

    def _number(self, amount: float | str) -> float:
        if not isinstance(amount, str):
            return amount
        number, unit = units.split(amount)
        if not unit or unit == self.unit or (is_celsius(unit) and is_celsius(self.unit)):
            return number
        if is_celsius(self.unit):
            raise ValueError(f'"{amount}" is not in degC')
        return number * units.factor(*(_SPELLINGS.get(each.upper(), each) for each in (unit, self.unit)))

    def _within(self, value: float, limits: tuple[float, float], whose: str) -> float:
        least, most = limits
        if not (least <= value <= most or math.isclose(value, least) or math.isclose(value, most)):
            raise ValueError(
                f"{self.spell(value)} is outside {whose} range of {least:g} to {self.spell(most)}"
            )
        return min(max(value, least), most)
