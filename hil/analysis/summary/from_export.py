"""A run's data from a table that `hil export` or `hil replay` wrote."""

from itertools import islice
from pathlib import Path

import numpy as np

from hil import units
from hil.analysis.recorded.merging import symbol_units
from hil.analysis.recorded.recordings import lab_sd
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.feeding import feeding
from hil.analysis.summary.flows import logged_flows
from hil.analysis.summary.plain import blank_experiment
from hil.analysis.summary.run_data import RunData, declared_units, feedback_steps
from hil.analysis.summary.steps import numbered_spans
from hil.experiment.schema import Experiment
from hil.record.export import Columns, is_series, logged_series
from hil.tables.layout import Layout
from hil.tables.numbers import Floats, tidy
from hil.tables.reader import read_table
from hil.tables.sources import open_sheets


def own_columns(path: Path, experiment: Experiment | None) -> list[str]:
    """The names in a table that hil wrote, or none if it is another's."""
    with open_sheets(path, Layout()) as sheets:
        rows = [[tidy(cell) for cell in cells] for sheet in sheets for _, cells in islice(sheet.head(), 20)]
    names = [name for name in next((row for row in rows if "time" in row), []) if name not in ("", "time")]
    if {"utc", "step"} <= {*names}:
        return names
    dotted = [name.split(".") for name in names if "." in name]
    if experiment is None:
        return names if any(parts[-1] in ("sd", "lower") or parts[1] in names for parts in dotted) else []
    known = symbol_units(experiment)
    return names if any(parts[0] not in ("lab", "truth") and parts[1] in known for parts in dotted) else []


def of_own_table(path: Path, names: list[str], experiment: Experiment | None) -> RunData:
    # Without an experiment, asking for seconds leaves the times as they are.
    layout = Layout(skip_unreadable=True, time_unit=experiment.time_unit if experiment else "s")
    table = read_table(path, dict.fromkeys(names, ""), layout.time_unit or "s", layout)
    found = {name: values for name, values in table.columns.items() if not np.isnan(values).all()}
    times, time_unit = table.times, experiment.time_unit if experiment else _unit_by_utc(table.times, found)
    experiment = experiment or blank_experiment(path)
    exported = {"utc", "step"} <= found.keys()
    own = {
        name: found.pop(name)
        for name in list(found)
        if exported and is_series(name) and name not in experiment.file.sensors
    }
    series = logged_series(own)
    lab = {name[4:]: Signal.of_column(times, found.pop(name)) for name in list(found) if name[:4] == "lab."}
    if exported:
        unit_s = units.factor(time_unit or "h", "s")
        flows, notes = logged_flows(experiment, times, series, {}, unit_s)
        spans = numbered_spans(times, series["step"], {}, feedback_steps(experiment))
    else:
        signals = {name: Signal.of_column(times, values) for name, values in found.items()}
        flows, spans, notes = feeding(experiment, signals, times)
    if experiment.model is None:
        found.pop("D", None)
    return RunData(
        title=experiment.name,
        facts={"Table": str(path), "Rows": f"{len(times):,}"},
        time_unit=time_unit,
        experiment=experiment,
        units=declared_units(experiment),
        columns={"time": times, **found},
        lab=lab,
        lab_sd={name: lab_sd(experiment, name, signal.values) for name, signal in lab.items()},
        flows=flows,
        spans=spans,
        files=[path],
        series=series,
        notes=[*table.notes, *notes],
    )


def _unit_by_utc(times: Floats, columns: Columns) -> str:
    size_s = np.ptp(columns["utc"]) / (np.ptp(times) or 1) if "utc" in columns else 0.0
    return next((unit for unit in ("s", "min", "h", "d") if 0.5 < size_s / units.factor(unit, "s") < 2), "")
