"""The one table reader: a file in, a time and columns of numbers out."""

import re
from array import array
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from hil import units
from hil.errors import InputError, suggest
from hil.tables import times as clock
from hil.tables.dates import DateError, Dates, Instants, daylight_saving_step, zone_offsets
from hil.tables.header import Header, NoTableError, find_header, fold
from hil.tables.layout import ColumnSection, Layout
from hil.tables.numbers import Floats, Numbers, parse_number, proven_marks, tidy
from hil.tables.sources import Row, open_sheets, section_name

MOST_ROWS = 10_000_000
_MOST_REPORTED = 10
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|##)")  # but not a spreadsheet's #REF! or #N/A
_SUMMARY = re.compile(r"\W*(total|sum|mean|average|avg|min|max|count|median|std|sd)", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Rows in order of time, with NaN where a cell has no value.

    `times` is elapsed time in the unit asked for. With `dates`, it counts from the first row.
    """

    path: Path
    times: Floats
    dates: Instants | None
    columns: dict[str, Floats]
    mapped: dict[str, ColumnSection]  # the entries of the layout that were used
    filtered_by: list[str]
    description: str
    notes: list[str]


def read_table(
    path: Path, wanted: Mapping[str, str], time_unit: str, layout: Layout | None = None, *, fits: bool = False
) -> Table:
    """Read those of the `wanted` columns that the file has, each converted to the unit given for it.

    Raises InputError for what is unreadable or ambiguous, and NoTableError if it has none of them.
    With `fits`, that is also raised unless the file has a column that the layout maps.
    """
    layout = layout or Layout()
    with open_sheets(path, layout) as sheets:
        header = find_header(path, sheets, wanted, layout)
        if fits and not (header.as_mapped if layout.columns else header.time_as_mapped):
            raise NoTableError(f"{path}: is another kind of table")
        reading = _Reading(path, header, layout, wanted, time_unit)
        reading.take_rows()
        return reading.finish()


class _Reading:
    """One pass over a table's rows."""

    def __init__(
        self, path: Path, header: Header, layout: Layout, wanted: Mapping[str, str], time_unit: str
    ) -> None:
        self.path, self.header, self.layout, self.wanted = path, header, layout, wanted
        self.time_unit = time_unit
        self.mapped = {symbol: layout.columns[symbol] for symbol in header.as_mapped}
        self.numbers = {s: Numbers(layout.missing, self._unit_of(s) or wanted[s]) for s in header.columns}
        self.time: Dates | clock.Elapsed | None = None
        self.lines = array("q")
        self.notes: list[str] = []
        self.unreadable: list[str] = []
        self.unreadable_count = 0

    def _unit_of(self, symbol: str) -> str | None:
        stated = self.mapped[symbol].unit if symbol in self.mapped else None
        return stated or self.header.units.get(self.header.columns[symbol])

    def _stated_time_unit(self) -> str | None:
        header, at = self.header, self.header.time[0]
        if header.time_as_mapped and self.layout.time_unit:
            return self.layout.time_unit
        return clock.unit_in(header.units.get(at, "")) or clock.unit_in(header.label(at))

    def take_rows(self) -> None:
        header = self.header
        columns = [(index, self.numbers[symbol].add) for symbol, index in header.columns.items()]
        first, *second = header.time
        for line, cells in self._rows():
            when = f"{cells[first].strip()} {cells[second[0]].strip()}" if second else cells[first]
            if self.time is None and clock.is_time(when):
                self.time = clock.collector(when, self._stated_time_unit(), self.time_unit)
            if self.time is None or not self.time.add(when):
                self._set_aside(line, when, cells)
                continue
            self.lines.append(line)
            for index, add in columns:
                if not add(cells[index]):
                    self._report(
                        line, f'{header.label(index)} holds "{cells[index][:60]}", which is no number'
                    )
            if len(self.lines) > MOST_ROWS:
                raise InputError(f"{self.path}: has more than {MOST_ROWS:,} rows; split it or thin it")

    def _rows(self) -> Iterator[Row]:
        """The rows of this table that the filter lets through, each wide enough."""
        header = self.header
        width = max(*header.time, *header.columns.values(), *header.where) + 1
        named = len(header.names) if header.names and header.sheet.separator in (",", " ") else 1 << 30
        filters = [(index, {_key(value) for value in values}) for index, values in header.where.items()]
        passed: dict[int, set[str]] = {index: set() for index in header.where}
        inside = True
        for line, cells in header.sheet.rows(header.first_line):
            if not inside or (cells and cells[0][:1] == "[" and section_name(cells)):
                inside = not self.layout.sheet and self._is_header(cells)
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > named and any(parse_number(cell.strip()) for cell in cells[named:]):
                raise InputError(
                    f"{self.path}:{line}: has {len(cells)} cells under {named} names; if its numbers "
                    "have decimal commas, save the file with semicolons between the cells"
                )
            refused = [index for index, values in filters if _key(cells[index]) not in values]
            if not refused:
                yield line, cells
            elif len(passed[refused[0]]) < 30:
                passed[refused[0]].add(cells[refused[0]].strip())
        for index, seen in passed.items():
            if seen and not self.lines:
                asked = header.where[index][0]
                cure = suggest(asked, sorted(filter(None, seen)))
                raise InputError(f'{self.path}: no row has "{asked}" in {header.label(index)}; {cure}')

    def _is_header(self, cells: list[str]) -> bool:
        return any(cells) and [*filter(None, map(fold, cells))] == [
            *filter(None, map(fold, self.header.names))
        ]

    def _set_aside(self, line: int, when: str, cells: list[str]) -> None:
        """Deal with a row that has no readable time."""
        text = " ".join(" ".join(cells).split())[:60]
        if not text or _COMMENT.match(text) or self._is_header(cells):
            return
        values = any(parse_number(tidy(cells[index])) for index in self.header.columns.values())
        if (values or when.strip()[:1].isdigit()) and not _SUMMARY.match(text):
            kind = "date" if isinstance(self.time, Dates) else "time"
            label = self.header.label(self.header.time[0])
            self._report(line, f'{label} holds "{when[:60]}", which is no {kind}')
        elif len(self.notes) < _MOST_REPORTED:
            self.notes.append(f'{self.path}:{line}: is not a row of values, and was left out: "{text}"')

    def _report(self, line: int, problem: str) -> None:
        self.unreadable_count += 1
        if len(self.unreadable) < _MOST_REPORTED:
            self.unreadable.append(f"{self.path}:{line}: {problem}")
        elif self.unreadable_count > 1000 and not self.layout.skip_unreadable:
            self._settle_unreadable("over 1000")

    def _settle_unreadable(self, count: str) -> None:
        if not self.layout.skip_unreadable:
            cure = 'mend them, or in [data] list them as missing = ["..."] or set skip_unreadable = true'
            raise InputError(*self.unreadable, f"{self.path}: unreadable cells: {count}; {cure}")
        self.notes += [*self.unreadable, f"{self.path}: unreadable cells left out: {count}"]

    def finish(self) -> Table:
        if self.unreadable:
            self._settle_unreadable(str(self.unreadable_count))
        if self.time is None or not self.lines:
            raise InputError(f"{self.path}: has names but no rows of values")
        header = self.header
        try:
            times, dates = self._times(self.time)
        except DateError as error:
            raise InputError(f"{self.path}:{self.lines[error.row]}: {error} in [data]") from None
        order = self._order(times)
        if dates:
            doubt = dates.doubt and DateError(0, f"{self.path}:{self.lines[dates.doubt.row]}: {dates.doubt}")
            dates = replace(dates, seconds=dates.seconds[order], doubt=doubt)
        sources = {"time": " and ".join(map(header.label, header.time))}
        sources |= {symbol: header.label(index) for symbol, index in header.columns.items()}
        read = ", ".join(
            name if label == f'"{name}"' else f"{name} from {label}" for name, label in sources.items()
        )
        return Table(
            self.path,
            times[order],
            dates,
            {symbol: self._values(symbol)[order] for symbol in header.columns},
            self.mapped,
            [
                key
                for key, values in self.layout.where.items()
                if any(values is v for v in header.where.values())
            ],
            f"{self.path}: {len(times):,} rows of {read}",
            self.notes,
        )

    def _decimal(self, numbers: Numbers) -> str:
        """A column's decimal mark: as it proves it, or else as the rest of the table does."""
        if self.layout.decimal or not numbers.first_undecided:
            return self.layout.decimal or "."
        marks = numbers.marks
        if not marks:
            rows = islice(self.header.sheet.rows(self.header.first_line), 200)
            marks = proven_marks(cell for _, cells in rows for cell in cells)
            marks = marks.union(*(other.marks for other in self.numbers.values()))
        if len(marks) == 1:
            return next(iter(marks))
        if "," not in numbers.first_undecided and "," not in numbers.marks:
            return "."
        row, text = min(numbers.first_undecided.values())
        raise InputError(
            f'{self.path}:{self.lines[row]}: "{text}" may be {text.replace(",", ".")} or '
            f'{re.sub("[.,]", "", text)}; set decimal = "," or "." in [data]'
        )

    def _times(self, time: Dates | clock.Elapsed) -> tuple[Floats, Instants | None]:
        layout, label = self.layout, self.header.label(self.header.time[0])
        if isinstance(time, Dates):
            dates = time.finish(layout.date_order, layout.timezone)
        else:
            numbers, stated = time.numbers.finish(self._decimal(time.numbers)), self._stated_time_unit()
            serial = clock.serial_dates(label, numbers, stated, self.time_unit) if time.bare else None
            if serial is None:
                if time.bare and not stated and fold(label) != '"time"':
                    self.notes.append(
                        f"{self.path}: {label} is taken to be in {self.time_unit}; see time_unit"
                    )
                shift = layout.shift_s / units.factor(self.time_unit, "s")
                return clock.convert(numbers, time.numbers.unit, self.time_unit) + shift, None
            self.notes.append(f"{self.path}: {label} is taken to be {serial.kind}")
            dates = Instants(serial.seconds, serial.zoned)
            if layout.timezone and not serial.zoned:
                dates = Instants(serial.seconds - zone_offsets(serial.seconds, layout.timezone), True)
        if not dates.zoned and (row := daylight_saving_step(dates.seconds)):
            cure = 'set timezone = "Europe/Berlin" or so, or "UTC" if the clock did not change,'
            raise DateError(row, f"the time leaps by an hour, as it does for daylight saving; {cure}")
        dates = replace(dates, seconds=dates.seconds + layout.shift_s)
        return clock.convert(dates.seconds - dates.seconds.min(), "s", self.time_unit), dates

    def _order(self, times: Floats) -> "slice | np.ndarray[tuple[int], np.dtype[np.intp]]":
        steps = np.diff(times)
        if (steps >= 0).all():
            return slice(None)
        if (steps <= 0).all():
            return slice(None, None, -1)
        if self.layout.sort:
            return np.argsort(times, kind="stable")
        raise InputError(
            f"{self.path}:{self.lines[int(np.argmax(steps < 0)) + 1]}: time goes back; in [data], pick one "
            'of several runs with where = { column = "value" }, or set sort = true if the rows are just mixed'
        )

    def _values(self, symbol: str) -> Floats:
        values = self.numbers[symbol].finish(self._decimal(self.numbers[symbol]))
        column = self.mapped.get(symbol, ColumnSection(column=symbol))
        scale = self._conversion(symbol) if column.scale is None else column.scale
        return values * scale + column.offset

    def _conversion(self, symbol: str) -> float:
        given, wanted = self._unit_of(symbol), self.wanted[symbol]
        if not given or wanted in ("", "1") or given == wanted:
            return 1.0
        label = self.header.label(self.header.columns[symbol])
        for spelling in [given.lower(), given] if given.isupper() else [given, given.lower()]:
            with suppress(ValueError):
                return units.factor(spelling, wanted)
        if _is_unit(given) and _is_unit(wanted):
            cure = f"in [data], set columns.{symbol} = {{ column = {label}, scale = ... }}"
            raise InputError(f"{self.path}: {label} is in {given}, and {symbol} in {wanted}; {cure}")
        if wanted not in given:
            self.notes.append(
                f'{self.path}: "{given}" is not a known unit, so {label} is taken to be in {wanted}'
            )
        return 1.0


def _is_unit(text: str) -> bool:
    try:
        units.factor(text, f"({text})")
    except ValueError:
        return False
    return True


def _key(cell: str) -> str:
    """A value as a filter compares it: `1.0` is `1`."""
    return fold(cell).removesuffix(".0")
