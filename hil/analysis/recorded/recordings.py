"""A recorded run, from tables or from a run directory, in the model's symbols and units."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hil.analysis.recorded.clocks import on_one_clock
from hil.analysis.recorded.merging import Part, notes_of, read_parts, signals_of
from hil.analysis.recorded.planned import planned_input, scheduled
from hil.analysis.recorded.runs import check_same_units, files_of, run_directory
from hil.analysis.recorded.signals import Signal, common_rows
from hil.errors import InputError
from hil.experiment.data import RunSection
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from hil.tables.numbers import Floats
from hil.text import printable
from observers import Interval

Mask = NDArray[np.bool_]
Where = Mapping[str, list[str]]
T = TypeVar("T")


@dataclass(frozen=True)
class Recording:
    """Columns over `times`, with NaN for no value. The model's initial state applies at the first row.

    An input holds from its row until the next. Rows that are not `listed` only mark where an input changes.
    """

    name: str
    times: Floats
    inputs: Columns
    measurements: Columns
    sampled: Mask  # the rows at which the observers get a sample
    listed: Mask
    lab: dict[str, Signal] = field(default_factory=dict)
    lab_sd: Columns = field(default_factory=dict)  # where the results came with their own
    truth: Columns = field(default_factory=dict)
    initial: dict[str, Interval] = field(default_factory=dict)
    files: Sequence[Path] = ()
    notes: Sequence[str] = ()
    analytes: dict[str, Signal] = field(default_factory=dict)  # lab results of what the model lacks

    def thinned(self, every: float) -> "Recording":
        """As a live run samples it: the first measurement in each period."""
        rows = np.flatnonzero(self.sampled)
        periods = np.floor((self.times[rows] - self.times[0]) / every + 1e-6)
        sampled = np.zeros_like(self.sampled)
        sampled[rows[np.unique(periods, return_index=True)[1]]] = True
        return replace(self, sampled=sampled)


def lab_sd(experiment: Experiment, symbol: str, values: Floats, largest: float | None = None) -> Floats:
    """As `lab_noise` has it, or else 5 % of the value and at least 1 % of the symbol's `largest`."""
    if noise := experiment.file.data.lab_noise.get(symbol):
        relative, floor = noise.relative, noise.floor
    else:
        relative, floor = 0.05, 0.01 * (np.abs(values).max(initial=0.0) if largest is None else largest)
    return np.maximum(relative * np.abs(values), floor)


def read_recording(
    experiment: Experiment, sources: Sequence[str], start: str | None = None, where: Where | None = None
) -> Recording:
    """One run: a run directory, the name of an entry of `[data.runs]`, or tables."""
    if run := run_directory(sources):
        if start or where:
            raise InputError(f"{run.path}: is a run directory, and --start and --where are for tables")
        return _from_log(experiment, run)
    entry, paths = named_tables(experiment, sources)
    parts = read_parts(experiment, paths, {**entry.where, **(where or {})})
    return _from_tables(experiment, sources[0], parts, entry, start)


def named_tables(experiment: Experiment, sources: Sequence[str]) -> tuple[RunSection, list[Path]]:
    if len(sources) == 1 and (entry := experiment.file.data.runs.get(sources[0])):
        return entry, [experiment.files.folder / Path(file).expanduser() for file in entry.files]
    return RunSection(files=list(sources)), [Path(source) for source in sources]


def read_recordings(
    experiment: Experiment, sources: Sequence[str], start: str | None = None, where: Where | None = None
) -> list[Recording]:
    """Several runs. Tables belong to one run until one has a column that the run has already."""
    whole = [source for source in sources if source in experiment.file.data.runs or Path(source).is_dir()]
    recordings = [read_recording(experiment, [source], start, where) for source in dict.fromkeys(whole)]
    paths = [Path(source) for source in sources if source not in whole]
    groups: list[list[Part]] = []
    for _, found in groupby(
        read_parts(experiment, paths, where or {}) if paths else (), lambda p: p.table.path
    ):
        parts = list(found)
        if groups and not signals_of(experiment, parts).keys() & signals_of(experiment, groups[-1]).keys():
            groups[-1] += parts
        else:
            groups.append(parts)
    for parts in groups:
        name = str(parts[0].table.path)
        recordings.append(_from_tables(experiment, name, parts, RunSection(files=[name]), start))
    return recordings


