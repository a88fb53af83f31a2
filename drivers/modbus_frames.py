"""Modbus requests, and finding the one reply that belongs to each. No I/O.

pymodbus builds and decodes the frames. Its clients are not used, because they send an unanswered
write again and accept a reply to another request.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from drivers.errors import NoReplyError, RefusalError

Table = Literal["holding", "input", "coil", "discrete"]

_DECODER = DecodePDU(is_server=False)
_RTU, _TCP = FramerRTU(_DECODER), FramerSocket(_DECODER)
_READS: dict[Table, type[ModbusPDU]] = {
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
}
_REFUSALS = {
    1: "it lacks this function; check the driver and the register's table",
    2: "it has no such register; manuals often count from 1, where the wire counts from 0",
    3: "it rejects the value or the length",
    6: "it is busy",
    10: "the gateway has no route to it",
}
# After these the device may have acted all the same.
_DOUBTS = {4: "it reports a failure", 5: "it is still working", 11: "the gateway gets no reply from it"}


@dataclass(frozen=True)
class Query:
    """A request's function and data, with how those of its reply must begin and how long they must be."""

    pdu: ModbusPDU
    body: bytes
    opening: bytes
    size: int

    @property
    def mirrored(self) -> bool:
        """Whether the reply is a copy of the request, just as an adapter's echo is."""
        return self.pdu.function_code in (5, 6)

    @property
    def shapes(self) -> tuple[tuple[bytes, int], ...]:
        """The opening and size of its reply, and of an exception."""
        return (self.opening, self.size), (bytes([self.pdu.function_code | 0x80]), 2)


@lru_cache(maxsize=1024)
def read(unit: int, table: Table, start: int, count: int) -> Query:
    pdu = _READS[table](dev_id=unit, address=start, count=count)
    size = 2 * count if table in ("holding", "input") else (count + 7) // 8
    return Query(pdu, _body(pdu), bytes([pdu.function_code, size]), 2 + size)


def write(unit: int, function: int, start: int, words: Sequence[int]) -> Query:
    """Function 5 writes a coil, 6 one register and 16 several."""
    pdu: ModbusPDU
    if function == 5:
        pdu = bit_message.WriteSingleCoilRequest(dev_id=unit, address=start, bits=[bool(words[0])])
    elif function == 6:
        pdu = register_message.WriteSingleRegisterRequest(dev_id=unit, address=start, registers=words)
    else:
        pdu = register_message.WriteMultipleRegistersRequest(dev_id=unit, address=start, registers=words)
    return Query(pdu, _body(pdu), _body(pdu)[:5], 5)


def _body(pdu: ModbusPDU) -> bytes:
    return bytes([pdu.function_code]) + _DECODER.encode(pdu)


def rtu_request(query: Query) -> bytes:
    return _RTU.encode(query.body, query.pdu.dev_id, 0)


def tcp_request(query: Query, transaction: int) -> bytes:
    return _TCP.encode(query.body, query.pdu.dev_id, transaction)


def rtu_reply(query: Query, heard: bytes) -> list[int] | None:
    """The reply's registers or bits, wherever it lies among noise and other devices' frames."""
    unit = bytes([query.pdu.dev_id])
    for opening, size in query.shapes:
        start = heard.find(unit + opening)
        while 0 <= start <= len(heard) - size - 3:
            end = start + 1 + size
            if FramerRTU.check_CRC(heard[start:end], int.from_bytes(heard[end : end + 2])):
                return _decode(query, heard[start + 1 : end])
            start = heard.find(unit + opening, start + 1)
    return None


def tcp_reply(query: Query, transaction: int, heard: bytes) -> list[int] | None:
    """The registers or bits of the reply that carries the request's transaction number."""
    for opening, size in query.shapes:
        header = _TCP.encode(bytes(size), query.pdu.dev_id, transaction)[:-size]
        start = heard.find(header + opening)
        if 0 <= start <= len(heard) - len(header) - size:
            return _decode(query, heard[start + len(header) :][:size])
    return None


def _decode(query: Query, body: bytes) -> list[int]:
    request = query.pdu
    if body[0] == request.function_code:
        # Not by the decoder's own method, which spends longer on a debug message than on the frame.
        reply = _DECODER.pdu_table[request.function_code][1]()
        reply.x_decode(body[1:])
        return list(reply.registers) or [int(bit) for bit in reply.bits[: request.count]]
    code = body[1]
    what = f"Modbus exception {code:02X} from address {request.dev_id} at register {request.address}"
    if code in _DOUBTS:
        raise NoReplyError(f"{what}: {_DOUBTS[code]}")
    raise RefusalError(f"{what}: {_REFUSALS.get(code, 'see its manual')}")
