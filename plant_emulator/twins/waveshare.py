"""Waveshare analog modules. An output holds its last value for as long as the module has power."""

import math
from collections.abc import Mapping

from plant_emulator.modbus import ModbusError, ModbusTwin
from plant_emulator.twin import Mount


def _part(words: list[int], offset: int, count: int) -> slice:
    if offset < 0 or offset + count > len(words):
        raise ModbusError(2)
    return slice(offset, offset + count)


class OutputTwin(ModbusTwin):
    """With a pump on each output that the settings name."""

    functions = (3, 6, 16)
    answers_broadcast = True

    def __init__(self, mount: Mount) -> None:
        self.pumps = tuple(mount.settings.get("pumps", ()))
        super().__init__(mount)

    def power_up(self) -> None:
        self.memory["outputs"] = [0] * 8

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        facts = {0x2000: 0x0001, 0x4000: unit, 0x8000: 100}
        if count == 1 and start in facts:
            return [facts[start]]
        return list(self.memory["outputs"][_part(self.memory["outputs"], start, count)])

    def write(self, table: str, start: int, words: list[int]) -> None:
        outputs, (zero, full) = self.memory["outputs"], self._ends
        if max(words) > full:
            raise ModbusError(3)
        outputs[_part(outputs, start, len(words))] = words
        for name, motor in self.motors.items():
            if start < int(name) <= start + len(words):
                share = (outputs[int(name) - 1] - zero) / (full - zero)
                motor.run(share * self.settings["pumps"][name]["max_rate_ml_min"])

    def levels(self) -> Mapping[str, float]:
        (zero, full), levels = self._ends, {}
        for number, count in enumerate(self.memory["outputs"], 1):
            if scaled := self.settings.get("levels", {}).get(str(number)):
                first, last = scaled["range"]
                levels[str(number)] = first + (last - first) * max(count - zero, 0) / (full - zero)
            elif str(number) not in self.pumps:
                levels[str(number)] = count / 1000
        return levels

    @property
    def _ends(self) -> tuple[int, int]:
        signal = self.settings["signal"]
        return 4000 if signal == "4-20mA" else 0, 10_000 if signal == "0-10V" else 20_000


class InputTwin(ModbusTwin):
    def __init__(self, mount: Mount) -> None:
        self._voltage = mount.settings.get("voltage", [])
        self.resting = {str(number): 2.5 if number in self._voltage else 12.0 for number in range(1, 9)}
        super().__init__(mount)

    def power_up(self) -> None:
        self.memory.setdefault("ranges", [0 if number in self._voltage else 3 for number in range(1, 9)])

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        ranges = self.memory["ranges"]
        if table == "holding":
            return list(ranges[_part(ranges, start - 0x1000, count)])
        return [self._convert(index) for index in range(8)[_part(ranges, start, count)]]

    def write(self, table: str, start: int, words: list[int]) -> None:
        if max(words) > 4:
            raise ModbusError(3)
        self.memory["ranges"][_part(self.memory["ranges"], start - 0x1000, len(words))] = words

    def _convert(self, index: int) -> int:
        """Twelve bits. On the 4-20 mA range, a broken loop reads like a true 4 mA."""
        signal, chosen = self.sense(str(index + 1)), self.memory["ranges"][index]
        full = 20_000 if chosen in (2, 3) else 10_000
        level = 0 if math.isnan(signal) else min(max(1000 * signal, 0), full)
        return max(round(round(level / full * 4095) * full / 4095), 4000 if chosen == 3 else 0)
