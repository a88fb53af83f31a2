"""Finds where a table starts, and which of its columns are the ones asked for."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
from pathlib import Path

from hil.errors import InputError, suggest
from hil.tables.dates import is_date
from hil.tables.headings import (
    OTHER_ASPECTS,
    is_aspects,
    likely_names,
    names_in,
    unit_in_row,
    usual_time,
    with_aspects,
)
from hil.tables.layout import Layout
from hil.tables.names import fold, matches, split_unit
from hil.tables.numbers import is_missing, parse_number, tidy
from hil.tables.sources import Sheet
from hil.tables.times import is_time
from hil.tables.workbooks import Row


class NoTableError(InputError):
    """A file does not have the columns that a layout asks for."""


@dataclass(frozen=True)
class Header:
    """Where things are. Columns count from 0, and `first_line` is the first that may hold values."""

    sheet: Sheet
    first_line: int
    names: list[str]
    time: list[int]
    time_as_mapped: bool
    columns: dict[str, int]
    as_mapped: set[str]
    where: dict[int, list[str]] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)

    def label(self, index: int) -> str:
        named = index < len(self.names) and self.names[index]
        return f'"{named}"' if named else f"column {index + 1}"


def _mapped(names: Sequence[str], heading: str | int) -> list[int]:
    if isinstance(heading, int):
        return [heading - 1]
    tagged = (fold(split_unit(name)[0]).endswith(f".{fold(heading)}") for name in names)  # Unit 1.pH.PV
    return matches(names, heading) or [index for index, found in enumerate(tagged) if found]


def find_header(path: Path, sheets: list[Sheet], symbols: Collection[str], layout: Layout) -> Header:
    """The first row that names the time and a wanted column, or the first row of values if none has names."""
    headings = [*layout.time, *(column.column for column in layout.columns.values())]
    numbered = bool(layout.time) and isinstance(layout.time[0], int)
    if numbered and all(isinstance(heading, int) for heading in headings):
        named = _named_headers(path, sheets, symbols, layout.model_copy(update={"time": [], "columns": {}}))
        found = [header for header in named if header.columns.keys() >= layout.columns.keys()]
        found = [replace(header, time_as_mapped=False) for header in found]
        found = found or [header for sheet in sheets if (header := _numbered_header(sheet, layout))]
    else:
        found = _named_headers(path, sheets, symbols, layout)
    if not found:
        raise NoTableError(f"{path}{_what_is_missing(sheets, symbols, layout)}")
    if len(found) > 1 and found[0].sheet.separator is None:
        names = " or ".join(f'"{header.sheet.name}"' for header in found)
        raise InputError(f"{path}: several sheets have these columns; set sheet = {names} in [data]")
    header = _look_below(min(found, key=lambda header: header.first_line))
    _check_numbered(path, header, layout)
    return header


def _named_headers(path: Path, sheets: list[Sheet], symbols: Collection[str], layout: Layout) -> list[Header]:
    found: list[Header] = []
    for sheet in sheets:
        if found and sheet.separator == " ":
            break  # spaces would split a title, or names that another separator keeps whole
        for (line, cells), (_, below) in pairwise(chain(sheet.head(), [(0, [])])):
            if found and sheet.separator and line >= found[0].first_line:
                break
            cells = with_aspects(cells, below)
            if len(cells) > 1 and (header := _as_header(path, sheet, line, cells, symbols, layout)):
                found.append(header)
                break
    return [header for header in found if _has_values(header)] or found


def _check_numbered(path: Path, header: Header, layout: Layout) -> None:
    """The order of value, set point and mode changes from one export to the next, so a number is unsafe."""
    numbered = [s for s in sorted(header.as_mapped) if isinstance(layout.columns[s].column, int)]
    above = [cells for _, cells in islice(header.sheet.head(), header.first_line + 3)] if numbered else []
    for names, aspects in pairwise(above[-8:]):
        for symbol in numbered if is_aspects(aspects) else ():
            index = header.columns[symbol]
            if index < min(len(names), len(aspects)) and fold(aspects[index]) in OTHER_ASPECTS:
                name, aspect = next(filter(None, names[index::-1]), ""), aspects[index]
                raise InputError(
                    f'{path}: column {index + 1} is the {aspect} of "{name}" here, not its value; in [data], '
                    f'set columns.{symbol} = "{name}", or "{name} {aspect}" if that is what you want'
                )


def _has_values(header: Header) -> bool:
    rows = islice(header.sheet.rows(header.first_line), 20)
    return any(len(cells) > header.time[0] and is_time(cells[header.time[0]]) for _, cells in rows)


def _as_header(
    path: Path, sheet: Sheet, line: int, cells: list[str], symbols: Collection[str], layout: Layout
) -> Header | None:
    if not any(cell[:1].isalpha() or not cell[-1:].isdigit() for cell in cells if cell):
        return None
    names = names_in(cells)
    time = [_mapped(names, heading) for heading in layout.time]
    time_as_mapped = all(time)
    if not (time and time_as_mapped):
        time = [usual_time(names, symbols)]
    if not time[0]:
        return None
    columns, as_mapped = {}, set()
    for symbol in symbols:
        heading = layout.columns[symbol].column if symbol in layout.columns else symbol
        mapped = symbol in layout.columns and (time_as_mapped or isinstance(heading, str))
        if mapped and (found := _mapped(names, heading)):
            as_mapped.add(symbol)
        else:
            found = [index for index in matches(names, symbol, symbols) if index not in time[0]]
        if found:
            columns[symbol] = _only(path, line, names, found)
    if not columns:
        return None
    times = [_only(path, line, names, found) for found in time]
    return Header(sheet, line + 1, names, times, time_as_mapped, columns, as_mapped, _filters(names, layout))


def _filters(names: list[str], layout: Layout) -> dict[int, list[str]]:
    """A key of `where` is a column's name, or else its number."""
    filters = {}
    for key, values in layout.where.items():
        numbered = [int(key) - 1] if re.fullmatch(r"[1-9]\d{0,3}", key) else []
        if found := _mapped(names, key) or numbered:
            filters[found[0]] = values
    return filters


