"""Reads a run's files as the `[data]` section says, and joins their columns."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from pathlib import Path, PurePosixPath

from hil.analysis.recorded.signals import Signal, joined
from hil.errors import InputError, suggest
from hil.experiment.data import FLOW_COLUMNS, DataSection
from hil.experiment.schema import Experiment
from hil.tables.header import NoTableError
from hil.tables.layout import Layout
from hil.tables.names import fold, split_unit
from hil.tables.reader import Table, read_table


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


def signals_of(experiment: Experiment, parts: list[Part]) -> dict[str, Signal]:
    """The values of each column, from all files. Lab results go under `lab.<symbol>`."""
    file, model = experiment.file, experiment.model
    own = {*file.sensors, *file.analytes, *([*model.states, *model.outputs] if model else ())}
    inputs = {*(model.inputs if model else ()), *(name for name in FLOW_COLUMNS if name not in own)}
    pieces: dict[str, list[Signal]] = defaultdict(list)
    for part in parts:
        for name, values in part.table.columns.items():
            signal = Signal.of_column(part.table.times, values)
            if not len(signal.times):
                continue
            if (column := part.table.mapped.get(name)) and column.over_s:
                signal = signal.as_pulses(column.over_s / experiment.seconds_per_unit)
            if name not in inputs and "." not in name and (part.lab or name not in file.sensors):
                name = f"lab.{name}"
            if not name.startswith("lab.") and any(map(signal.contradicts, pieces[name])):
                cure = "give the files of one run, or mark lab results with lab = true in [data.tables]"
                raise InputError(
                    f"{part.table.path}: has other values of {name} than a file before it; {cure}"
                )
            pieces[name].append(signal)
    return {name: joined(signals) for name, signals in pieces.items()}
