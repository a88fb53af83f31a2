"""Hamilton Arc probes over Modbus RTU: Dencytee, pH and VisiFerm DO. They are only ever read.

From Hamilton's programmer's manuals 111004638/03, 624300/05 and 111004302/04. Numbers travel low word
first, and a block must be read whole.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar

from pydantic import Field

from drivers.bus import Bus
from drivers.errors import RefusalError, WrongDeviceError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Quality, Reading
from drivers.modbus import registers
from drivers.modbus.unit import ModbusUnit
from drivers.ports import Line
from drivers.settings import Settings

_FIRMWARE, _NAME, _SERIAL_NUMBER = 1031, 1287, 1311
_PRIMARY, _TEMPERATURE, _ACTIVE_WARNINGS = 2089, 2409, 4735
_NOT_MEASURING = 0x80000000
_CANNOT_MEASURE = -999.0

_UNITS = {
    0x1: "",
    0x2: "K",
    0x4: "°C",
    0x8: "°F",
    0x100: "g/L",
    0x200: "µS/cm",
    0x400: "mS/cm",
    0x200000: "mV",
}
_CHEMICAL_UNITS = _UNITS | {
    0x10: "%-vol",
    0x20: "%-sat",
    0x40: "µg/L",
    0x80: "mg/L",
    0x1000: "pH",
    0x800000: "mbar",
}
_DENSITY_UNITS = _UNITS | {
    0x10: "PCV",
    0x20: "AU",
    0x40: "arbitrary",
    0x80: "NTU",
    0x1000: "mS",
    0x800000: "CFU",
    0x10000000: "1e6 cells/mL",
    0x20000000: "pF/cm",
    0x80000000: "OD",
}
_FAULTS = {
    0x01: "the temperature is outside the measuring range",
    0x02: "the temperature is outside the operating range",
    0x10: "the probe reports an error; ArcAir names it",
}
_WARNINGS = {0x04: "the probe asks for calibration", 0x08: "the probe reports a warning; ArcAir names it"}


class ArcSettings(Settings):
    address: int = Field(1, ge=1, le=32)
    """The probe's Modbus address."""
    unit: str | None = None
    """The unit that the probe must report in. By default, the one that it has when first read."""


def interpret(block: Sequence[int], units: Mapping[int, str], expected_unit: str | None) -> Reading:
    """The reading in a measurement block: unit, value and status, two registers each."""
    code, status = (int(registers.decode(block[at : at + 2], "uint32", "CDAB")) for at in (0, 4))
    value = registers.decode(block[2:4], "float32", "CDAB")
    unit = units.get(code, f"unit {code:#x}")
    # A pH probe that is too hot keeps its last value, so the status counts for more than the number.
    faults = [text for bit, text in _FAULTS.items() if status & bit]
    if value == _CANNOT_MEASURE:
        faults.insert(0, "the probe cannot measure (-999)")
    if unit in ("K", "°F"):
        value, unit = value - 273.15 if unit == "K" else (value - 32) / 1.8, "°C"
    if expected_unit is not None and unit != expected_unit:
        faults.append(f'the probe reports in "{unit}", not "{expected_unit}"; set it back with ArcAir')
    warnings = [text for bit, text in _WARNINGS.items() if status & bit]
    return reading(value, unit, fault="; ".join(faults), warning="; ".join(warnings))


class ArcProbe(Instrument[ArcSettings]):
    settings_model = ArcSettings
    factory_line = Line(19200, "8N2")
    family: ClassVar[str]  # how its firmware's name begins
    units: ClassVar[Mapping[int, str]] = _CHEMICAL_UNITS
    can_pause: ClassVar[bool] = True

    def __init__(self, bus: Bus, settings: ArcSettings) -> None:
        super().__init__(bus, settings)
        self._unit = ModbusUnit(self.link, settings.address)
        self._expected: dict[str, str] = {}
        if settings.unit is not None:
            primary = next(iter(self.channels))
            self._expected[primary] = settings.unit
            self.channels = {**self.channels, primary: settings.unit}

    def ask_identity(self) -> Identity:
        name, serial_number, firmware = (
            registers.text(self._unit.read(start, 8)) for start in (_NAME, _SERIAL_NUMBER, _FIRMWARE)
        )
        if not firmware.startswith(self.family):
            raise WrongDeviceError(
                f"address {self.settings.address} is a {name} with firmware {firmware}, where this driver "
                f"expects {self.family}...; check the driver and the address"
            )
        return Identity(name, serial_number, firmware)

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        readings = {}
        for name in channels:
            block = self._unit.read(_TEMPERATURE if name == "temperature" else _PRIMARY, 10)
            # Anyone with the vendor's app can change the unit, and the calibration would then be wrong.
            taken = interpret(block, self.units, self._expected.get(name))
            if taken.quality == Quality.WARNING and name != "temperature" and self._paused():
                taken = reading(0, taken.unit, fault="the probe is not measuring")
            readings[name] = taken
            if taken.value is not None:
                self._expected.setdefault(name, taken.unit)
        return readings

    def _paused(self) -> bool:
        """A probe on hold repeats its last value, and shows that only among its warnings."""
        with suppress(RefusalError):
            warnings = self._unit.read(_ACTIVE_WARNINGS, 8)[:2] if self.can_pause else [0, 0]
            return bool(int(registers.decode(warnings, "uint32", "CDAB")) & _NOT_MEASURING)
        return False


class Dencytee(ArcProbe):
    """Hamilton Dencytee Arc total cell density probe."""

    family = "CDO"
    units = _DENSITY_UNITS
    channels: Mapping[str, str] = {"cell_density": "AU", "temperature": "°C"}


class ArcPh(ArcProbe):
    """Hamilton Arc pH probe."""

    family, can_pause = "EPH", False
    channels: Mapping[str, str] = {"ph": "pH", "temperature": "°C"}


class VisiFerm(ArcProbe):
    """Hamilton VisiFerm Arc dissolved oxygen probe."""

    family = "ODO"
    channels: Mapping[str, str] = {"oxygen": "%-sat", "temperature": "°C"}
