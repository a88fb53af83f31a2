"""The fast way through a long, clean text table: many lines at once, as an array of bytes.

It takes only what reading row by row would read the same, to the last bit, and declines anything else.
numpy's own `loadtxt` takes four times as long as pandas, and knows no empty cell and no decimal comma.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.tables.numbers import Floats, is_missing

_WIDEST = 40
_EXACT = 15  # so many digits make a whole number that a float holds, so one division rounds as float() does
_POWERS = np.array([float(10**n) for n in range(_WIDEST + 1)])


@dataclass(frozen=True)
class Block:
    """Lines of one width. `starts` and `ends` have the place of each cell in `codes`, by row and column."""

    codes: NDArray[np.uint8]
    starts: NDArray[np.intp]
    ends: NDArray[np.intp]

    @classmethod
    def of(cls, text: str, separator: str, width: int) -> "Block | None":
        """None unless each line has that many cells, and no quotes but those around a whole cell."""
        padding = bytes(_WIDEST)
        codes = np.frombuffer(b"".join([padding, text.encode(), b"\n", padding]), np.uint8)
        breaks = codes == ord("\n")
        ends = np.flatnonzero(breaks | (codes == ord(separator)))
        if len(ends) != width * np.count_nonzero(breaks) or not breaks[ends[width - 1 :: width]].all():
            return None
        starts = np.append(_WIDEST - 1, ends[:-1])
        starts += 1
        if '"' in text:
            quoted = (codes[starts] == ord('"')) & (codes[ends - 1] == ord('"')) & (ends - starts > 1)
            if 2 * quoted.sum() != text.count('"'):
                return None
            starts, ends = starts + quoted, ends - quoted
        return cls(codes, starts.reshape(-1, width), ends.reshape(-1, width))

    def __len__(self) -> int:
        return len(self.starts)

    def _bytes_from(self, starts: NDArray[np.intp], size: int) -> NDArray[np.uint8]:
        windows: NDArray[np.void] = np.ndarray(len(self.codes) - size + 1, f"V{size}", self.codes, strides=1)
        return windows[starts].view(np.uint8).reshape(-1, size)

    def texts(self, column: int, rows: slice | NDArray[np.intp] = np.s_[:]) -> NDArray[np.bytes_]:
        """A very long cell is cut short."""
        starts = self.starts[rows, column]
        lengths = self.ends[rows, column] - starts
        size = int(np.clip(lengths.max(), 1, _WIDEST))
        cells = self._bytes_from(starts, size)
        if lengths.min() < size:
            cells *= np.arange(size) < lengths[:, None]
        return cells.view(f"S{size}").ravel()

    def fits(self, column: int) -> bool:
        return bool((self.ends[:, column] - self.starts[:, column]).max() <= _WIDEST)

    def numbers(self, column: int, decimal: str) -> Floats | None:
        """With NaN for no value. None if a cell is anything else than a number with this decimal mark."""
        starts, ends = (np.ascontiguousarray(each[:, column]) for each in (self.starts, self.ends))
        if (ends - starts).max() > _WIDEST:
            return None
        lengths = (ends - starts).astype(np.uint8)
        size = min(max(int(lengths.max()) + 3, 4), _EXACT + 5) // 4 * 4
        # A row for each place in a cell, with the cells flush right.
        codes = np.ascontiguousarray(self._bytes_from(ends - size, size).T)
        to_the_right = np.arange(size, dtype=np.uint8)[::-1, None]
        codes *= to_the_right < lengths
        digits, marks = codes - np.uint8(ord("0")), codes == ord(decimal)
        is_digit = digits < 10
        values = _whole_numbers(digits * is_digit, np.uint8(10) - np.uint8(9) * marks)
        count, marked, places = (
            each.sum(axis=0, dtype=np.uint8) for each in (is_digit, marks, marks * to_the_right)
        )
        negative = self.codes.take(starts) == ord("-")
        plain = (count + marked + negative == lengths) & (marked <= 1) & (count > 0) & (count <= _EXACT)
        values /= _POWERS.take(places * plain)
        np.negative(values, out=values, where=negative)
        values[~plain] = np.nan
        if len(others := np.flatnonzero(~plain & (lengths > 0))):
            if (found := _other_numbers(self.texts(column, others), decimal)) is None:
                return None
            values[others] = found
        return values


def _whole_numbers(digits: NDArray[Any], shifts: NDArray[Any]) -> Floats:
    """By Horner's rule, with a row for each place. Neighbours are first joined in small integers."""
    for kind in (np.uint8, np.uint16):
        digits, shifts = digits.astype(kind, copy=False), shifts.astype(kind, copy=False)
        digits, shifts = digits[::2] * shifts[1::2] + digits[1::2], shifts[::2] * shifts[1::2]
    values: Floats = digits[0].astype(float)
    for shift, digit in zip(shifts[1:], digits[1:], strict=True):
        values *= shift
        values += digit
    return values


def _other_numbers(cells: NDArray[np.bytes_], decimal: str) -> Floats | None:
    """Those with an exponent, padding or many digits, and words for no value."""
    allowed = np.zeros(256, dtype=bool)
    allowed[list(f"0123456789{decimal}+-eE \0".encode())] = True
    codes = cells.view(np.uint8).reshape(len(cells), -1)
    words = ~allowed.take(codes).all(axis=1)
    if not all(is_missing(word.decode(errors="replace")) for word in np.unique(cells[words])):
        return None
    codes[codes == ord(decimal)] = ord(".")
    values = np.full(len(cells), np.nan)
    with suppress(ValueError):
        values[~words] = list(map(float, cells[~words].tolist()))
        return None if np.isinf(values).any() else values
    return None
