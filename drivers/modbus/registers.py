"""Numbers and text in 16-bit registers. No I/O."""

import math
import struct
from collections.abc import Sequence
from functools import cache
from typing import Literal, cast

Kind = Literal[
    "uint16", "int16", "uint32", "int32", "float32", "uint64", "int64", "float64",
    "bcd16", "bcd32", "signmag16", "signmag32",
]  # fmt: skip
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
    "bcd16": "H",
    "bcd32": "I",
    "signmag16": "H",
    "signmag32": "I",
}


@cache
def width(kind: Kind) -> int:
    """How many registers a number takes."""
    return int(kind[-2:]) // 16


def span(kind: Kind) -> tuple[float, float]:
    """The least and the greatest number that it can hold."""
    bits = 16 * width(kind)
    spans = {
        "uint": (0, 2**bits - 1),
        "int": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1),
        "bcd": (0, 10 ** (bits // 4) - 1),
        "signmag": (1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1),
        "float": (-3e38, 3e38),
    }
    return spans[kind[:-2]]


def decode(words: Sequence[int], kind: Kind, order: Order) -> float:
    """NaN for registers that hold no such number."""
    as_words, as_number = _layouts(kind, order)
    value = as_number.unpack(as_words.pack(*words))[0]
    if kind.startswith("bcd"):
        return int(digits) if (digits := f"{value:x}").isdecimal() else math.nan
    if kind.startswith("signmag") and value > (greatest := span(kind)[1]):
        value = greatest + 1 - value
    return cast("float", value)


def encode(value: float, kind: Kind, order: Order) -> list[int]:
    """Raises ValueError if the number does not fit."""
    as_words, as_number = _layouts(kind, order)
    try:
        number = value if kind.startswith("float") else _bits(round(value), kind)
        return list(as_words.unpack(as_number.pack(number)))
    except (struct.error, OverflowError):
        raise ValueError(f"{value:g} does not fit in a {kind}") from None


def _bits(number: int, kind: Kind) -> int:
    least, greatest = span(kind)
    if not least <= number <= greatest:
        raise OverflowError
    if kind.startswith("bcd"):
        return int(str(number), 16)
    return int(greatest) + 1 - number if kind.startswith("signmag") and number < 0 else number


def text(words: Sequence[int]) -> str:
    """Printable text with the earlier character in each low byte, without its padding."""
    data = struct.pack(f"<{len(words)}H", *words)
    return "".join(filter(str.isprintable, data.decode("latin-1"))).strip()


@cache
def _layouts(kind: Kind, order: Order) -> tuple[struct.Struct, struct.Struct]:
    """The four orders are the two ends of a register crossed with the two ends of the number."""
    ends = {"ABCD": ">>", "BADC": "<>", "CDAB": "<<", "DCBA": "><"}[order]
    return struct.Struct(f"{ends[0]}{width(kind)}H"), struct.Struct(ends[1] + _CODES[kind])
