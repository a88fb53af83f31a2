"""Modbus requests, and finding the one reply that belongs to each. No I/O.

pymodbus frames the requests and checks the replies. Its clients are not used, because they send an
unanswered write again and accept a reply to another request.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.errors import NoReplyError, RefusalError

Table = Literal["holding", "input", "coil", "discrete"]

_RTU, _TCP = FramerRTU(DecodePDU(is_server=False)), FramerSocket(DecodePDU(is_server=False))
_READS: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_ANY_UNIT = (0, 255)  # what a device that is its own TCP server may call itself
_BUSY = 6
_REFUSALS = {
    1: "it lacks this function; check the driver and the register's table",
    2: "it has no such register; manuals often count from 1, where the wire counts from 0",
    3: "it rejects the value or the length",
    _BUSY: "it is busy",
    10: "the gateway has no route to it",
}
# After these the device may have acted all the same.
_DOUBTS = {4: "it reports a failure", 5: "it is still working", 11: "the gateway gets no reply from it"}


class BusyError(RefusalError):
    """It did nothing, and may do it if it is asked a little later."""


@dataclass(frozen=True)
class Query:
    """A request's function and data, with how those of its reply must begin and how long they must be."""

    unit: int
    body: bytes
    opening: bytes
    size: int

    @property
    def mirrored(self) -> bool:
        """Whether the reply is a copy of the request, just as an adapter's echo is."""
        return self.body[0] in (5, 6)

    @property
    def shapes(self) -> tuple[tuple[bytes, int], ...]:
        """The opening and size of its reply, and of an exception."""
        return (self.opening, self.size), (bytes([self.body[0] | 0x80]), 2)


@lru_cache(maxsize=1024)
def read(unit: int, table: Table, start: int, count: int) -> Query:
    size = 2 * count if table in ("holding", "input") else (count + 7) // 8
    return Query(
        unit, struct.pack(">BHH", _READS[table], start, count), bytes([_READS[table], size]), 2 + size
    )


def write(unit: int, function: int, start: int, words: Sequence[int]) -> Query:
    """Function 5 writes a coil, 6 one register and 16 several."""
    if function == 16:
        body = struct.pack(f">BHHB{len(words)}H", function, start, len(words), 2 * len(words), *words)
    else:
        body = struct.pack(">BHH", function, start, 0xFF00 * bool(words[0]) if function == 5 else words[0])
    return Query(unit, body, body[:5], 5)


def rtu_request(query: Query) -> bytes:
    return _RTU.encode(query.body, query.unit, 0)


def tcp_request(query: Query, transaction: int) -> bytes:
    return _TCP.encode(query.body, query.unit, transaction)


def rtu_reply(query: Query, heard: bytes) -> list[int] | None:
    """The reply's registers or bits, wherever it lies among noise and other devices' frames."""
    unit = bytes([query.unit])
    for opening, size in query.shapes:
        start = heard.find(unit + opening)
        while 0 <= start <= len(heard) - size - 3:
            body = heard[start + 1 :][:size]
            if heard.startswith(_RTU.encode(body, query.unit, 0), start):
                return _decode(query, body)
            start = heard.find(unit + opening, start + 1)
    return None


def tcp_reply(query: Query, transaction: int, heard: bytes) -> list[int] | None:
    """The registers or bits of the reply that carries the request's transaction number."""
    for unit in (query.unit, *_ANY_UNIT) if heard else ():
        for opening, size in query.shapes:
            header = _TCP.encode(bytes(size), unit, transaction)[:-size]
            start = heard.find(header + opening)
            if 0 <= start <= len(heard) - len(header) - size:
                return _decode(query, heard[start + len(header) :][:size])
    return None


def _decode(query: Query, body: bytes) -> list[int]:
    function, start, count = struct.unpack_from(">BHH", query.body)
    if body[0] != function:
        code = body[1]
        what = f"Modbus exception {code:02X} from address {query.unit} at register {start}"
        if code in _DOUBTS:
            raise NoReplyError(f"{what}: {_DOUBTS[code]}")
        cause = _REFUSALS.get(code, "see its manual")
        if (function, code) == (6, 1):
            cause = "it lacks function 6; give a mapped device single_writes = false"
        raise (BusyError if code == _BUSY else RefusalError)(f"{what}: {cause}")
    if function in (1, 2):
        bits = int.from_bytes(body[2:], "little")
        return [bits >> at & 1 for at in range(count)]
    return list(struct.unpack_from(f">{count}H", body, 2)) if function in (3, 4) else []
