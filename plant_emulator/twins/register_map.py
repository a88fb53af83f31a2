"""A Modbus device that has whatever registers the experiment file gives it."""

import math
import struct
from collections.abc import Mapping
from typing import Any

from plant_emulator.modbus import ModbusError, ModbusTwin, from_words, to_words
from plant_emulator.twin import Mount

Cell = Mapping[str, Any]
"""A number's register, type, order, scale and offset."""

_CODES = {"int16": "h", "int32": "i", "int64": "q", "float32": "f", "float64": "d"}


def _code(cell: Cell) -> str:
    kind = cell.get("type", "uint16")
    return _CODES.get(kind) or _CODES[kind[1:]].upper()


def _addresses(cell: Cell) -> range:
    return range(cell["register"], cell["register"] + struct.calcsize(">" + _code(cell)) // 2)


def _key(cell: Cell, address: int | None = None) -> str:
    return f"{cell.get('table', 'holding')} {cell['register'] if address is None else address}"


class RegisterMapTwin(ModbusTwin):
    def __init__(self, mount: Mount) -> None:
        self._channels: Mapping[str, Cell] = mount.settings.get("channels", {})
        self._pumps: Mapping[str, Mapping[str, Any]] = mount.settings.get("pumps", {})
        self.pumps = tuple(self._pumps)
        self.resting = {name: _plausible(cell) for name, cell in self._channels.items()}
        super().__init__(mount)
        self._address = min(self.units)
        others = {cell.get("address") or self._address for cell in self._channels.values()}
        self.units = others | {self._address} if self._pumps else others
        self.functions = {1, 2, 3, 4, 5, 16} | ({6} if mount.settings.get("single_writes", True) else set())

    def power_up(self) -> None:
        cells = [pump.get(part) for pump in self._pumps.values() for part in ("rate", "run", "volume")]
        cells += [*self.settings.get("setup", []), self.settings.get("watchdog")]
        self.memory["words"] = {_key(cell, at): 0 for cell in cells if cell for at in _addresses(cell)}
        self.memory["heard_s"] = self.world.now_s
        for name in self._pumps:
            self.halted(name, "reboot")

    def answer(self, request: bytes) -> bytes:
        self.memory["heard_s"] = self.world.now_s
        return super().answer(request)

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        words = dict(self.memory["words"]) if unit == self._address else {}
        if (cell := self.settings.get("serial_number")) and unit == self._address:
            number = self.memory["serial_number"]
            words |= {
                _key(cell, cell["register"] + at): number >> 16 * at & 0xFFFF for at in range(cell["count"])
            }
        for name, cell in self._channels.items():
            here = (cell.get("address") or self._address, cell.get("table", "holding")) == (unit, table)
            if here and any(start <= address < start + count for address in _addresses(cell)):
                keys = [_key(cell, address) for address in _addresses(cell)]
                words = dict(zip(keys, self._measure(name, cell), strict=True)) | words
        try:
            return [words[f"{table} {address}"] for address in range(start, start + count)]
        except KeyError:
            raise ModbusError(2) from None

    def write(self, table: str, start: int, words: list[int]) -> None:
        written = {f"{table} {start + at}": word for at, word in enumerate(words)}
        if not written.keys() <= self.memory["words"].keys():
            raise ModbusError(2)
        self.memory["words"] |= written
        for name, pump in self._pumps.items():
            run, volume = pump.get("run"), pump.get("volume")
            if run and self.memory["words"][_key(run)] != run["on"]:
                self.motors[name].stop()
            elif run and volume and _key(run) in written:
                self.motors[name].run(self._value(pump["rate"]), self._value(volume) or None)
            elif not volume and written.keys() & {_key(cell) for cell in (run, pump["rate"]) if cell}:
                self.motors[name].run(self._value(pump["rate"]))

    def wakes_s(self) -> float:
        watchdog = self.settings.get("watchdog")
        if watchdog and self._value(watchdog) and any(motor.running for motor in self.motors.values()):
            return float(self.memory["heard_s"] + watchdog["timeout_s"])
        return math.inf

    def step(self) -> None:
        if self.world.now_s >= self.wakes_s():
            for name, motor in self.motors.items():
                motor.stop()
                self.halted(name, "watchdog")

    def halted(self, pump: str, cause: str) -> None:
        if run := self._pumps[pump].get("run"):
            self.memory["words"][_key(run)] = run["off"]
        else:
            rate = self._pumps[pump]["rate"]
            self.memory["words"] |= {_key(rate, address): 0 for address in _addresses(rate)}

    def _order(self, cell: Cell) -> str:
        return cell.get("order") or (
            self.settings.get("order", "ABCD") if len(_addresses(cell)) > 1 else "ABCD"
        )

    def _value(self, cell: Cell) -> float:
        words = [self.memory["words"][_key(cell, address)] for address in _addresses(cell)]
        return float(from_words(_code(cell), words, self._order(cell)) * cell["scale"] + cell["offset"])

    def _measure(self, name: str, cell: Cell) -> list[int]:
        code = _code(cell)
        raw = (self.sense(name) - cell.get("offset", 0)) / cell.get("scale", 1)
        if math.isnan(raw) and cell.get("invalid"):
            raw = cell["invalid"][0]
        if code in "fd":
            return to_words(code, raw if abs(raw) < 3e38 else math.nan, self._order(cell))
        if math.isnan(raw):
            raise ModbusError(4)
        bits = 1 if cell.get("table") in ("coil", "discrete") else 16 * len(_addresses(cell))
        lowest = -(2 ** (bits - 1)) if code.islower() else 0
        return to_words(code, min(max(round(raw), lowest), lowest + 2**bits - 1), self._order(cell))


def _plausible(cell: Cell) -> float:
    ends = [cell[end] for end in ("min", "max") if cell.get(end) is not None]
    if len(ends) == 1:
        return float(ends[0] + (1 if cell.get("max") is None else -1))
    return float(sum(ends) / 2 if ends else cell.get("offset", 0) + 20 * cell.get("scale", 1))
