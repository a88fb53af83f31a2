"""Elapsed time: how it is written, which unit it is in, and when such numbers are really dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil import units
from hil.tables.dates import DAY_S, DateError, Dates, is_date, readings, split_clock
from hil.tables.numbers import Floats, Numbers, is_missing, tidy
from hil.text import duration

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
_TELLING_ROWS = 10_000  # that show the usual time between rows
_LONGEST_S, _LONGEST_STEP_S = 5 * 365 * DAY_S, 60 * DAY_S  # that a time without a unit is believed for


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
    doubt: DateError | None = None


def serial_dates(
    heading: str, numbers: Floats, unit: str | None, usual_unit: str, order: str | None
) -> Serial | None:
    """Recognise Unix times, the day numbers of a spreadsheet, and dates such as 240513."""
    lowest, highest = np.min(numbers), np.max(numbers)
    for named, size in (("s", 1.0), ("ms", 1e3)):
        if unit in (None, named) and lowest > 6e8 * size and highest < 5e9 * size:
            return Serial("Unix time", numbers / size, zoned=True)
    unlikely = usual_unit in ("h", "d") or re.search("dat|stamp", heading.casefold())  # as elapsed time
    if unit is None and unlikely and lowest > 32000 and highest < 74000:
        return Serial("a spreadsheet's dates", np.round((numbers - _EXCEL_DAYS_TO_1970) * DAY_S, 3), False)
    if unit is None and re.search("dat", heading.casefold()) and lowest > 10100 and highest < 1e6:
        return _six_digit_dates(numbers, order)
    return None


def _six_digit_dates(numbers: Floats, order: str | None) -> Serial | None:
    """Of the orders of year, month and day that fit every row, the one that makes the run shortest."""
    distinct, rows = np.unique(numbers, return_inverse=True)
    days = [readings("{}{}-{}{}-{}{}".format(*f"{n:06.0f}")) if n % 1 == 0 else {} for n in distinct]
    orders = [each for each in days[0] if order in (None, each) and all(each in day for day in days)]
    clocks = sorted(
        (np.array([day[each] for day in days])[rows] * float(DAY_S) for each in orders), key=np.ptp
    )
    if not clocks:
        return None
    tied = any(np.ptp(other) == np.ptp(clocks[0]) for other in clocks[1:])
    doubt = DateError(0, f'"{numbers[0]:06.0f}" can be read in two ways; set date_order') if tied else None
    return Serial("dates of six digits", clocks[0], False, doubt)


def elapsed_unit(
    numbers: Floats, stated: str | None, usual: str, others: Sequence[tuple[str, Sequence[str]]]
) -> tuple[str, str]:
    """The unit of bare numbers, and the grounds for it. `others` are the other columns' first cells.

    Raises ValueError if dates contradict the stated unit, or if no run could be that long in the usual one.
    """
    for (label, cells), (_, following) in pairwise([*others, ("", [""])]):
        if _is_time_of_day(following[0]):
            cells = [f"{day} {hour}" for day, hour in zip(cells, following, strict=True)]
        if shown := _unit_by_dates(label, cells, numbers[: len(cells)]):
            if stated and not units.same(stated, shown):
                cure = f'set time_unit = "{shown}"'
                raise ValueError(f"is said to be in {stated}, but {label} shows it to be in {shown}; {cure}")
            return shown, f"in {shown}, as the dates in {label} show"
    unit_s, first = units.factor(usual, "s"), np.unique(numbers[:_TELLING_ROWS])
    length_s, step_s = numbers.max() * unit_s, np.median(np.diff(first)) * unit_s if len(first) > 2 else 0.0
    if not stated and (length_s > _LONGEST_S or step_s > _LONGEST_STEP_S):
        cure = 'set time_unit = "s", "min", "h" or "d"'
        raise ValueError(f"has no unit, and in {usual} the run would last {duration(length_s)}; {cure}")
    return (stated, f"in {stated}") if stated else (usual, f"taken to be in {usual}")


def _unit_by_dates(heading: str, cells: Sequence[str], elapsed: Floats) -> str | None:
    """The unit of an elapsed time, if a column of dates beside it keeps step with it in one."""
    seconds = _as_dates(heading, cells)
    if seconds is None:
        return None
    span_s, counted = float(np.ptp(seconds)), elapsed - elapsed[0]
    tick_s = DAY_S if not (seconds % DAY_S).any() else 60
    if span_s < 2 * tick_s:
        return None
    slack_s = 0.2 * span_s + tick_s
    for unit in _UNITS:
        run_s = counted * (1e-3 if unit == "ms" else units.factor(unit, "s"))  # which spares loading pint
        if np.abs(seconds - seconds[0] - run_s).max() <= slack_s:
            return unit
    return None


def _as_dates(heading: str, cells: Sequence[str]) -> Floats | None:
    if is_date(cells[0]):
        dates = Dates()
        with suppress(DateError):
            return dates.finish(None, None).seconds if all(map(dates.add, cells)) else None
    elif re.search("utc|unix|epoch|dat|stamp", heading.casefold()):
        numbers = Numbers(())
        if all(map(numbers.add, cells)) and np.isfinite(values := numbers.finish(".")).all():
            serial = serial_dates(heading, values, None, "h", None)
            return serial.seconds if serial else None
    return None


def _is_time_of_day(cell: str) -> bool:
    parts = split_clock(cell[:80])
    return ":" in cell and parts is not None and not parts[0]


def convert(times: Floats, source: str, target: str) -> Floats:
    """Divide where that is the exact way, so that 90 min is 1.5 h to the last digit."""
    size, wanted = units.factor(source, "s"), units.factor(target, "s")
    return times if size == wanted else times * size / wanted
