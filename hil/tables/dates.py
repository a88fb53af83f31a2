"""A column of dates, in the usual spellings, with time zones and daylight saving."""

import math
import re
from array import array
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from hil.tables.numbers import Floats, tidy

DAY_S = 86400
_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<![\d:]))(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:]) ?(?:([ap])\.?m\.?)?"
    r" ?(Z\b|[A-Z]{3,4}\b)? ?(?:([-+])(\d\d?):?(\d\d)?\b)?",
    re.IGNORECASE,
)
_WITHIN_HOUR = re.compile(rb":\d\d(:\d\d([.,]\d{1,9})?)?")
_COMPACT = re.compile(r"^((?:19|20)\d{6})[T_ ]?(\d\d)(\d\d)(\d\d)")
_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})\.?|((?:19|20)\d\d)()(\d\d)(\d\d)")
# Only abbreviations that mean one thing the world over; CST, IST and BST do not.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONE_HOURS |= {
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_ORDERS = ("dmy", "mdy", "ymd")


class DateError(ValueError):
    """A column's dates cannot be settled. `row` counts from 0."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


@dataclass(frozen=True)
class Instants:
    """Seconds since 1970, in UTC if `zoned` and otherwise as the wall clock showed them.

    With `doubt`, the intervals are right but the day is a guess, which is not good enough to merge on.
    """

    seconds: Floats
    zoned: bool
    doubt: DateError | None = None


def split_clock(text: str) -> tuple[str, float, float] | None:
    """The day's text, the seconds into the day, and the offset from UTC in seconds or NaN."""
    if ":" not in text:
        text = _COMPACT.sub(r"\1 \2:\3:\4", text)
    match = _CLOCK.search(text)
    if match is None:
        return text, 0.0, math.nan
    hour, minute, second, half, zone, sign, zone_hour, zone_minute = match.groups()
    hours, seconds = int(hour), float(second.replace(",", ".")) if second else 0.0
    if hours > (12 if half else 24) or minute > "59" or seconds >= 61:
        return None
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    offset = math.nan
    if sign:
        offset = (int(zone_hour) * 3600 + int(zone_minute or 0) * 60) * (-1 if sign == "-" else 1)
    elif zone:
        if zone.upper() not in _ZONE_HOURS:
            return None
        offset = _ZONE_HOURS[zone.upper()] * 3600
    day = (text[: match.start()] + text[match.end() :]).strip(" ,")
    return day, hours * 3600 + int(minute) * 60 + seconds, offset


@lru_cache(maxsize=4096)
def readings(text: str) -> dict[str, int]:
    """The days since 1970 that a date may stand for, by the order of its parts."""
    found = {}
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()[:4] if match[1] else match.groups()[4:]
        for order in _ORDERS:
            part = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
            year = int(part["y"]) + (2000 if len(part["y"]) == 2 else 0)
            try:
                if 1900 <= year < 2200:
                    found[order] = (date(year, int(part["m"]), int(part["d"])) - _EPOCH.date()).days
            except ValueError:
                continue
    elif len(text) < 40 and re.search("[A-Za-z]{3}", text):
        try:  # two defaults give one answer only if the text leaves nothing out
            one, other = (
                parser.parse(text, default=datetime(n, n - 2000, n - 2000), ignoretz=True)
                for n in (2001, 2003)
            )
        except (ValueError, OverflowError):
            return {}
        found = dict.fromkeys(_ORDERS, (one - _EPOCH).days) if one == other else {}
    return found


def is_date(cell: str) -> bool:
    parts = split_clock(tidy(cell)[:80])
    return parts is not None and bool(readings(parts[0]))