def _only(path: Path, line: int, names: list[str], found: list[int]) -> int:
    if len(found) > 1:
        which = " and ".join(f'{index + 1} ("{names[index]}")' for index in found[:4])
        raise InputError(
            f"{path}:{line}: columns {which} have the same name; give the number of one in [data]"
        )
    return found[0]


def _numbered_header(sheet: Sheet, layout: Layout) -> Header | None:
    time = [int(heading) - 1 for heading in layout.time]
    columns = {symbol: int(column.column) - 1 for symbol, column in layout.columns.items()}
    above: list[str] = []
    for line, cells in sheet.head():
        if columns and len(cells) > max(1, *time) and is_time(cells[time[0]]):
            if len(cells) <= max(columns.values()):
                continue
            names = names_in(above) if len(above) == len(cells) and not is_date(above[-1]) else []
            return Header(sheet, line, names, time, True, columns, set(columns), _filters(names, layout))
        above = cells or above
    return None


def _look_below(header: Header) -> Header:
    """Take in what the first rows show: units, a column for the day, and fields that have no name."""
    units = {index: unit for index, name in enumerate(header.names) if (unit := split_unit(name)[1])}
    rows = [(line, cells) for line, cells in islice(header.sheet.rows(header.first_line), 50) if any(cells)]
    first_line, at = header.first_line, header.time[0]
    for line, cells in list(rows[:4]):
        wanted = [tidy(cells[index]) for index in header.columns.values() if index < len(cells)]
        timed = any(map(is_time, cells[at : at + 1]))
        if any(map(parse_number, wanted)) or (timed and not _is_date_of_start(cells, rows[1:], at)):
            break
        texts = {index: tidy(cell) for index, cell in enumerate(cells) if not is_missing(cell)}
        if len(cells) > 1 and not (cells[0].startswith("#") or timed or is_aspects(cells)):
            units |= {i: unit_in_row(text) for i, text in texts.items() if text != "Value"}
        first_line = line + 1
        rows.pop(0)
    header = replace(header, first_line=first_line, units=units)
    return _with_day(_realigned(header, [cells for _, cells in rows]), rows[0][1]) if rows else header


def _is_date_of_start(cells: list[str], below: list[Row], at: int) -> bool:
    """Whether this is the date that some programs put under the heading of an elapsed time."""
    times = [row[at] for _, row in below if len(row) > at and is_time(row[at])]
    return is_date(cells[at]) and bool(times) and not any(map(is_date, times))


def _realigned(header: Header, rows: list[list[str]]) -> Header:
    """Some loggers write a field that is always empty and give it no name, which shifts the later ones."""
    width = min(map(len, rows))
    used = [index for index in range(width) if any(cells[index].strip() for cells in rows)]
    if len(used) != len(header.names) or used[-1] < len(used) or len(rows) < 2:
        return header
    names = [""] * width
    for index, name in zip(used, header.names, strict=True):
        names[index] = name
    moved = dict(enumerate(used))
    return replace(
        header,
        names=names,
        time=[moved.get(index, index) for index in header.time],
        columns={symbol: moved.get(index, index) for symbol, index in header.columns.items()},
        where={moved.get(index, index): values for index, values in header.where.items()},
        units={moved.get(index, index): unit for index, unit in header.units.items()},
    )


def _with_day(header: Header, cells: list[str]) -> Header:
    """Join a column of days with its column of times of day."""

    def named(words: Sequence[str]) -> Iterator[int]:
        return (i for word in words for i in matches(header.names, word) if i < len(cells))

    def is_clock(index: int) -> bool:
        return ":" in cells[index] and is_date(f"2000-01-01 {cells[index]}")

    at = header.time[0]
    if len(header.time) == 1 and at < len(cells):
        if is_clock(at):
            days = [index for index in named(["date", "datum", "day"]) if is_date(cells[index])]
            return replace(header, time=[*days[:1], at])
        if ":" not in cells[at] and is_date(cells[at]):
            return replace(header, time=[at, *filter(is_clock, named(["time", "zeit", "uhrzeit"]))][:2])
    return header


def _what_is_missing(sheets: list[Sheet], symbols: Collection[str], layout: Layout) -> str:
    line, names, _ = likely_names(sheets)
    if not names:
        return (
            ": has no table with a row of names above rows of numbers; for one without names, "
            "number its columns in [data]: time = 1, columns = { X = 2 }"
        )
    shown = [name for name in names if name][:40]
    timed = all(_mapped(names, heading) for heading in layout.time) and layout.time
    if not (timed or usual_time(names, symbols)):
        asked = str(layout.time[0]) if layout.time else "time"
        return f':{line}: has no column "{asked}"; set time = "..." in [data]; {suggest(asked, shown)}'
    first = next(iter(layout.columns or symbols), "X")
    asked = str(layout.columns[first].column) if first in layout.columns else first
    cure = f'set columns = {{ {first} = "..." }} in [data]; {suggest(asked, shown)}'
    return f':{line}: has no column "{asked}", nor one for any other symbol; {cure}'
