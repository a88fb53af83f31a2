"""What the headings of a lab's tables say by themselves, where no model gives names to their columns."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hil import units
from hil.errors import InputError
from hil.experiment.data import DataSection
from hil.experiment.equipment import SensorSection
from hil.experiment.files import Files
from hil.experiment.schema import Experiment, ExperimentFile
from hil.tables.headings import Heading, read_headings, usual_time
from hil.tables.layout import ColumnSection, Layout
from hil.tables.mixing import may_name_cultures
from hil.tables.names import fold, lab_unit
from hil.tables.times import unit_in

# For each flow column: the names that mean it, those that do so with the right kind of unit, and that unit.
_FLOWS = {
    "D": ("dilutionrate", "d|dilution", "1/h"),
    "volume": ("volume", "v|(culture|reactor|working|liquid)volume", "mL"),
    "feed": ("", "f|(feed|medium)(rate|flow|flowrate|pump)?", "mL/h"),
    "step": ("step", "", ""),
}


def blank_experiment(path: Path) -> Experiment:
    return Experiment(path, "", ExperimentFile(), Files(path.parent), None)


def experiment_for(paths: Sequence[Path]) -> Experiment:
    """For tables that come without one: each column of numbers is a sensor, unless it tells the flows."""
    sensors: dict[str, SensorSection] = {}
    columns: dict[str, ColumnSection] = {}
    for path in paths:
        for heading in read_headings(path, Layout())[1]:
            name = heading.name.replace(".", "_")
            other = usual_time([heading.text], ()) or may_name_cultures(name) or _flow_of(heading)
            if heading.numeric and name and not other:
                sensors[name] = SensorSection.model_validate({"unit": heading.unit or None})
                columns |= {name: ColumnSection(column=heading.text)} if "." in heading.name else {}
    return _changed(blank_experiment(paths[0]), sensors=sensors, data=DataSection(columns=columns))


def with_flow_columns(experiment: Experiment, paths: Sequence[Path]) -> Experiment:
    """With a column such as `Dilution rate` or `Feed [mL/h]` mapped, unless the file has a use for it."""
    file, data = experiment.file, experiment.file.data
    if experiment.model or data.tables or any(isinstance(heading, int) for heading in data.time):
        return experiment
    taken = {fold(name) for name in (*file.sensors, *file.analytes, *data.columns)}
    taken |= {fold(str(column.column)) for column in data.columns.values()}
    found = {}
    for path in paths:
        line, headings = read_headings(path, data)
        in_days = any(unit_in(headings[at].text) == "d" for at in usual_time([h.text for h in headings], ()))
        for heading in headings:
            symbol = _flow_of(heading)
            if symbol and taken.isdisjoint(map(fold, (symbol, heading.name, heading.text))):
                if symbol == "D" and in_days and not heading.unit:
                    cure = f'head it "{heading.name} [1/d]" or "{heading.name} [1/h]"'
                    raise InputError(f'{path}:{line}: "{heading.text}" may be per day or per hour; {cure}')
                found[symbol] = ColumnSection(column=heading.name)
    return _changed(experiment, data=data.model_copy(update={"columns": data.columns | found}))


def _flow_of(heading: Heading) -> str | None:
    name = fold(heading.name)
    for symbol, (always, with_unit, unit) in _FLOWS.items():
        if name and (name == always or heading.name == symbol != "feed"):
            return symbol
        if name and heading.unit and re.fullmatch(with_unit, name):
            with suppress(ValueError):
                units.factor(lab_unit(heading.unit) or heading.unit, unit)
                return symbol
    return None


def _changed(experiment: Experiment, **sections: object) -> Experiment:
    return replace(experiment, file=experiment.file.model_copy(update=sections))
