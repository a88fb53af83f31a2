"""A table's time: the one or two columns that hold it, whether they are dates, and in which unit they are."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil import units
from hil.errors import InputError
from hil.tables import times
from hil.tables.bulk import Block
from hil.tables.dates import DateError, Dates, Instants, daylight_saving_step, is_date, zone_offsets
from hil.tables.header import Header
from hil.tables.layout import Layout
from hil.tables.numbers import Floats, Numbers

Others = Sequence[tuple[str, Sequence[str]]]  # the label and the first cells of each unread column


class TimeColumn:
    """Its first cell decides between dates and elapsed time. Once finished, `how` says how it was read."""

    def __init__(self, path: Path, header: Header, layout: Layout, unit: str, first_cell: str) -> None:
        self._path, self._header, self._layout, self._unit = path, header, layout, unit
        self._label = header.label(header.time[0])
        self._stated = times.unit_in(header.units.get(header.time[0], "")) or times.unit_in(self._label)
        if header.time_as_mapped and layout.time_unit:
            self._stated = layout.time_unit
        counted = self._stated and first_cell.strip().isdigit()  # 20240112 may be a number of seconds
        self._cells = Dates() if is_date(first_cell) and not counted else times.Elapsed(self._stated or unit)
        self.add = self._cells.add
        self.numbers = self._cells.numbers if isinstance(self._cells, times.Elapsed) else None
        self.how = "from dates"

    def extend(self, block: Block, decimal: str) -> bool:
        """Take the times of all its rows, or else of none."""
        columns = self._header.time
        if isinstance(self._cells, Dates):
            day, *hour = map(block.texts, columns)
            return all(map(block.fits, columns)) and self._cells.extend(day + b" " + hour[0] if hour else day)
        values = block.numbers(columns[0], decimal)
        if values is None or columns[1:] or np.isnan(values).any():
            return False
        self._cells.numbers.extend(values)
        return True

    def finish(self, decimal_of: Callable[[Numbers], str], others: Others) -> tuple[Floats, Instants | None]:
        """The elapsed time, and the dates if there are any. Raises DateError."""
        layout, cells = self._layout, self._cells
        if isinstance(cells, Dates):
            return self._dated(cells.finish(layout.date_order, layout.timezone))
        numbers = cells.numbers.finish(decimal_of(cells.numbers))
        serial = times.serial_dates(self._label, numbers, self._stated, self._unit, layout.date_order)
        if serial is None or not cells.bare:
            unit, shift = self._elapsed_unit(cells, numbers, others), layout.shift_s
            return times.convert(numbers, unit, self._unit) + shift / units.factor(self._unit, "s"), None
        self.how = f"taken to be {serial.kind}"
        if layout.timezone and not serial.zoned:
            return self._dated(Instants(serial.seconds - zone_offsets(serial.seconds, layout.timezone), True))
        return self._dated(Instants(serial.seconds, serial.zoned, serial.doubt))

    def _dated(self, dates: Instants) -> tuple[Floats, Instants]:
        if not dates.zoned and (row := daylight_saving_step(dates.seconds)):
            cure = 'set timezone = "Europe/Berlin" or so, or "UTC" if the clock did not change,'
            raise DateError(row, f"the time leaps by an hour, as it does for daylight saving; {cure}")
        dates = replace(dates, seconds=dates.seconds + self._layout.shift_s)
        return times.convert(dates.seconds - dates.seconds.min(), "s", self._unit), dates

    def _elapsed_unit(self, cells: times.Elapsed, numbers: Floats, others: Others) -> str:
        if not cells.bare:
            self.how = "in the units of its cells"
            return cells.numbers.unit
        try:
            unit, self.how = times.elapsed_unit(numbers, self._stated, self._unit, others)
        except ValueError as error:
            raise InputError(f"{self._path}: {self._label} {error} in [data]") from None
        return unit
