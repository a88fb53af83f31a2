"""What a table's headings say by themselves: which row they are, their units, and which is the time."""

import re
from collections.abc import Collection, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

from hil.tables.dates import is_date
from hil.tables.layout import Layout
from hil.tables.names import fold, matches, split_unit
from hil.tables.numbers import is_missing, parse_number, tidy
from hil.tables.sources import Sheet, open_sheets
from hil.tables.times import UNIT_BY_WORD
from hil.tables.workbooks import Row

# What MFCS and its like write below the name of each of a controller's columns.
_VALUES = ("value", "actual", "pv", "processvalue", "wert", "istwert")
OTHER_ASPECTS = ("setpoint", "sp", "sollwert", "mode", "modus", "output", "status", "state")
_USUAL_TIMES = (
    *("time", "elapsedtime", "elapsed", "runtime", "processtime", "hours", "days", "day", "minutes"),
    *("seconds", "timestamp", "datetime", "date/time", "date", "zeit", "datum"),
)


def usual_time(names: Sequence[str], symbols: Collection[str]) -> list[int]:
    stems = []
    for name in names:
        words = re.split(r"[\s_/,]+", split_unit(name)[0])
        if len(words) > 1 and words[-1].casefold() in UNIT_BY_WORD:
            words = words[: -2 if words[-2] == "in" else -1]
        stems.append("time" if words == ["t"] and "t" not in symbols else fold("".join(words)))
    found = ([index for index, stem in enumerate(stems) if stem == usual] for usual in _USUAL_TIMES)
    return matches(names, "time") or next(filter(None, found), [])


def is_aspects(cells: list[str]) -> bool:
    """Whether the row says of each column that it is a value, a set point or a mode."""
    words = (fold(cell[:40]) for cell in cells if cell.strip() and not cell.strip()[0].isdigit())
    return (first := next(words, None)) is not None and all(
        word in _VALUES or word in OTHER_ASPECTS for word in chain([first], words)
    )


def with_aspects(names: list[str], below: list[str]) -> list[str]:
    """Of several columns of one name, the value keeps it and the others become `FEED Setpoint` and so on."""
    if not is_aspects(below):
        return names
    names = names + [""] * (len(below) - len(names))
    for index, aspect in enumerate(below[1:], start=1):
        if aspect.strip() and not names[index].strip():  # a name over merged cells
            names[index] = names[index - 1]
    return [
        f"{name} {aspect}" if fold(aspect) in OTHER_ASPECTS and names.count(name) > 1 else name
        for name, aspect in zip(names, chain(below, repeat("")), strict=False)
    ]


def names_in(cells: list[str]) -> list[str]:
    names = [" ".join(tidy(cell[:200]).split()) for cell in cells]
    return [names[0].removeprefix("#").strip(), *names[1:]]


def unit_in_row(cell: str) -> str:
    return split_unit(cell)[1] if cell.endswith((")", "]")) else cell


class Heading(NamedTuple):
    text: str
    name: str
    unit: str
    numeric: bool  # by its first rows


def read_headings(path: Path, layout: Layout) -> tuple[int, list[Heading]]:
    """Of a table whose columns nobody has named: the header's line, and what it says of each."""
    with open_sheets(path, layout) as sheets:
        line, names, sheet = likely_names(sheets)
        rows = [cells + [""] * len(names) for _, cells in islice(sheet.rows(line + 1), 200)] if sheet else []
    units = [""] * len(names)
    while rows and not any(parse_number(tidy(cell)) or is_date(cell) for cell in rows[0]):
        below = rows.pop(0)
        units = units if is_aspects(below) or not any(below) else below
    headings = []
    for index, text in enumerate(names):
        name, unit = split_unit(text)
        unit = unit or ("" if is_missing(units[index]) else unit_in_row(tidy(units[index])))
        numbers = [parse_number(tidy(row[index])) is not None for row in rows if not is_missing(row[index])]
        headings.append(Heading(text, name, unit, sum(numbers) > len(numbers) / 2))
    return line, headings


def likely_names(sheets: list[Sheet]) -> tuple[int, list[str], Sheet | None]:
    """The row that looks most like a header: words above numbers, with a time if any, and the most."""
    found: list[tuple[int, list[str], Sheet]] = []
    for sheet in sheets:
        above: list[Row] = []
        for line, cells in islice(sheet.head(), 500) if not (found and sheet.separator == " ") else ():
            if sum(parse_number(tidy(cell)) is not None or is_date(cell) for cell in cells[:50]) < 2:
                above += [(line, names_in(cells))] if sum(map(bool, cells)) > 1 else []
            else:
                found += [(number, names, sheet) for number, names in above[-4:]]
                above = []
    if not found:
        return 0, [], None
    return max(found, key=lambda row: (bool(usual_time(row[1], ())), sum(map(bool, row[1]))))
