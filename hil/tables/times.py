"""A table's time column: elapsed time with a unit, or dates."""

import re
from dataclasses import dataclass

import numpy as np

from hil import units
from hil.tables.dates import DAY_S, Dates, is_date
from hil.tables.numbers import Floats, Numbers, is_missing, tidy

_UNITS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds sekunden",
    "min": "min mins minute minutes minuten",
    "h": "h hr hrs hour hours std stunden",
    "d": "d day days tage",
}
UNIT_BY_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_STOPWATCH = re.compile(r"(?:(\d{1,4})(?:\.| days?,? |d ))?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_EXCEL_DAYS_TO_1970 = 25569


def unit_in(heading: str) -> str | None:
    """The unit of time that a heading names, as in `Hours`, `time_h` or `Age (d)`."""
    words = re.findall(r"[^\W\d_]+", heading.casefold())
    if ":" in heading:  # hh:mm:ss
        return None
    return next((UNIT_BY_WORD[word] for word in reversed(words) if word in UNIT_BY_WORD), None)


def is_time(cell: str) -> bool:
    return is_date(cell) or Elapsed("s").add(cell)


class Elapsed:
    """Collects times such as `1.5`, `90 min` and `1:30:00`, in `unit`."""

    def __init__(self, unit: str) -> None:
        self.numbers = Numbers((), unit)
        self.bare = True

    def add(self, cell: str) -> bool:
        """Take the next cell, if it is a time."""
        if not cell[-1:].isdigit():
            if is_missing(cell):
                return False
            self.bare = self.bare and not cell.strip()[-1].isalpha()
        if ":" in cell and (match := _STOPWATCH.fullmatch(tidy(cell))):
            days, hours, minutes, seconds = (
                float((part or "0").replace(",", ".")) for part in match.groups()
            )
            cell = f"{((days * 24 + hours) * 60 + minutes) * 60 + seconds:.6f} s"
            self.bare = False
        if not (readable := self.numbers.add(cell)):
            self.numbers.drop_last()
        return readable


@dataclass(frozen=True)
class Serial:
    """Dates that a program wrote as plain numbers."""

    kind: str
    seconds: Floats
    zoned: bool


def serial_dates(heading: str, numbers: Floats, unit: str | None, usual_unit: str) -> Serial | None:
    """Recognise Unix times, and the day numbers of a spreadsheet."""
    lowest, highest = np.min(numbers), np.max(numbers)
    for named, size in (("s", 1.0), ("ms", 1e3)):
        if unit in (None, named) and lowest > 6e8 * size and highest < 5e9 * size:
            return Serial("Unix time", numbers / size, zoned=True)
    unlikely = usual_unit in ("h", "d") or re.search("dat|stamp", heading.casefold())  # as elapsed time
    if unit is None and unlikely and lowest > 32000 and highest < 74000:
        return Serial("a spreadsheet's dates", np.round((numbers - _EXCEL_DAYS_TO_1970) * DAY_S, 3), False)
    return None


def convert(times: Floats, source: str, target: str) -> Floats:
    """Divide where that is the exact way, so that 90 min is 1.5 h to the last digit."""
    size, wanted = units.factor(source, "s"), units.factor(target, "s")
    return times if size == wanted else times * size / wanted


def collector(first_cell: str, stated_unit: str | None, usual_unit: str) -> Dates | Elapsed:
    """What reads a column that starts with this cell."""
    counted = stated_unit and first_cell.strip().isdigit()  # 20240112 may be a number of seconds
    return Dates() if is_date(first_cell) and not counted else Elapsed(stated_unit or usual_unit)
