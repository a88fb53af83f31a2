"""A Waveshare relay board, with a pump of 1 mL/min on every relay.

Where nothing is published it does as other emulators do: a coil reads 1 during a pulse, and any write
takes the place of a running pulse.
"""

import struct
from collections.abc import Mapping

from plant_emulator.modbus import ModbusError, ModbusTwin
from plant_emulator.twin import Mount


class RelayTwin(ModbusTwin):
    functions = (1, 3, 5, 6)

    def __init__(self, mount: Mount) -> None:
        self.pumps = tuple(str(number + 1) for number in range(mount.settings["relays"]))
        super().__init__(mount)

    def power_up(self) -> None:
        self.memory["closed_until_s"] = {}  # None is for good
        self.memory.setdefault("modes", [0] * len(self.pumps))

    def levels(self) -> Mapping[str, float]:
        levels = dict.fromkeys(self.pumps, 0.0)
        for name, until_s in self.memory["closed_until_s"].items():
            if until_s is None or self.world.now_s < until_s:
                levels[name] = 100.0
        return levels

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        if table == "coil":
            cells = {index: int(level > 0) for index, level in enumerate(self.levels().values())}
        else:
            cells = {0x2000: 1, 0x4000: unit, 0x8000: 200} | dict(enumerate(self.memory["modes"], 0x1000))
        if any(address not in cells for address in range(start, start + count)):
            raise ModbusError(2)
        return [cells[address] for address in range(start, start + count)]

    def write(self, table: str, start: int, words: list[int]) -> None:
        if not 0 <= start - 0x1000 < len(self.pumps):
            raise ModbusError(2)
        if words[0] > 3:
            raise ModbusError(3)
        self.memory["modes"][start - 0x1000] = words[0]

    def _serve(self, unit: int, function: int, data: bytes) -> bytes:
        if function != 5 or len(data) != 4:
            return super()._serve(unit, function, data)
        kind, index, value = struct.unpack(">BBH", data)
        if kind not in (0, 2) or not (index < len(self.pumps) or (kind, index) == (0, 0xFF)):
            raise ModbusError(2)
        if not (1 <= value <= 0x7FFF if kind else value in (0, 0xFF00, 0x5500)):
            raise ModbusError(3)
        for name in self.pumps if index == 0xFF else (self.pumps[index],):
            if self.memory["modes"][int(name) - 1] != 1:  # one that follows its input only pretends to obey
                self._switch(name, value, is_pulse=bool(kind))
        return data

    def _switch(self, name: str, value: int, *, is_pulse: bool) -> None:
        motor, closed = self.motors[name], self.memory["closed_until_s"]
        if is_pulse or value == 0xFF00 or (value == 0x5500 and not self.levels()[name]):
            motor.run(1.0, value / 600 if is_pulse else None)
            closed[name] = motor.ends_s
        else:
            motor.stop()
            closed.pop(name, None)
