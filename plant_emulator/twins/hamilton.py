"""Hamilton Arc probes: blocks that must be read whole, low word first, and -999 for "cannot measure"."""

import math
from collections.abc import Mapping
from typing import ClassVar

from plant_emulator.modbus import ModbusError, ModbusTwin, from_words, to_words

_LEVELS = {(0x03, 0), (0x0C, 18111978), (0x30, 16021966)}
_USER, _SPECIALIST = 0x03, 0x30
_WARNING, _ERROR = 0x08, 0x10
_OFF, _NORMAL, _FROZEN = range(3)


def _text(text: str, registers: int = 8) -> list[int]:
    data = text.encode("latin-1").ljust(2 * registers, b"\0")
    return [int.from_bytes(data[at : at + 2], "little") for at in range(0, 2 * registers, 2)]


def _whole(*values: int) -> list[int]:
    return [word for value in values for word in to_words("I", value, "CDAB")]


def _real(*values: float) -> list[int]:
    return [word for value in values for word in to_words("f", max(min(value, 3e38), -3e38), "CDAB")]


class ArcTwin(ModbusTwin):
    functions = (3, 4, 16)
    texts: ClassVar[tuple[str, str, str, str]]  # firmware, name, type and the first channel's name
    unit_bits: ClassVar[Mapping[str, int]]  # the first is the factory's
    selectable: ClassVar[int]
    span: ClassVar[tuple[float, float]]
    quality_at: ClassVar[int | None] = None
    can_hold: ClassVar[bool] = False

    def power_up(self) -> None:
        factory = next(iter(self.unit_bits.values()))
        self.memory.setdefault("unit", self.unit_bits.get(self.settings.get("unit") or "", factory))
        self.memory |= {"level": _USER, "hold": _NORMAL}

    def thinks_s(self, request: bytes) -> float:
        return 0.01  # its manual gives no figure

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        block = self._block(start + 1)
        if len(block) != count:
            raise ModbusError(2)
        return block

    def write(self, table: str, start: int, words: list[int]) -> None:
        values = tuple(int(from_words("I", words[at : at + 2], "CDAB")) for at in range(0, len(words) - 1, 2))
        if (start + 1, len(words)) == (4288, 4):
            self.memory["level"] = values[0] if values in _LEVELS else _USER
        elif (start + 1, len(words)) == (2090, 2) and self.selectable and self.memory["level"] == _SPECIALIST:
            if values[0] & self.selectable and values[0].bit_count() == 1:
                self.memory["unit"] = values[0]
        elif (start + 1, len(words)) == (2064, 2) and self.can_hold and self.memory["level"] == _SPECIALIST:
            self.memory["hold"] = min(values[0], _FROZEN)
        else:
            raise ModbusError(2)

    def _block(self, number: int) -> list[int]:
        """By the manual's register number, which counts from 1."""
        primary = next(iter(self.resting))
        if number == 2090:
            return self._measurement(primary, self.memory["unit"], self.span)
        if number == 2410:
            return self._measurement("temperature", 0x4, (-40, 130))
        if number == 4800:
            return _whole(math.isnan(self.sense(primary)), 0, 0, 0)
        if number == self.quality_at:
            return _real(98.0)
        firmware, name, kind, channel = self.texts
        texts = {1032: firmware, 1288: name, 1312: str(self.memory["serial_number"]), 1336: kind}
        texts |= {2080: channel, 2400: "T"}
        numbers = {2048: [0x21], 2088: [self.selectable], 2408: [0x0E], 4096: [min(self.units)], 4102: [4]}
        numbers |= {4288: [self.memory["level"], 0], 4736: [(self.memory["hold"] != _NORMAL) << 31, 0, 0, 0]}
        numbers |= {2064: [self.memory["hold"]]} if self.can_hold else {}
        unit_names = {1920 + 4 * (bit.bit_length() - 1): name for name, bit in self.unit_bits.items()}
        if number in unit_names:
            return _text(unit_names[number], 4)
        return _text(texts[number]) if number in texts else _whole(*numbers.get(number, []))

    def _measurement(self, channel: str, unit: int, span: tuple[float, float]) -> list[int]:
        value, status = self.sense(channel), 0
        if math.isnan(value):
            # The pH probe keeps showing its last value; only its status gives it away.
            value, status = self.memory.get("last", 7.0) if channel == "ph" else -999.0, _ERROR
        elif channel == "oxygen" and self.memory["hold"] != _NORMAL:
            value, status = (
                -999.0 if self.memory["hold"] == _OFF else self.memory.get("last", value),
                _WARNING,
            )
        elif channel != "temperature":
            self.memory["last"] = value
        return _whole(unit) + _real(value) + _whole(status) + _real(*span)


class DencyteeTwin(ArcTwin):
    answers_broadcast = True
    resting: Mapping[str, float] = {"cell_density": 0.5, "temperature": 25.0}
    texts = ("CDOUM004", "Dencytee RS485", "ARC TCD Sensor", "TCD")
    unit_bits: ClassVar[Mapping[str, int]] = {
        "AU": 0x20,
        "PCV": 0x10,
        "arbitrary": 0x40,
        "NTU": 0x80,
        "g/L": 0x100,
        "CFU": 0x800000,
        "1e6 cells/mL": 0x10000000,
        "OD": 0x80000000,
    }
    selectable = 0
    span = (0, 200)


class ArcPhTwin(ArcTwin):
    resting: Mapping[str, float] = {"ph": 7.0, "temperature": 25.0}
    texts = ("EPHUM034", "EasyFerm Arc", "Arc e. pH Sensor", "pH")
    unit_bits: ClassVar[Mapping[str, int]] = {"pH": 0x1000, "mV": 0x200000}
    selectable = 0x201000
    span = (0, 14)
    quality_at = 4872


class VisiFermTwin(ArcTwin):
    answers_broadcast = True
    resting: Mapping[str, float] = {"oxygen": 80.0, "temperature": 25.0}
    texts = ("ODOUM104", "VisiFerm RS485", "ARC ODO Sensor", "DO")
    unit_bits: ClassVar[Mapping[str, int]] = {
        "%-sat": 0x20,
        "%-vol": 0x10,
        "µg/L": 0x40,
        "mg/L": 0x80,
        "mbar": 0x800000,
    }
    selectable = 0x8000F0
    span = (0, 300)
    quality_at, can_hold = 5472, True
