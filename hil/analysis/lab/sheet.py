"""A spreadsheet of lab results, as samples: a row for each, and a column for each analyte."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hil.analysis.lab.results import Assay, Results, needs_no_unit
from hil.analysis.lab.timing import as_utc
from hil.analysis.recorded.merging import Part, notes_of, read_parts
from hil.errors import InputError
from hil.tables.headings import read_headings
from hil.tables.names import fold, matches
from hil.tables.reader import Table
from hil.tables.times import unit_in

_WITHDRAWN = "withdrawn"
_SPREAD = re.compile(r"(.+?)[ ._]+(?:sd|std|stdev)|(?:sd|std|stdev)[ ._]+(.+)", re.IGNORECASE)
_NOT_ANALYTES = re.compile(r"(sample)?(volume|id|no|size)|dilution.*|injection.*")


@dataclass(frozen=True)
class Drawn:
    """A sample, at a run time or else at a date."""

    time_s: float | None
    utc: float | None
    results: Results
    withdrawn_ml: float
    place: str  # which row it is, for a message


def read_sheet(assay: Assay, path: Path, where: Mapping[str, list[str]]) -> tuple[list[Drawn], list[str]]:
    """The samples, and what is to be said of how they were read."""
    wanted, spreads = _columns(assay, path)
    experiment = assay.experiment
    parts = read_parts(experiment, [path], where, wanted | {sd: wanted[s] for s, sd in spreads.items()})
    if untimed := sum(part.table.untimed for part in parts):
        raise InputError(f"{path}: has results without a time in its first rows: {untimed}; fill it in")
    notes = notes_of(parts)
    unread = [name for name in parts[0].table.unread if all(name in p.table.unread for p in parts) and name]
    entered = {*wanted, *spreads.values()}
    unread += [name for p in parts for name in p.table.columns if name.removeprefix("lab.") not in entered]
    if unread:
        listed = ", ".join(f'"{name}"' for name in unread[:20])
        notes.append(
            f'Left out: {listed}. A new analyte needs its unit in its heading, as in "acetate [g/L]".'
        )
    problems: list[str] = []
    samples = [s for part in parts for s in _samples(assay, part, wanted, spreads, problems)]
    if problems or not samples:
        raise InputError(*problems[:10] or [f"{path}: has no results"])
    return samples, notes


def _columns(assay: Assay, path: Path) -> tuple[dict[str, str], dict[str, str]]:
    """The unit of each analyte to look for, and the column of its standard deviation if it has one."""
    data = assay.experiment.file.data
    line, headings = read_headings(path, data)
    names = [heading.text for heading in headings]
    mapped = [str(c.column) for layout in (data, *data.tables.values()) for c in layout.columns.values()]
    wanted, spreads = {**assay.units, _WITHDRAWN: "mL"}, {}
    taken = {index for name in (*wanted, *mapped) for index in matches(names, name, wanted)}
    for index, (heading, name, unit, _) in enumerate(headings):
        if spread := _SPREAD.fullmatch(name):
            spreads[spread[1] or spread[2]] = heading
        elif index in taken:
            wanted |= {name: unit} if name in wanted and not wanted[name] and unit else {}
        elif _is_analyte(name, unit) and not assay.is_taken(name):
            try:
                wanted[name] = assay.unit_for(name, unit)
            except ValueError as error:
                raise InputError(f'{path}:{line}: "{heading}": {error}') from None
    return wanted, {s: sd for name, sd in spreads.items() for s in wanted if fold(s) == fold(name)}


def _is_analyte(name: str, unit: str) -> bool:
    is_time = re.search("time|date", name.casefold()) or ":" in unit or (unit_in(unit) and "/" not in unit)
    return bool(unit or needs_no_unit(name)) and not (is_time or _NOT_ANALYTES.fullmatch(fold(name)))


def _samples(
    assay: Assay, part: Part, wanted: Mapping[str, str], spreads: Mapping[str, str], problems: list[str]
) -> Iterator[Drawn]:
    table, experiment = part.table, assay.experiment
    columns = {name.removeprefix("lab."): values.tolist() for name, values in table.columns.items()}
    largest = {name: max((abs(v) for v in values if v == v), default=0.0) for name, values in columns.items()}
    for row, time in enumerate(table.times.tolist()):
        cells = {name: values[row] for name, values in columns.items() if not math.isnan(values[row])}
        utc = _utc(table, row)
        when = f"{time:g} {experiment.time_unit}" if utc is None else f"{datetime.fromtimestamp(utc):%F %R}"
        place, results = f"{table.path}: the row of {when}", {}
        for name in cells.keys() & wanted.keys() - {_WITHDRAWN}:
            try:
                sd = cells.get(spreads.get(name, ""))
                results[name] = assay.result(name, cells[name], sd, wanted[name], largest[name])
            except ValueError as error:
                problems.append(f"{place}: {error}")
        if results or cells.get(_WITHDRAWN):
            time_s = time * experiment.seconds_per_unit if utc is None else None
            in_order = {name: results[name] for name in cells if name in results}
            yield Drawn(time_s, utc, in_order, cells.get(_WITHDRAWN, 0.0), place)


def _utc(table: Table, row: int) -> float | None:
    if table.dates is None:
        return None
    if table.dates.doubt:
        raise InputError(f"{table.dates.doubt} in [data]")
    return as_utc(float(table.dates.seconds[row]), zoned=table.dates.zoned)
