"""Reads a run's files as the `[data]` section says, and puts them on one clock."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from pathlib import Path, PurePosixPath

from hil import units
from hil.errors import InputError, suggest
from hil.experiment.data import DataSection
from hil.experiment.schema import Experiment
from hil.tables.dates import DateError, Dates, Instants
from hil.tables.header import NoTableError
from hil.tables.layout import Layout
from hil.tables.names import fold, split_unit
from hil.tables.reader import Table, read_table
from hil.tables.times import convert


@dataclass(frozen=True)
class Part:
    """A table, and whether its values are lab results whatever their symbols."""

    table: Table
    lab: bool


def notes_of(parts: list[Part]) -> list[str]:
    return [line for part in parts for line in (*part.table.description, *part.table.notes)]


def symbol_units(experiment: Experiment) -> dict[str, str]:
    """The name and unit of everything that a table may hold."""
    file = experiment.file
    found = {name: analyte.unit or "" for name, analyte in file.analytes.items()}
    for name, sensor in file.sensors.items():
        found[name] = sensor.unit or (sensor.derive.unit if sensor.derive else found.get(name, ""))
    found |= {f"lab.{name}": unit for name, unit in found.items()}
    if model := experiment.model:
        known = {
            symbol: entry.unit for part in (model.states, model.outputs) for symbol, entry in part.items()
        }
        found |= {symbol: entry.unit for symbol, entry in model.inputs.items()} | known
        found |= {f"{kind}.{symbol}": unit for kind in ("lab", "truth") for symbol, unit in known.items()}
    return found


def read_parts(
    experiment: Experiment,
    paths: Sequence[Path],
    where: Mapping[str, list[str]],
    further: Mapping[str, str] | None = None,
) -> list[Part]:
    """`further` has the names and units of columns to read besides the experiment's."""
    wanted = symbol_units(experiment)
    wanted |= {name: unit for name, unit in (further or {}).items() if not wanted.get(name)}
    if twice := [
        path for index, path in enumerate(paths) if path.resolve() in map(Path.resolve, paths[:index])
    ]:
        raise InputError(f"{twice[0]}: is given twice; give each file once")
    parts = [part for path in paths for part in _read_file(experiment, path, where, wanted)]
    for key in {**experiment.file.data.where, **where}:
        if not any(key in part.table.filtered_by for part in parts):
            raise InputError(f'{paths[0]}: no table has a column "{key}" to pick rows by')
    if warnings := list(_check_mapped(experiment.file.data, parts, wanted)):
        last = parts[-1]
        parts[-1] = replace(last, table=replace(last.table, notes=[*last.table.notes, *warnings]))
    return parts


def _check_mapped(data: DataSection, parts: list[Part], wanted: Mapping[str, str]) -> Iterator[str]:
    """A column that no file has is refused if it looks misspelt. Otherwise its file may just be left out."""
    found = {symbol.removeprefix("lab.") for part in parts for symbol in part.table.columns}
    used = [column for part in parts for column in part.table.mapped.values()]
    unread = {name: part.table.path for part in parts for name in part.table.unread if name}
    misspelt = []
    for layout in (data, *data.tables.values()):
        in_use = layout is data or any(c is each for c in layout.columns.values() for each in used)
        for symbol, column in layout.columns.items():
            if symbol in found or symbol not in wanted or not in_use:
                continue
            lack = f'no file has the column "{column.column}" that is to give {symbol}'
            if near := [name for name in unread if _resembles(name, str(column.column))]:
                misspelt.append(f'{unread[near[0]]}: {lack}; did you mean "{near[0]}"? Change it in [data]')
            else:
                yield f"Warning: {lack}; {suggest(str(column.column), list(unread)[:20])}".removesuffix(
                    "; there are none"
                )
    if misspelt:
        raise InputError(*misspelt)


def _resembles(name: str, other: str) -> bool:
    short, long = sorted((fold(split_unit(each)[0]) for each in (name, other)), key=len)
    return len(short) > 3 and (long.startswith(short) or SequenceMatcher(None, short, long).ratio() > 0.85)


def _read_file(
    experiment: Experiment, path: Path, where: Mapping[str, list[str]], wanted: Mapping[str, str]
) -> list[Part]:
    """By each kind of file in `[data.tables]` that fits it, or else by `[data]` itself."""
    data = experiment.file.data

    def read(layout: Layout, fits: bool = False) -> Table:
        filtered = layout.model_copy(update={"where": {**data.where, **layout.where, **where}})
        table = read_table(path, wanted, experiment.time_unit, filtered, fits=fits)
        if layout is not data and (absent := layout.where.keys() - table.filtered_by):
            raise InputError(
                f'{path}: has no column "{min(absent)}" to pick rows by; see where in [data.tables]'
            )
        return table

    kinds = [data.inherited(kind) for kind in data.tables.values()]
    name = PurePosixPath(path.absolute().as_posix().casefold())
    if named := [kind for kind in kinds if kind.files and name.match(kind.files.casefold())]:
        return _without_repeats([Part(read(kind), kind.lab) for kind in named])
    parts = []
    for kind in kinds:
        try:
            if not kind.files:
                parts.append(Part(read(kind, fits=True), kind.lab))
        except NoTableError:
            continue
    return _without_repeats(parts) or [Part(read(data), lab=False)]


def _without_repeats(parts: list[Part]) -> list[Part]:
    """A column that is just named after its symbol is found by every kind, but must count once."""
    taken = {symbol for part in parts for symbol in part.table.mapped}
    result = []
    for part in parts:
        table = part.table
        columns = {s: values for s, values in table.columns.items() if s in table.mapped or s not in taken}
        taken |= columns.keys()
        result.append(replace(part, table=replace(table, columns=columns)))
    return result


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
