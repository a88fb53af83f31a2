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
    if kind.startswith(("bcd", "signmag")):
        kind = f"uint{kind[-2:]}"
    return _CODES.get(kind) or _CODES[kind[1:]].upper()


def _addresses(cell: Cell) -> range:
    return range(cell["register"], cell["register"] + struct.calcsize(">" + _code(cell)) // 2)


def _key(cell: Cell, address: int | None = None) -> str:
    return f"{cell.get('table', 'holding')} {cell['register'] if address is None else address}"


def _mask(cell: Cell) -> int:
    return 0xFFFF if cell.get("bit") is None else int(2 ** cell.get("bits", 1) - 1) << int(cell["bit"])


def _is_relay(cell: Cell) -> bool:
    return cell.get("table") == "coil" or _mask(cell).bit_count() == 1


def _stored(cell: Cell, number: int) -> int:
    """A whole number as its type spells it, or the nearest that it can."""
    kind, size = cell.get("type", "uint16"), 16 * len(_addresses(cell))
    if kind.startswith("bcd"):
        return int(f"{min(max(number, 0), 10 ** (size // 4) - 1)}", 16)
    if kind.startswith("signmag"):
        return int(min(abs(number), 2 ** (size - 1) - 1) + (number < 0) * 2 ** (size - 1))
    if cell.get("table") in ("coil", "discrete"):
        size = 1
    elif cell.get("bit") is not None:
        size = cell.get("bits", 1)
    lowest = -(2 ** (size - 1)) if kind.startswith("int") else 0
    return int(min(max(number, lowest), lowest + 2**size - 1))


def _meant(cell: Cell, stored: float) -> float:
    kind, top = cell.get("type", "uint16"), 2 ** (16 * len(_addresses(cell)) - 1)
    if kind.startswith("bcd"):
        return sum(int(digit, 16) * 10**place for place, digit in enumerate(f"{int(stored):x}"[::-1]))
    return top - stored if kind.startswith("signmag") and stored >= top else stored


class RegisterMapTwin(ModbusTwin):
    def __init__(self, mount: Mount) -> None:
        self._channels: Mapping[str, Cell] = mount.settings.get("channels", {})
        self._pumps: Mapping[str, Mapping[str, Any]] = mount.settings.get("pumps", {})
        self._levels: Mapping[str, Cell] = mount.settings.get("levels", {})
        cells = [pump.get(part) for pump in self._pumps.values() for part in ("rate", "run", "volume")]
        cells += [cell for level in self._levels.values() for cell in (level, level.get("run"))]
        cells += [*mount.settings.get("setup", []), mount.settings.get("watchdog")]
        self._written: list[Cell] = [cell for cell in cells if cell]
        self.pumps = tuple(self._pumps)
        self.resting = {name: _plausible(cell) for name, cell in self._channels.items()}
        super().__init__(mount)
        self._address = min(self.units)
        others = {self._unit_of(cell) for cell in self._channels.values()}
        self.units = others | {self._address} if self._written else others
        self.functions = {1, 2, 3, 4, 5, 16} | ({6} if mount.settings.get("single_writes", True) else set())

    def power_up(self) -> None:
        self.memory["words"] = {_key(cell, at): 0 for cell in self._written for at in _addresses(cell)}
        self.memory["heard_s"] = self.world.now_s
        for name in self._pumps:
            self.halted(name, "reboot")

    def restore(self, data: Mapping[str, Any]) -> None:
        fresh = self.memory["words"]
        super().restore(data)
        self.memory["words"] = fresh | self.memory["words"]

    def levels(self) -> Mapping[str, float]:
        return {
            name: self._value(cell) * (100 if _is_relay(cell) else 1) * self._is_on(cell.get("run"))
            for name, cell in self._levels.items()
        }

    def answer(self, request: bytes) -> bytes:
        self.memory["heard_s"] = self.world.now_s
        self.memory.pop("has_barked", None)
        return super().answer(request)

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        words = self._shown() if unit == self._address else {}
        if (cell := self.settings.get("serial_number")) and unit == self._address:
            number = self.memory["serial_number"]
            words |= {
                _key(cell, cell["register"] + at): number >> 16 * at & 0xFFFF for at in range(cell["count"])
            }
        for name, cell in self._channels.items():
            here = (self._unit_of(cell), cell.get("table", "holding")) == (unit, table)
            if here and any(start <= address < start + count for address in _addresses(cell)):
                for address, word in zip(_addresses(cell), self._measure(name, cell), strict=True):
                    key = _key(cell, address)
                    if cell.get("bit") is None:
                        words.setdefault(key, word)
                    elif not any(_key(own) == key and _mask(own) & _mask(cell) for own in self._written):
                        words[key] = words.get(key, 0) & ~_mask(cell) | word << cell["bit"]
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
            if not self._is_on(run):
                self.motors[name].stop()
            elif run and volume and _key(run) in written:
                self.motors[name].run(self._value(pump["rate"]), self._value(volume) or None)
            elif not volume and written.keys() & {_key(cell) for cell in (run, pump["rate"]) if cell}:
                self.motors[name].run(self._value(pump["rate"]))

    def wakes_s(self) -> float:
        watchdog = self.settings.get("watchdog")
        if watchdog and self._value(watchdog) and not self.memory.get("has_barked"):
            return float(self.memory["heard_s"] + watchdog["timeout_s"])
        return math.inf

    def step(self) -> None:
        if self.world.now_s >= self.wakes_s():
            for name, motor in self.motors.items():
                motor.stop()
                self.halted(name, "watchdog")
            for cell in self._levels.values():
                run, off = cell.get("run"), ((cell.get("off") or 0) - cell["offset"]) / cell["scale"]
                self._keep(run or cell, run["off"] if run else off)
            self.memory["has_barked"] = True

    def halted(self, pump: str, cause: str) -> None:
        if run := self._pumps[pump].get("run"):
            self._keep(run, run["off"])
        else:
            self._keep(self._pumps[pump]["rate"], 0)

    def _unit_of(self, cell: Cell) -> int:
        return int(self._address if cell.get("address") is None else cell["address"])

    def _is_on(self, switch: Cell | None) -> bool:
        return switch is None or self._words(switch) == [switch["on"]]

    def _shown(self) -> dict[str, int]:
        """Its written registers as they can be read: in place, elsewhere, or not at all."""
        words = dict(self.memory["words"])
        for cell in self._written:
            keys = [_key(cell, address) for address in _addresses(cell)]
            if (cell.get("write_only") or cell.get("read_back")) and cell.get("bit") is None:
                words = {key: word for key, word in words.items() if key not in keys}
        for cell in self._written:
            if (back := cell.get("read_back")) and "on" in cell:
                is_bit = back["bit"] is not None or back["table"] in ("coil", "discrete")
                on = back["on"] if back["on"] is not None else 1 if is_bit else cell["on"]
                shown = on if self._is_on(cell) else int(not on)
                words[_key(back)] = words.get(_key(back), 0) | shown << (back["bit"] or 0)
            elif back:
                held = (self.memory["words"][_key(cell, address)] for address in _addresses(cell))
                words |= {_key(back, address): word for address, word in enumerate(held, back["register"])}
        return words

    def _words(self, cell: Cell) -> list[int]:
        held = (self.memory["words"][_key(cell, address)] for address in _addresses(cell))
        return [(word & _mask(cell)) >> (cell.get("bit") or 0) for word in held]

    def _keep(self, cell: Cell, raw: float) -> None:
        words = self.memory["words"]
        for address, word in zip(_addresses(cell), self._spelt(cell, raw), strict=True):
            words[_key(cell, address)] = words[_key(cell, address)] & ~_mask(cell) | word << (
                cell.get("bit") or 0
            )

    def _order(self, cell: Cell) -> str:
        return cell.get("order") or (
            self.settings.get("order", "ABCD") if len(_addresses(cell)) > 1 else "ABCD"
        )

    def _value(self, cell: Cell) -> float:
        raw = _meant(cell, from_words(_code(cell), self._words(cell), self._order(cell)))
        return float(raw * cell["scale"] + cell["offset"])

    def _measure(self, name: str, cell: Cell) -> list[int]:
        raw = (self.sense(name) - cell.get("offset", 0)) / cell.get("scale", 1)
        return self._spelt(cell, cell["invalid"][0] if math.isnan(raw) and cell.get("invalid") else raw)

    def _spelt(self, cell: Cell, raw: float) -> list[int]:
        if (code := _code(cell)) in "fd":
            return to_words(code, raw if abs(raw) < 3e38 else math.nan, self._order(cell))
        if math.isnan(raw):
            raise ModbusError(4)
        return to_words(code, _stored(cell, round(raw)), self._order(cell))


def _plausible(cell: Cell) -> float:
    ends = [cell[end] for end in ("min", "max") if cell.get(end) is not None]
    if len(ends) == 1:
        return float(ends[0] + (1 if cell.get("max") is None else -1))
    return float(sum(ends) / 2 if ends else cell.get("offset", 0) + 20 * cell.get("scale", 1))
