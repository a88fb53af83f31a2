"""Waveshare's eight-channel Modbus RTU analog modules, from Waveshare's documentation.

An output shows only what it was told. It cannot show that a pump turns, and it stays when the PC dies.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from drivers.bus import Bus
from drivers.devices.modbus import MappedDevice
from drivers.errors import RefusalError, WrongDeviceError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.modbus.layout import ModbusSettings
from drivers.modbus.unit import ModbusUnit
from drivers.settings import Settings

Terminal = Literal["1", "2", "3", "4", "5", "6", "7", "8"]

_SPANS = {"4-20mA": (4000, 20000), "0-20mA": (0, 20000), "0-10V": (0, 10000)}  # in µA or mV
_RANGES, _ADDRESS, _FIRMWARE = 0x1000, 0x4000, 0x8000
_VOLTAGE_RANGES = (0, 1)
_FROM_ZERO_MA = 2  # the range that leaves a broken loop visible
_BROKEN_BELOW_MA = 3.6  # NAMUR NE 43


class AnalogPump(Settings):
    max_rate_ml_min: float = Field(gt=0)
    """The pump's flow at 20 mA or 10 V."""
    min_rate_ml_min: float | None = Field(None, gt=0)
    """Its lowest steady flow. By default, 1 % of the highest."""

    @model_validator(mode="after")
    def _some_flow_is_left(self) -> Self:
        if (self.min_rate_ml_min or 0) > self.max_rate_ml_min:
            raise ValueError("min_rate_ml_min is above max_rate_ml_min")
        return self


class AnalogLevel(Settings):
    unit: str
    """The unit of what the signal stands for, such as "rpm"."""
    range: list[float] = Field(min_length=2, max_length=2)
    """The values at the two ends of the signal, like [0, 1200]. Off is the first."""

    @model_validator(mode="after")
    def _has_a_span(self) -> Self:
        if self.range[0] == self.range[1]:
            raise ValueError("the two ends of the range must differ")
        return self


class OutputSettings(Settings):
    address: int = Field(1, ge=1, le=255)
    """The module's Modbus address."""
    signal: Literal["4-20mA", "0-20mA", "0-10V"]
    """What its outputs give: "4-20mA" or "0-20mA" from the plain module, or "0-10V" from model (B)."""
    pumps: dict[Terminal, AnalogPump] = Field(default_factory=dict)
    """The pump on each output, like { 1 = { max_rate_ml_min = 30 } }."""
    levels: dict[Terminal, AnalogLevel] = Field(default_factory=dict)
    """What an output stands for, like { 2 = { unit = "rpm", range = [0, 1200] } }. Others are in mA or V."""

    @model_validator(mode="after")
    def _one_use_for_each(self) -> Self:
        if both := self.pumps.keys() & self.levels.keys():
            raise ValueError(f"output {min(both)} is among both the pumps and the levels; take it out of one")
        return self