def read_playback(experiment: Experiment, path: Path) -> dict[str, tuple[Floats, Floats]]:
    """The run time in seconds and the calibrated values of each sensor that a table has."""
    parts = on_one_clock(experiment, read_parts(experiment, [path], {}), experiment.file.data.start)
    signals = signals_of(experiment, parts)
    for line in notes_of(parts):
        print(printable(line), file=sys.stderr)
    sensors = [name for name, sensor in experiment.file.sensors.items() if sensor.source]
    if not signals.keys() & sensors:
        raise InputError(f"{path}: has no values for any sensor ({', '.join(sensors)}); map one in [data]")
    unit_s = experiment.seconds_per_unit
    return {name: (signals[name].times * unit_s, signals[name].values) for name in sensors if name in signals}


def _from_tables(
    experiment: Experiment, name: str, parts: list[Part], entry: RunSection, start: str | None
) -> Recording:
    model, start = experiment.require_model(), start or entry.start or experiment.file.data.start
    parts = on_one_clock(experiment, parts, start)
    signals = signals_of(experiment, parts)
    notes = notes_of(parts)
    rows = common_rows([part.table.times for part in parts])
    if start and (early := int(np.sum(rows < 0))):
        notes.append(f"rows before the start, left out: {early}")
        rows = rows[early:]
    if not len(rows) or not signals:
        raise InputError(f"{parts[0].table.path}: has no values" + " after the start" * bool(start))
    span = common_rows([rows, np.zeros(1)]) if start else rows
    for symbol in (symbol for symbol in model.inputs if symbol not in signals):
        if symbol in entry.inputs:
            signals[symbol] = scheduled(experiment, entry.inputs[symbol])
        else:
            signals[symbol], origin = planned_input(experiment, symbol, span)
            notes.append(f"{symbol} is in no table, so it {origin}")
    changes = [np.unique(signals[symbol].times) for symbol in model.inputs]
    times = common_rows([span, *(at[(at > span[0]) & (at < span[-1])] for at in changes)])
    sensors = [
        symbol for symbol in experiment.file.sensors if symbol in signals and symbol not in model.inputs
    ]
    measurements = {symbol: signals[symbol].as_column(times) for symbol in sensors}
    sampled = np.zeros(len(times), dtype=bool)
    for symbol in experiment.noise.keys() & measurements.keys():
        sampled |= ~np.isnan(measurements[symbol])
    lab = {symbol: signal.since(times[0]) for symbol, signal in _under("lab", signals).items()}
    shown = {*model.states, *model.outputs}
    return Recording(
        name=name,
        times=times,
        inputs={s: signals[s].held_at(times, known.value.mid) for s, known in model.inputs.items()},
        measurements=measurements,
        sampled=sampled,
        listed=~np.isnan(Signal(rows, rows).as_column(times)),
        lab={symbol: signal for symbol, signal in lab.items() if symbol in shown},
        analytes={symbol: signal for symbol, signal in lab.items() if symbol not in shown},
        truth={symbol: signal.as_column(times) for symbol, signal in _under("truth", signals).items()},
        initial=entry.known_start(model),
        files=[part.table.path for part in parts],
        notes=notes,
    )


def _under(prefix: str, named: Mapping[str, T]) -> dict[str, T]:
    return {name.partition(".")[2]: item for name, item in named.items() if name.startswith(f"{prefix}.")}


def _from_log(experiment: Experiment, run: RunDirectory) -> Recording:
    check_same_units(experiment, run)
    model = experiment.require_model()
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        inputs, measurements, truth, lab = (
            log.inputs(model),
            log.measurements(),
            log.truth(),
            log.lab_results(),
        )
    if not len(log.times):
        raise InputError(f"{run.path}: has not logged a cycle yet")
    shown = {*model.states, *model.outputs}
    return Recording(
        name=str(run.path),
        times=log.times,
        inputs={symbol: inputs[symbol] for symbol in model.inputs},
        measurements={name: values for name, values in measurements.items() if name not in inputs},
        sampled=log.sampled,
        listed=np.ones(len(log.times), dtype=bool),
        lab={symbol: Signal(times, values) for symbol, (times, values, _) in lab.items() if symbol in shown},
        lab_sd={symbol: sd for symbol, (_, _, sd) in lab.items()},
        truth={symbol: values for symbol, values in _under("truth", truth).items() if symbol in shown},
        files=files_of(run),
    )
