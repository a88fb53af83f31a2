"""One column of values: the unit that it is written in, and its conversion to the unit that is wanted."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from hil import units
from hil.errors import InputError
from hil.tables.header import Header
from hil.tables.layout import ColumnSection, Layout
from hil.tables.names import fold, lab_unit, possible_unit
from hil.tables.numbers import Floats, Numbers, parse_number


class Column:
    """Once finished, `how` says in which unit it was read, and `notes` what was doubtful."""

    def __init__(self, path: Path, header: Header, layout: Layout, symbol: str, wanted: str) -> None:
        self._path, self._header, self._symbol, self._wanted = path, header, symbol, wanted
        self._section = layout.columns[symbol] if symbol in header.as_mapped else ColumnSection(column=symbol)
        self._missing = layout.missing
        self.index = header.columns[symbol]
        self.label = header.label(self.index)
        self._given = self._section.unit or header.units.get(self.index) or self._unit_at_its_end()
        self.numbers = Numbers(layout.missing, self._given or wanted)
        self.units_at: int | None = None  # the column that gives the unit of each row
        self.how = ""
        self.notes: list[str] = []

    def _unit_at_its_end(self) -> str | None:
        name = self.label.strip('"')
        unit = possible_unit(name) if name != self._symbol else None
        return unit if unit and _factor(unit, self._wanted) else None

    def look_for_units(self, cells: list[str], others: Iterable[int]) -> None:
        """An analyser writes each result's unit beside it."""
        names = self._header.names
        for index in others if self._wanted and not self._given and self._section.scale is None else ():
            name, beside = fold(names[index]) if index < len(names) else "", abs(index - self.index) == 1
            unit = lab_unit(cells[index]) or ""
            named = name in ("unit", "units", "einheit") and (beside or len(self._header.columns) == 1)
            if (named and unit) or (not name and beside and len(unit) > 1):
                self.units_at = index

    def cell(self, cells: list[str]) -> str:
        cell = cells[self.index]
        if self.units_at is None or cell.strip() in self._missing or not parse_number(cell.strip()):
            return cell
        return " ".join([cell.strip(), *cells[self.units_at : self.units_at + 1]]).strip()

    def finish(self, decimal: str) -> Floats:
        values, scale = self.numbers.finish(decimal), self._section.scale
        if scale is None:
            self._check_percent(values)
            scale = self._conversion()
        else:
            self.how = f"scaled by {scale:g}"
        values *= scale
        values += self._section.offset
        return values

    def _cure(self, scale: str) -> str:
        column = self.label.removeprefix("column ")
        return f"in [data], set columns.{self._symbol} = {{ column = {column}, scale = {scale} }}"

    def _check_percent(self, values: Floats) -> None:
        in_percent = "%" in (self._given or self._wanted)
        if self._header.sheet.hides_percent and in_percent and 0 < np.nanmax(abs(values), initial=0) <= 1.5:
            raise InputError(
                f"{self._path}: this kind of workbook does not tell whether 0.5 in {self.label} is 0.5 % or "
                f"50 %; save it as xlsx, or {self._cure('1')} or 100"
            )

    def _conversion(self) -> float:
        given, wanted = self._given, self._wanted
        if wanted in ("", "1"):
            self.how = f"in {given}" if given else ""
            return 1.0
        if given and (size := _factor(given, wanted)):
            self.how = f"in {wanted}" if size == 1 else f"converted from {given} to {wanted}"
            return size
        if given and _is_unit(given) and _is_unit(wanted):
            kinds = f"{self.label} is in {given}, and {self._symbol} in {wanted}"
            raise InputError(f"{self._path}: {kinds}; {self._cure('...')}")
        if given and wanted not in given:
            self.notes.append(
                f'{self._path}: "{given}" is not a known unit, so {self.label} is taken to be in {wanted}'
            )
        self.how = f"{'converted to' if self.numbers.has_units else 'taken to be in'} {wanted}"
        return 1.0


def _factor(given: str, wanted: str) -> float | None:
    """In a header, capitals are a matter of style: `ML/H` is never megalitres."""
    if given == wanted:
        return 1.0
    spellings = [given.lower(), given] if given.isupper() else [given, given.lower()]
    for spelling in filter(None, [lab_unit(given), *spellings]):
        with suppress(ValueError):
            return units.factor(spelling, lab_unit(wanted) or wanted)
    return None


def _is_unit(text: str) -> bool:
    try:
        return bool(lab_unit(text) or units.factor(text, f"({text})"))
    except ValueError:
        return False
