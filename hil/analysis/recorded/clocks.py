"""Puts a run's files on one clock, whether they have dates or elapsed time."""

from dataclasses import replace

from hil import units
from hil.analysis.recorded.merging import Part
from hil.errors import InputError
from hil.experiment.data import DataSection
from hil.experiment.schema import Experiment
from hil.tables.dates import DateError, Dates, Instants
from hil.tables.times import convert


def on_one_clock(experiment: Experiment, parts: list[Part], start: str | None) -> list[Part]:
    """The same parts, with run time for `times`.

    Elapsed time is run time as it stands. Dates count from `start`, or else from the earliest of them.
    """
    begin = _parse_start(experiment.file.data, start) if start else None
    clocks = [(str(part.table.path), part.table.dates) for part in parts if part.table.dates]
    zero_s = min((float(dates.seconds[0]) for _, dates in clocks), default=0.0)
    if isinstance(begin, Instants):
        if not clocks:
            raise InputError(f'start: "{start}" is a date, but {parts[0].table.path} has only elapsed time')
        zero_s = float(begin.seconds[0])
        clocks.append(("start", begin))
    _check_comparable(clocks)
    later = begin / experiment.seconds_per_unit if isinstance(begin, float) else 0.0
    result = []
    for part in parts:
        table = part.table
        times = (
            convert(table.dates.seconds - zero_s, "s", experiment.time_unit) if table.dates else table.times
        )
        notes = table.notes
        if clocks and not table.dates and not isinstance(begin, Instants):
            notes = [*notes, f"{table.path}: its time is taken to count from the earliest date; see start"]
        result.append(replace(part, table=replace(table, times=times - later, notes=notes)))
    return result


def parse_date(data: DataSection, text: str, what: str) -> Instants | None:
    """A date as a table would have it, or None if the text is none."""
    dates = Dates()
    if not dates.add(text):
        return None
    try:
        instant = dates.finish(data.date_order, data.timezone)
    except DateError as error:
        raise InputError(f"{what}: {error}") from None
    if instant.doubt:
        raise InputError(f'{what}: "{text}" can be read in two ways; write it as year-month-day')
    return instant


def _parse_start(data: DataSection, start: str) -> Instants | float:
    try:
        return parse_date(data, start, "start") or units.DURATION.parse(start)
    except ValueError:
        raise InputError(f'start: "{start}" should look like "2024-03-01 09:30" or "2 h"') from None


def _check_comparable(clocks: list[tuple[str, Instants]]) -> None:
    for name, dates in clocks if len(clocks) > 1 else ():
        if dates.doubt:
            raise InputError(f"{dates.doubt} in [data]")
        if not dates.zoned and any(other.zoned for _, other in clocks):
            cure = 'set timezone = "Europe/Berlin" or so in [data]'
            raise InputError(f"{name}: names no time zone, though another file does; {cure}")
    files = sorted((d.seconds[0], d.seconds[-1], name) for name, d in clocks if name != "start")
    longest_s = max((end - begin for begin, end, _ in files), default=0.0)
    for index, (begin, _, name) in enumerate(files[1:], start=1):
        if begin - max(end for _, end, _ in files[:index]) > max(2 * longest_s, 86400):
            raise InputError(f"{name}: begins long after {files[index - 1][2]} ends; are they of one run?")
