"""Numbers and text in 16-bit registers. No I/O."""

import struct
from collections.abc import Sequence
from typing import Literal

Kind = Literal["uint16", "int16", "uint32", "int32", "float32", "uint64", "int64", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""The order of a number's bytes on the wire, A being the most significant."""

_CODES = {
    "uint16": "H",
    "int16": "h",
    "uint32": "I",
    "int32": "i",
    "float32": "f",
    "uint64": "Q",
    "int64": "q",
    "float64": "d",
}


def width(kind: Kind) -> int:
    """How many registers a number takes."""
    return struct.calcsize(f">{_CODES[kind]}") // 2


def decode(words: Sequence[int], kind: Kind, order: Order) -> float:
    value: float = struct.unpack(f">{_CODES[kind]}", _bytes(_rearrange(words, order)))[0]
    return value


def encode(value: float, kind: Kind, order: Order) -> list[int]:
    """Raises ValueError if the number does not fit."""
    try:
        data = struct.pack(f">{_CODES[kind]}", value if kind.startswith("float") else round(value))
    except (struct.error, OverflowError):
        raise ValueError(f"{value:g} does not fit in a {kind}") from None
    return _rearrange(struct.unpack(f">{len(data) // 2}H", data), order)


def text(words: Sequence[int], *, low_byte_first: bool) -> str:
    """Printable text, without its padding."""
    data = _bytes(_rearrange(words, "BADC" if low_byte_first else "ABCD"))
    return "".join(filter(str.isprintable, data.decode("latin-1"))).strip()


def _rearrange(words: Sequence[int], order: Order) -> list[int]:
    """To or from ABCD: each order is its own inverse."""
    if order in ("BADC", "DCBA"):
        words = [(word & 0xFF) << 8 | word >> 8 for word in words]
    return list(reversed(words) if order in ("CDAB", "DCBA") else words)


def _bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)
