"""Waveshare's eight-channel Modbus RTU analog modules, from Waveshare's documentation.

An output shows only what it was told. It cannot show that a pump turns, and it stays when the PC dies.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.bus import Bus
from drivers.devices.modbus import MappedDevice
from drivers.devices.modbus_map import ModbusSettings
from drivers.errors import RefusalError, WrongDeviceError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.modbus_unit import ModbusUnit
from drivers.settings import Settings

Terminal = Literal["1", "2", "3", "4", "5", "6", "7", "8"]

_SPANS = {"4-20mA": (4000, 20000), "0-20mA": (0, 20000), "0-10V": (0, 10000)}  # in µA or mV
_RANGES, _ADDRESS, _FIRMWARE = 0x1000, 0x4000, 0x8000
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


class OutputSettings(Settings):
    address: int = Field(1, ge=1, le=255)
    """The module's Modbus address."""
    signal: Literal["4-20mA", "0-20mA", "0-10V"]
    """What the pumps take: "4-20mA" or "0-20mA" from the plain module, or "0-10V" from model (B)."""
    pumps: dict[Terminal, AnalogPump] = Field(min_length=1)
    """The pump on each output, like { 1 = { max_rate_ml_min = 30 } }."""


class WaveshareOutput(MappedDevice[OutputSettings]):
    """Any 4-20 mA or 0-10 V pump, through a Waveshare Modbus RTU Analog Output 8CH."""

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
        super().__init__(
            bus, settings, ModbusSettings.model_validate({"address": settings.address, "pumps": pumps})
        )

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
        for index, held in enumerate(self.ranges()):
            if self.channels[str(index + 1)] == "mA" and held != _FROM_ZERO_MA:
                self._unit.put(_RANGES + index, [_FROM_ZERO_MA], function=6)

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        readings = {}
        for (name, unit), count in zip(self.channels.items(), self._unit.read(0, 8, "input"), strict=True):
            broken = unit == "mA" and count / 1000 < _BROKEN_BELOW_MA
            fault = (
                f"{count / 1000:g} mA: the loop is broken, or its transmitter has failed" if broken else ""
            )
            readings[name] = reading(count / 1000, unit, fault=fault)
        return readings
