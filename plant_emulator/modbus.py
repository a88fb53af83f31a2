"""The server's side of Modbus RTU and Modbus TCP."""

import math
import struct
from abc import abstractmethod
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import ClassVar

from plant_emulator.twin import Mount, Twin

_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}


class ModbusError(Exception):
    """Answer with an exception: 1 for a bad function, 2 a bad address, 3 a bad value, 4 a failure."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


def _shifted(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_SHIFTED = [_shifted(byte) for byte in range(256)]


def crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _SHIFTED[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")


def to_words(code: str, value: float, order: str = "ABCD") -> list[int]:
    """A number in registers. `code` is the struct module's, and `order` spells its bytes on the wire."""
    data = _reorder(struct.pack(f">{code}", value), order)
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def from_words(code: str, words: Sequence[int], order: str = "ABCD") -> float:
    return float(struct.unpack(f">{code}", _reorder(b"".join(word.to_bytes(2) for word in words), order))[0])


def _reorder(data: bytes, order: str) -> bytes:
    if order in ("DCBA", "CDAB"):
        data = data[::-1]
    if order in ("BADC", "CDAB"):
        data = bytes(data[at ^ 1] for at in range(len(data)))
    return data


class ModbusTwin(Twin):
    """A twin that is a set of registers. Tables are "holding", "input", "coil" and "discrete"."""

    functions: Collection[int] = (3, 4, 6, 16)
    answers_broadcast: ClassVar[bool] = False
    forgets_after_s = 0.05  # far more than 3.5 characters, as the emulator may be kept waiting

    def __init__(self, mount: Mount) -> None:
        self._tcp = self.loses_corrupt_frames = mount.modbus_tcp
        self.units: Collection[int] = (mount.settings.get("address", 1),)
        self._busy_until_s = -math.inf
        self._stale: dict[tuple[str, int], tuple[float, int]] = {}  # what still shows, and until when
        super().__init__(mount)

    @abstractmethod
    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        """Raises ModbusError to refuse."""

    def write(self, table: str, start: int, words: list[int]) -> None:
        """Raises ModbusError to refuse."""
        raise ModbusError(2)

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        requests = []
        while len(heard) >= (8 if self._tcp else 4):
            size = 6 + int.from_bytes(heard[4:6]) if self._tcp else _rtu_size(heard)
            plausible = 8 <= size <= 260 and heard[2:4] == b"\0\0" if self._tcp else size <= 264
            if plausible and len(heard) < size:
                break
            if plausible and (self._tcp or crc(heard[: size - 2]) == heard[size - 2 : size]):
                requests.append(heard[:size])
                heard = heard[size:]
            else:
                heard = heard[1:]
        return requests, heard

    def addressed(self, request: bytes) -> bool:
        return request[6 if self._tcp else 0] in (0, *self.units)

    def answer(self, request: bytes) -> bytes:
        unit, function, *data = request[6:] if self._tcp else request[:-2]
        try:
            body = bytes([unit, function]) + self._serve(unit or min(self.units), function, bytes(data))
        except ModbusError as error:
            body = bytes([unit, function | 0x80, error.code])
        if self._tcp:
            body = b"\0" + body[1:] if self.world.fault("unit-zero", self.name) else body
            return request[:4] + len(body).to_bytes(2) + body
        return body + crc(body) if unit or self.answers_broadcast else b""

    def _serve(self, unit: int, function: int, data: bytes) -> bytes:
        if busy := self.world.fault("busy", self.name):
            if self.world.now_s < self._busy_until_s:
                raise ModbusError(6)
            self._busy_until_s = self.world.now_s + busy.details["delay_s"]
        if function not in self.functions:
            raise ModbusError(1)
        if len(data) < 4:
            raise ModbusError(3)
        start, count = struct.unpack(">HH", data[:4])
        if function in _TABLES:
            if not 1 <= count <= (2000 if function < 3 else 125):
                raise ModbusError(3)
            values = self._show(unit, _TABLES[function], start, count)
            if function < 3:
                packed = sum(bit << at for at, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
            else:
                packed = struct.pack(f">{count}H", *values)
            return bytes([len(packed)]) + packed
        if function == 5 and count in (0, 0xFF00):
            self._take(unit, "coil", start, [count >> 15])
        elif function == 6:
            self._take(unit, "holding", start, [count])
        elif function == 16 and 1 <= count <= 123 and len(data) == 5 + 2 * count == 5 + data[4]:
            self._take(unit, "holding", start, list(struct.unpack(f">{count}H", data[5:])))
        else:
            raise ModbusError(3)
        return data[:4]

    def _show(self, unit: int, table: str, start: int, count: int) -> list[int]:
        hidden = self.world.fault("write-only", self.name)
        if hidden and start <= hidden.details["register"] < start + count:
            raise ModbusError(3)
        values = self.read(unit, table, start, count)
        if self._stale:
            self._stale = {key: old for key, old in self._stale.items() if old[0] > self.world.now_s}
            return [self._stale.get((table, at), (0, now))[1] for at, now in enumerate(values, start)]
        return values

    def _take(self, unit: int, table: str, start: int, words: list[int]) -> None:
        if late := self.world.fault("late-read-back", self.name):
            until_s = self.world.now_s + late.details["delay_s"]
            with suppress(ModbusError):
                olds = enumerate(self._show(unit, table, start, len(words)), start)
                self._stale |= {(table, at): (until_s, old) for at, old in olds}
        self.write(table, start, words)


def _rtu_size(heard: bytes) -> int:
    if 1 <= heard[1] <= 6:
        return 8
    if heard[1] in (15, 16):
        return 9 + (heard[6] if len(heard) > 6 else 0)
    return len(heard)  # a function of unknown length counts if the frame happens to be whole