class Dates:
    """Collects a column. Day and month are told apart at the end, from all of its cells."""

    def __init__(self) -> None:
        self._texts: dict[str, int] = {}
        self._days = array("q")
        self._seconds = array("d")
        self._offsets = array("d")

    def add(self, cell: str) -> bool:
        """Take the next cell, if it is a date."""
        if (parts := self._parse(cell)) is None:
            return False
        self._days.append(self._texts.setdefault(parts[0], len(self._texts)))
        self._seconds.append(parts[1])
        self._offsets.append(parts[2])
        return True

    def _parse(self, cell: str) -> tuple[str, float, float] | None:
        parts = split_clock((cell.strip("' ") if cell.isascii() else tidy(cell))[:80])
        return parts if parts and (parts[0] in self._texts or readings(parts[0])) else None

    def extend(self, cells: NDArray[np.bytes_]) -> bool:
        """Take all of these, if they are dates with their minutes and seconds in the same place, or none.

        Those digits are counted up apart, so that only one cell of each hour need be parsed.
        """
        if not (match := _WITHIN_HOUR.search(cells[0])):
            return False
        places = [place for place in range(*match.span()) if cells[0][place : place + 1].isdigit()]
        codes = np.array(cells).view(np.uint8).reshape(len(cells), -1)
        digits = (codes[:, places] - np.uint8(ord("0"))).astype(float)
        if digits.max() > 9 or digits[:, :3:2].max() > 5:
            return False
        codes[:, places] = ord("0")
        hours = codes.view(cells.dtype).ravel()
        firsts = np.flatnonzero(np.append(True, hours[1:] != hours[:-1]))
        parsed = [parts for hour in hours[firsts] if (parts := self._parse(hour.decode("latin-1")))]
        if len(parsed) < len(firsts) or any(seconds % 3600 for _, seconds, _ in parsed):
            return False
        known = [(self._texts.setdefault(day, len(self._texts)), *rest) for day, *rest in parsed]
        days, seconds, offsets = np.repeat(np.array(known), np.diff(firsts, append=len(cells)), axis=0).T
        ticks = digits[:, 2:] @ 10.0 ** np.arange(len(places) - 2)[::-1]
        seconds = seconds + digits[:, :2] @ [600, 60] + ticks / 10 ** max(len(places) - 4, 0)
        self._days.frombytes(days.astype(np.int64).tobytes())
        self._seconds.frombytes(seconds.tobytes())
        self._offsets.frombytes(offsets.tobytes())
        return True

    def finish(self, order: str | None, zone: str | None) -> Instants:
        wall, doubt = self._wall_clock(order)
        offsets = np.array(self._offsets)
        bare = np.isnan(offsets)
        if zone and bare.any():
            offsets[bare] = zone_offsets(wall[bare], zone)
        elif bare.all():
            return Instants(wall, False, doubt)
        elif bare.any():
            message = 'this date names no time zone, though others do; set timezone = "Europe/Berlin" or so'
            raise DateError(int(bare.argmax()), message)
        return Instants(wall - offsets, True, doubt)

    def _wall_clock(self, order: str | None) -> tuple[Floats, DateError | None]:
        texts, days = list(self._texts), np.array(self._days)
        orders = [order] if order else list(_ORDERS)
        for index, text in enumerate(texts):
            if not (orders := [each for each in orders if each in readings(text)]):
                rule = f'date_order = "{order}"' if order else "the order of day and month in the rows above"
                raise DateError(int((days == index).argmax()), f'"{text}" does not fit {rule}')
        if "dmy" in orders and all("." in text for text in texts):
            orders = ["dmy"]  # nobody writes the month first with dots
        clocks = {
            each: np.array([readings(text)[each] for text in texts])[days] * DAY_S + np.array(self._seconds)
            for each in orders
        }
        if len(orders) > 1 and "ymd" in orders and np.ptp(clocks["ymd"]) >= np.ptp(clocks[orders[0]]):
            del clocks["ymd"]  # with two-digit years, it needs evidence
        first, *others = sorted(clocks.values(), key=np.ptp)
        if all(np.array_equal(first, other) for other in others):
            return first, None
        row = int(np.argmax(first != others[-1]))
        choices = " or ".join(f'"{each}"' for each in clocks)
        doubt = DateError(row, f'"{texts[days[row]]}" can be read in two ways; set date_order = {choices}')
        if len(texts) == 1:
            return first, doubt
        # A log that is written all day long runs on at midnight; it does not leap by a month.
        if np.abs(np.diff(first)).max() < DAY_S and np.ptp(others[0]) > np.ptp(first):
            return first, None
        raise doubt


def zone_offsets(wall: Floats, zone: str) -> Floats:
    """The offset from UTC of each time. In the hour that comes twice, the order of the rows decides."""
    if wall[0] > wall[-1] + 3600:
        return zone_offsets(wall[::-1], zone)[::-1]
    halves, which = np.unique(wall // 1800, return_inverse=True)
    moments = [(_EPOCH + timedelta(seconds=half * 1800)).replace(tzinfo=ZoneInfo(zone)) for half in halves]
    before, after = (
        np.array(
            [(moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for moment in moments]
        )
        for fold in (0, 1)
    )
    offsets: Floats = before[which]
    for row in np.flatnonzero((before > after)[which]):
        if row and wall[row] - offsets[row] <= wall[row - 1] - offsets[row - 1]:
            offsets[row] = after[which[row]]
    return offsets


def daylight_saving_step(wall: Floats) -> int | None:
    """The row at which a steady log leaps by an hour on a Sunday night, as it does when clocks change."""
    steps = np.diff(wall)
    usual = float(np.median(steps[:: len(steps) // 10_000 | 1])) if len(steps) else math.inf
    if usual > 1800:
        return None
    rows = np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= usual / 2) + 1
    sunday_night = (wall[rows] // DAY_S % 7 == 3) & (wall[rows] % DAY_S <= 4.5 * 3600)
    return int(rows[sunday_night][0]) if sunday_night.any() else None