class WaveshareOutput(MappedDevice[OutputSettings]):
    """Any 4-20 mA or 0-10 V pump or set point, through a Waveshare Modbus RTU Analog Output 8CH."""

    settings_model = OutputSettings

    def __init__(self, bus: Bus, settings: OutputSettings) -> None:
        lowest, highest = _SPANS[settings.signal]
        pumps = {}
        for name, pump in settings.pumps.items():
            scale = pump.max_rate_ml_min / (highest - lowest)
            pumps[name] = {
                "rate": {"register": int(name) - 1, "scale": scale, "offset": -lowest * scale},
                "max_rate_ml_min": pump.max_rate_ml_min,
                "min_rate_ml_min": pump.min_rate_ml_min or pump.max_rate_ml_min / 100,
            }
        plain = AnalogLevel(
            unit="V" if settings.signal == "0-10V" else "mA", range=[lowest / 1e3, highest / 1e3]
        )
        levels: dict[str, dict[str, object]] = {}
        for name in (name for name in get_args(Terminal) if name not in pumps):
            level = settings.levels.get(name, plain)
            scale = (level.range[1] - level.range[0]) / (highest - lowest)
            levels[name] = {
                "register": int(name) - 1,
                "scale": scale,
                "offset": level.range[0] - lowest * scale,
            }
            levels[name] |= {"unit": level.unit, "range": sorted(level.range), "off": level.range[0]}
        layout = {"address": settings.address, "pumps": pumps, "levels": levels}
        super().__init__(bus, settings, ModbusSettings.model_validate(layout))

    def ask_identity(self) -> Identity:
        model = "Waveshare analog output"
        with suppress(RefusalError):
            return Identity(model, firmware=f"{self.unit.read(_FIRMWARE, 1)[0] / 100:.2f}")
        if self.unit.read(_ADDRESS, 1) != [self.settings.address]:
            raise WrongDeviceError(f"address {self.settings.address} is no {model}; check the driver")
        return Identity(model)

    def set_up(self) -> None:
        # What the outputs do after a loss of power is not documented.
        for head in self.heads.values():
            if head.told is None:
                head.halt()

    def check(self) -> None:
        super().check()
        for name, head in self.heads.items():
            rate = self.layout.pumps[name].rate
            if head.told is None and self.unit.read(rate.start, 1) > rate.words(0.0, "ABCD"):
                self.tell(f"output {name} is on although its pump should be at rest")


class InputSettings(Settings):
    address: int = Field(1, ge=1, le=255)
    """The module's Modbus address."""
    voltage: list[Annotated[int, Field(ge=1, le=8)]] = Field(default_factory=list)
    """The inputs that are jumpered and ranged for voltage. The others take 4-20 mA."""


class WaveshareInput(Instrument[InputSettings]):
    """4-20 mA and voltage signals, through a Waveshare Modbus RTU Analog Input 8CH."""

    settings_model = InputSettings

    def __init__(self, bus: Bus, settings: InputSettings) -> None:
        super().__init__(bus, settings)
        self._unit = ModbusUnit(self.link, settings.address)
        self.channels = {str(number): "V" if number in settings.voltage else "mA" for number in range(1, 9)}
        self._misranged: dict[str, str] = {}

    def ask_identity(self) -> Identity:
        if not self.ranges():
            self._unit.read(0, 8, "input")
        return Identity("Waveshare analog input")

    def ranges(self) -> list[int]:
        """Each input's range. Empty on a module that has no such registers."""
        with suppress(RefusalError):
            return self._unit.read(_RANGES, 8)
        return []

    def learn(self) -> None:
        ranges = self.ranges()
        for index, held in enumerate(ranges):
            if self.channels[str(index + 1)] == "mA" and held != _FROM_ZERO_MA:
                self._unit.put(_RANGES + index, [_FROM_ZERO_MA], function=6)
        self._note_voltages(ranges)

    def check(self) -> None:
        if self.settings.voltage:
            self._note_voltages(self.ranges())

    def advise(self) -> list[str]:
        return [*self._misranged.values(), *super().advise()]

    def _note_voltages(self, ranges: list[int]) -> None:
        """No voltage range is chosen for the user, as sources differ on them and a jumper goes with each."""
        self._misranged = {
            str(number): f"input {number} is listed under voltage, but the module has it on range {held}, "
            "which is not for volts; open its jumper and choose a voltage range, or take it off the list"
            for number, held in enumerate(ranges, 1)
            if number in self.settings.voltage and held not in _VOLTAGE_RANGES
        }

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        readings = {}
        for (name, unit), count in zip(self.channels.items(), self._unit.read(0, 8, "input"), strict=True):
            broken = unit == "mA" and count / 1000 < _BROKEN_BELOW_MA
            fault = (
                f"{count / 1000:g} mA: the loop is broken, or its transmitter has failed" if broken else ""
            )
            readings[name] = reading(count / 1000, unit, fault=self._misranged.get(name, fault))
        return readings
