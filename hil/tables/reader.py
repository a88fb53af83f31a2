"""The one table reader: a file in, a time and columns of numbers out."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.tables.bulk import Block
from hil.tables.columns import Column
from hil.tables.dates import DateError, Instants
from hil.tables.header import Header, NoTableError, find_header
from hil.tables.layout import ColumnSection, Layout
from hil.tables.mixing import may_name_cultures, mixing_columns
from hil.tables.numbers import Floats, Numbers, is_missing, parse_number, proven_marks, tidy
from hil.tables.rows import Lines, Rows
from hil.tables.sources import open_sheets
from hil.tables.time_column import TimeColumn
from hil.tables.times import is_time
from hil.tables.workbooks import UNCOMPUTED

MOST_ROWS = 10_000_000
_MOST_REPORTED = 10
_KEPT_ROWS = 2000  # whose other cells are searched for dates, and for the labels of several cultures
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
    untimed: int  # rows with values but no time, which were left out
    unread: list[str]  # the names of the other columns
    description: list[str]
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
        self.path, self.header, self.layout = path, header, layout
        self.time_unit = time_unit
        self.columns = {s: Column(path, header, layout, s, wanted[s]) for s in header.columns}
        self.time: TimeColumn | None = None
        self.lines = Lines()
        self.notes: list[str] = []
        self.unreadable: list[str] = []
        self.unreadable_count = 0
        self.untimed = 0
        self.uncomputed: dict[str, int] = {}  # the first line in each column
        self.kept: list[list[str]] = []
        self.labels: dict[int, list[str]] = {}  # in full, of the columns that may name a culture

    def _others(self, width: int) -> list[int]:
        header = self.header
        used = {
            *header.time,
            *header.columns.values(),
            *header.where,
            *(c.units_at for c in self.columns.values()),
        }
        return [index for index in range(width) if index not in used]

    def take_rows(self) -> None:
        """The first rows show how the table is written. Of a long one, the rest may then go in bulk."""
        first_rows = MOST_ROWS if self.header.where else min(_KEPT_ROWS, MOST_ROWS)
        line = self._take_singly(self.header.first_line, first_rows)
        if line and not self.header.where:
            line = self._take_in_bulk(line)
        if line and self._take_singly(line, MOST_ROWS):
            raise InputError(f"{self.path}: has more than {MOST_ROWS:,} rows; split it or thin it")

    def _take_singly(self, first_line: int, most: int) -> int | None:
        """Gives the line of the next row, if there are more than `most` in all."""
        header, rows = self.header, Rows(self.path, self.header, self.layout)
        columns = list(self.columns.values())
        first, *second = header.time
        for line, cells in rows.since(first_line):
            when = f"{cells[first].strip()} {cells[second[0]].strip()}" if second else cells[first]
            if len(self.lines) >= most and when.strip():
                return line
            if self.time is None and is_time(when):
                self.time = TimeColumn(self.path, header, self.layout, self.time_unit, when)
                self._begin(cells)
            if self.time is None or self._is_summary(cells) or not self.time.add(when):
                if not rows.is_header(cells):
                    self._set_aside(line, when, cells)
                continue
            self.lines.add(line)
            for column in columns:
                if not column.numbers.add(cell := column.cell(cells)):
                    self._report(line, column.index, cell, "number")
            if len(self.kept) < _KEPT_ROWS:
                self.kept.append(cells)
            for index, labels in self.labels.items():
                labels.append(sys.intern(cells[index].strip()))
        return None

    def _bulk_decimal(self) -> str | None:
        """The table's one decimal mark. None if that is open, or if its rows hold more than their numbers."""
        separator = self.header.sheet.separator or " "
        beside = self.labels or any(column.units_at is not None for column in self.columns.values())
        numbers = [column.numbers for column in self.columns.values()]
        numbers += [self.time.numbers] if self.time and self.time.numbers else []
        marks = {self.layout.decimal} if self.layout.decimal else {m for each in numbers for m in each.marks}
        marks |= {"."} if separator == "," else set()
        unfit = beside or separator == " " or not separator.isascii()
        return marks.pop() if len(marks) == 1 and not unfit else None

    def _take_in_bulk(self, line: int) -> int | None:
        """Gives the line at which the clean rows end, unless that is the end of the file."""
        sheet, decimal = self.header.sheet, self._bulk_decimal()
        if not (decimal and sheet.blocks and sheet.separator):
            return line
        for text in sheet.blocks(line):
            lines = text.rstrip("\n")
            block = Block.of(lines, sheet.separator, len(self.kept[-1]))
            if not (block and len(self.lines) + len(block) <= MOST_ROWS and self._take_block(block, decimal)):
                return line
            self.lines.add(line, len(block))
            line += len(block) - 1 + len(text) - len(lines)
        return None

    def _take_block(self, block: Block, decimal: str) -> bool:
        """All of it, or else nothing."""
        header = self.header
        if 0 not in (*header.time, *header.columns.values()):
            labels = (label.decode(errors="replace") for label in set(block.texts(0).tolist()))
            if any(map(_SUMMARY.match, labels)):
                return False
        read = [(column.numbers, block.numbers(column.index, decimal)) for column in self.columns.values()]
        found = [(numbers, values) for numbers, values in read if values is not None]
        if len(found) < len(read) or not (self.time and self.time.extend(block, decimal)):
            return False
        for numbers, values in found:
            numbers.extend(values)
        return True

    def _is_summary(self, cells: list[str]) -> bool:
        """A row of totals below a sheet may have a total of the times, too."""
        if not (self.kept and cells[0][:1].isalpha() and _SUMMARY.fullmatch(cells[0].strip(": "))):
            return False
        return not _SUMMARY.match(self.kept[0][0])

    def _begin(self, cells: list[str]) -> None:
        """Learn from the first row of values which columns hold units, and which may name cultures."""
        for column in self.columns.values():
            column.look_for_units(cells, self._others(len(cells)))
        names = self.header.names
        self.labels = {index: [] for index in self._others(len(names)) if may_name_cultures(names[index])}

    def _set_aside(self, line: int, when: str, cells: list[str]) -> None:
        """Deal with a row that has no readable time."""
        text = " ".join(" ".join(cells).split())[:60]
        if not text or _COMMENT.match(text):
            return
        values = any(parse_number(tidy(cells[index])) for index in self.header.columns.values())
        blank = is_missing(when) or when.strip() in self.layout.missing
        if values and blank and (self.time is None or when.strip() in self.layout.missing):
            self.untimed += 1
        elif (values or when.strip()[:1].isdigit() or when == UNCOMPUTED) and not _SUMMARY.match(text):
            kind = "date" if self.time and not self.time.numbers else "time"
            self._report(line, self.header.time[0], when, kind)
        elif len(self.notes) < _MOST_REPORTED:
            self.notes.append(f'{self.path}:{line}: is not a row of values, and was left out: "{text}"')

    def _report(self, line: int, index: int, cell: str, kind: str) -> None:
        if cell == UNCOMPUTED:
            self.uncomputed.setdefault(self.header.label(index), line)
            return
        problem = f'{self.header.label(index)} holds "{cell[:60]}", which is no {kind}'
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
        if self.uncomputed:
            raise InputError(
                f"{self.path}:{min(self.uncomputed.values())}: there are formulas without results in "
                f"{' and '.join(self.uncomputed)}; open the workbook in a spreadsheet and save it"
            )
        if self.unreadable:
            self._settle_unreadable(str(self.unreadable_count))
        header = self.header
        if self.time is None or not self.lines:
            lack = f"no time in {header.label(header.time[0])}" if self.untimed else "no rows of values"
            raise InputError(f"{self.path}: has names but {lack}")
        if self.untimed:
            self.notes.append(f"{self.path}: rows before the clock started, left out: {self.untimed}")
        others = [(header.label(index), cells) for index, cells in self._other_cells().items()]
        try:
            times, dates = self.time.finish(self._decimal, others)
        except DateError as error:
            raise InputError(f"{self.path}:{self.lines[error.row]}: {error} in [data]") from None
        values = {symbol: c.finish(self._decimal(c.numbers)) for symbol, c in self.columns.items()}
        self._check_one_culture(times, list(values.values()))
        order = self._order(times)
        if dates:
            doubt = dates.doubt and DateError(0, f"{self.path}:{self.lines[dates.doubt.row]}: {dates.doubt}")
            dates = replace(dates, seconds=dates.seconds[order], doubt=doubt)
        sources = {"time": " and ".join(map(header.label, header.time))}
        sources |= {symbol: header.label(index) for symbol, index in header.columns.items()}
        read = ", ".join(
            name if label == f'"{name}"' else f"{name} from {label}" for name, label in sources.items()
        )
        span = f"{times.min():.6g} to {times.max():.6g} {self.time_unit}"
        manners = [self.time.how, *(f"{symbol} {c.how}" for symbol, c in self.columns.items() if c.how)]
        return Table(
            self.path,
            times[order],
            dates,
            {symbol: column[order] for symbol, column in values.items()},
            {symbol: self.layout.columns[symbol] for symbol in header.as_mapped},
            [
                key
                for key, values in self.layout.where.items()
                if any(values is v for v in header.where.values())
            ],
            self.untimed,
            [header.names[index] for index in self._others(len(header.names))],
            [f"{self.path}: {len(times):,} rows of {read}", f"  {span}: time {'; '.join(manners)}"],
            [*self.notes, *(note for column in self.columns.values() for note in column.notes)],
        )

    def _other_cells(self) -> dict[int, list[str]]:
        others = self._others(min(map(len, self.kept)))
        return {index: [cells[index].strip() for cells in self.kept] for index in others}

    def _check_one_culture(self, times: Floats, values: list[Floats]) -> None:
        header, told, where = self.header, [], []
        mixing = mixing_columns(header.names, self._other_cells() | self.labels, times, values)
        for index, labels in mixing.items():
            told.append(f"{header.label(index)} ({', '.join(labels[:8])}{', ...' * (len(labels) > 8)})")
            where.append(f'{header.label(index).removeprefix("column ")} = "{labels[0]}"')
        if mixing:
            raise InputError(
                f"{self.path}: has several cultures or channels, told apart by {' and '.join(told)}; "
                f"pick one with --where, or with where = {{ {', '.join(where)} }} in [data]"
            )

    def _decimal(self, numbers: Numbers) -> str:
        """A column's decimal mark: as it proves it, or else as the rest of the table does."""
        if self.layout.decimal or not numbers.first_undecided:
            return self.layout.decimal or "."
        marks = numbers.marks
        if not marks:
            rows = islice(self.header.sheet.rows(self.header.first_line), 200)
            marks = proven_marks(cell for _, cells in rows for cell in cells)
            marks = marks.union(*(other.numbers.marks for other in self.columns.values()))
        if len(marks) == 1:
            return next(iter(marks))
        if "," not in numbers.first_undecided and "," not in numbers.marks:
            return "."
        row, text = min(numbers.first_undecided.values())
        raise InputError(
            f'{self.path}:{self.lines[row]}: "{text}" may be {text.replace(",", ".")} or '
            f'{re.sub("[.,]", "", text)}; set decimal = "," or "." in [data]'
        )

    def _order(self, times: Floats) -> slice | NDArray[np.intp]:
        back = times[1:] < times[:-1]
        if not back.any():
            return slice(None)
        if (times[1:] <= times[:-1]).all():
            return slice(None, None, -1)
        if self.layout.sort:
            return np.argsort(times, kind="stable")
        raise InputError(
            f"{self.path}:{self.lines[int(back.argmax()) + 1]}: time goes back; in [data], pick one "
            'of several runs with where = { column = "value" }, or set sort = true if the rows are just mixed'
        )
