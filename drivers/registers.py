"""Numbers and text in 16-bit registers. No I/O."""

import struct
from collections.abc import Sequence
from functools import cache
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


@cache
def width(kind: Kind) -> int:
    """How many registers a number takes."""
    return int(kind[-2:]) // 16


def decode(words: Sequence[int], kind: Kind, order: Order) -> float:
    as_words, as_number = _layouts(kind, order)
    value: float = as_number.unpack(as_words.pack(*words))[0]
    return value


def encode(value: float, kind: Kind, order: Order) -> list[int]:
    """Raises ValueError if the number does not fit."""
    as_words, as_number = _layouts(kind, order)
    try:
        return list(as_words.unpack(as_number.pack(value if kind.startswith("float") else round(value))))
    except (struct.error, OverflowError):
        raise ValueError(f"{value:g} does not fit in a {kind}") from None


def text(words: Sequence[int]) -> str:
    """Printable text with the earlier character in each low byte, without its padding."""
    data = struct.pack(f"<{len(words)}H", *words)
    return "".join(filter(str.isprintable, data.decode("latin-1"))).strip()


@cache
def _layouts(kind: Kind, order: Order) -> tuple[struct.Struct, struct.Struct]:
    """The four orders are the two ends of a register crossed with the two ends of the number."""
    ends = {"ABCD": ">>", "BADC": "<>", "CDAB": "<<", "DCBA": "><"}[order]
    return struct.Struct(f"{ends[0]}{width(kind)}H"), struct.Struct(ends[1] + _CODES[kind])
