"""A column of numbers, in whichever way they are written."""

import math
import re
from array import array
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hil import units
from hil.tables.names import lab_unit

Floats = NDArray[np.float64]

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "null", "none", "nil", "missing"]
) | {"nd", "n.d.", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "\\n"}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[-+]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_WITH_UNIT = re.compile(r"([-+.,\d]*\d(?:[eE][-+]?\d+)?) ?([^\W\d].*|[%/].*)")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})
_LONGEST = 80


def tidy(cell: str) -> str:
    """A cell without padding, typographic signs, or the marks that make a spreadsheet keep it as text."""
    text = cell.translate(_PLAIN).strip().removeprefix("'")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def is_missing(cell: str) -> bool:
    return tidy(cell).casefold() in _MISSING


def parse_number(text: str) -> tuple[float, str | None] | None:
    """A number, and the decimal mark that it proves. `1,234` proves none, and is read as 1.234."""
    if len(text) > _LONGEST:
        return None
    if _EITHER.fullmatch(text):
        return float(text.replace(",", ".")), None
    if match := _DECIMAL.fullmatch(text):
        return float(text.replace(",", ".")), match[1] or match[2]
    if match := _GROUPED.fullmatch(text):
        mark = match[2] or {".": ",", ",": "."}.get(match[1])
        return float(text.replace(match[1], "").replace(",", ".")), mark
    return None


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some of these cells prove."""
    numbers = (parse_number(tidy(cell)) for cell in cells)
    return {number[1] for number in numbers if number and number[1]}


class Numbers:
    """Collects a column. Whether `1,234` is above or below 2 is settled at the end, from the other cells."""

    def __init__(self, missing: Iterable[str], unit: str = "") -> None:
        self.unit = unit
        self.marks: set[str] = set()
        self._missing = {tidy(text).casefold() for text in missing}
        self._missing_values = {number[0] for text in self._missing if (number := parse_number(text))}
        self._values = array("d")
        self._undecided = {".": array("q"), ",": array("q")}
        self._converted: dict[int, float] = {}
        self.first_undecided: dict[str, tuple[int, str]] = {}

    def add(self, cell: str) -> bool:
        """Take the next cell. An unreadable one counts as missing, and the answer is then False."""
        try:
            value = float(cell)
        except ValueError:
            return self._add_unusual(cell)
        if value - value != 0 or "_" in cell or cell[-1] > "9" or cell[-1] < "0":
            return self._add_unusual(cell)
        if cell[-4:-3] == "." and _EITHER.fullmatch(cell.strip()):
            self._postpone(".", cell)
        elif "." in cell:
            self.marks.add(".")
        self._values.append(value)
        return True

    def extend(self, values: Floats) -> None:
        self._values.frombytes(values.data.cast("B"))

    def _add_unusual(self, cell: str) -> bool:
        text = tidy(cell)
        missing = text.casefold() in _MISSING or text.casefold() in self._missing
        number = None if missing else parse_number(text)
        if not missing and number is None and (match := _WITH_UNIT.fullmatch(text[:_LONGEST])):
            try:
                self._converted[len(self._values)] = units.factor(
                    lab_unit(match[2]) or match[2], lab_unit(self.unit) or self.unit
                )
                text, number = match[1], parse_number(match[1])
            except ValueError:
                pass
        if number is None or not math.isfinite(number[0]):
            self._values.append(math.nan)
            return missing
        if number[1]:
            self.marks.add(number[1])
        elif _EITHER.fullmatch(text):
            self._postpone(text[-4], text)
        self._values.append(number[0])
        return True

    @property
    def has_units(self) -> bool:
        return bool(self._converted)

    def drop_last(self) -> None:
        """Forget a cell that was unreadable."""
        self._values.pop()
        self._converted.pop(len(self._values), None)

    def _postpone(self, mark: str, cell: str) -> None:
        self.first_undecided.setdefault(mark, (len(self._values), cell.strip()))
        self._undecided[mark].append(len(self._values))

    def finish(self, decimal: str) -> Floats:
        """The values in `unit`, given the decimal mark. It is the last thing to be asked, and only once."""
        values = np.frombuffer(self._values)
        grouped = np.array(self._undecided["," if decimal == "." else "."], dtype=np.int64)
        values[grouped] = np.round(values[grouped] * 1000)
        values[np.isin(values, list(self._missing_values))] = np.nan
        values[list(self._converted)] *= list(self._converted.values())
        return values
