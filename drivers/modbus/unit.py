"""One Modbus address on a bus, over RTU, RTU through a serial server, or Modbus TCP."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

from drivers.bus import Request
from drivers.errors import ProtocolError
from drivers.link import Link
from drivers.modbus import frames
from drivers.modbus.frames import BusyError, Query, Table

_BUSY_PAUSES_S = (0.02, 0.04, 0.08, 0.16, 0.32)
_SHOWS_WITHIN_S = 0.5


class ModbusUnit:
    """Reads and writes registers by their addresses on the wire, which count from 0."""

    def __init__(self, link: Link, address: int) -> None:
        self._link = link
        self._address = address

    def read(self, start: int, count: int, table: Table = "holding") -> list[int]:
        return self._ask(frames.read(self._address, table, start, count))

    def read_once(self, start: int, count: int, table: Table = "holding") -> list[int]:
        return self.once(frames.read(self._address, table, start, count))

    def write(self, start: int, words: Sequence[int], function: int = 16) -> None:
        """Write what is safe to write twice."""
        self._ask(frames.write(self._address, function, start, words))

    def write_once(self, start: int, words: Sequence[int], function: int = 16) -> None:
        self.once(frames.write(self._address, function, start, words))

    def once(self, query: Query) -> list[int]:
        """A device that says it is busy has done nothing, so it is asked again a little later."""
        for pause_s in _BUSY_PAUSES_S:
            try:
                return self._link.once(self._request(query))
            except BusyError:
                self._link.host.sleep(pause_s)
        return self._link.once(self._request(query))

    def put(self, start: int, words: Sequence[int], function: int = 16) -> None:
        """Write and read back: a device may adjust a value, and an echo looks like an acknowledgement."""
        self.write(start, words, function)
        held: list[int] = []

        def shows() -> bool:
            held[:] = self.read(start, len(words), "coil" if function == 5 else "holding")
            return held == list(words)

        if not self._link.soon(shows, _SHOWS_WITHIN_S):
            raise ProtocolError(
                f"register {start} at address {self._address} holds {held} after {list(words)} was written; "
                "check the value's range, and that the device is under remote control"
            )

    def _ask(self, query: Query) -> list[int]:
        return self._link.persist(lambda: self.once(query))

    def _request(self, query: Query) -> Request[list[int]]:
        kind = self._link.kind
        copy: Literal["answer"] | None = "answer" if query.mirrored else None
        if kind == "tcp":
            number = (self._link.next_number() - 1) % 0xFFFF + 1
            data, parse = frames.tcp_request(query, number), partial(frames.tcp_reply, query, number)
            # Not `numbered`: a simple gateway gives a late reply the number of the latest request.
            return Request(data, parse, self._address, copy=copy)
        gap_s = 0.0 if kind == "rtu+tcp" else self._link.bus.line.frame_gap_s  # a serial server keeps its own
        return Request(
            frames.rtu_request(query), partial(frames.rtu_reply, query), self._address, gap_s=gap_s, copy=copy
        )
