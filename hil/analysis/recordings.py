"""A recorded run, from tables or from a run directory, in the model's symbols and units."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.analysis.merging import Part, on_one_clock, read_parts
from hil.analysis.planned import Signal, planned_input, scheduled
from hil.analysis.tables.numbers import Floats
from hil.errors import InputError
from hil.experiment.data import RunSection
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from observers import Interval

Mask = NDArray[np.bool_]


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
    truth: Columns = field(default_factory=dict)
    initial: dict[str, Interval] = field(default_factory=dict)
    files: Sequence[Path] = ()
    notes: Sequence[str] = ()

    def thinned(self, every: float) -> "Recording":
        """As a live run samples it: the first measurement in each period."""
        rows = np.flatnonzero(self.sampled)
        periods = np.floor((self.times[rows] - self.times[0]) / every + 1e-6)
        sampled = np.zeros_like(self.sampled)
        sampled[rows[np.unique(periods, return_index=True)[1]]] = True
        return replace(self, sampled=sampled)


def read_recording(
    experiment: Experiment,
    sources: Sequence[str],
    start: str | None = None,
    where: Mapping[str, list[str]] | None = None,
) -> Recording:
    """One run: a run directory, the name of an entry of `[data.runs]`, or tables."""
    if run := run_directory(sources):
        if start or where:
            raise InputError(f"{run.path}: is a run directory, and --start and --where are for tables")
        return _from_log(experiment, run)
    data = experiment.file.data
    if len(sources) == 1 and sources[0] in data.runs:
        name, entry = sources[0], data.runs[sources[0]]
        paths = [experiment.files.folder / Path(file).expanduser() for file in entry.files]
    else:
        name, entry = sources[0], RunSection(files=list(sources))
        paths = [Path(source) for source in sources]
    start = start or entry.start or data.start
    parts = on_one_clock(experiment, read_parts(experiment, paths, {**entry.where, **(where or {})}), start)
    return replace(_from_tables(experiment, parts, entry, from_zero=bool(start)), name=name, files=paths)


def run_directory(sources: Sequence[str]) -> RunDirectory | None:
    folders = [Path(source) for source in sources if Path(source).is_dir()]
    runs = [folder for folder in folders if (folder / "run.json").exists()]
    if runs and len(sources) > 1:
        raise InputError(f"{runs[0]}: is a run directory, which cannot be merged with other data")
    return RunDirectory.open(runs[0]) if runs else None


def read_playback(experiment: Experiment, path: Path) -> dict[str, tuple[Floats, Floats]]:
    """The run time in seconds and the calibrated values of each sensor that a table has."""
    parts = on_one_clock(experiment, read_parts(experiment, [path], {}), experiment.file.data.start)
    signals = _signals(experiment, parts)
    sensors = [name for name, sensor in experiment.file.sensors.items() if sensor.source]
    if not signals.keys() & sensors:
        raise InputError(f"{path}: has no values for any sensor ({', '.join(sensors)}); map one in [data]")
    unit_s = experiment.seconds_per_unit
    return {name: (signals[name].times * unit_s, signals[name].values) for name in sensors if name in signals}


def _signals(experiment: Experiment, parts: list[Part]) -> dict[str, Signal]:
    """The values of each column, from all files. Lab results go under `lab.<symbol>`."""
    inputs = experiment.model.inputs if experiment.model else {}
    pieces: dict[str, list[Signal]] = defaultdict(list)
    for part in parts:
        for name, values in part.table.columns.items():
            signal = Signal(part.table.times[~np.isnan(values)], values[~np.isnan(values)])
            if (column := part.table.mapped.get(name)) and column.over_s:
                signal = _pulses(signal, column.over_s / experiment.seconds_per_unit)
            if name not in inputs and "." not in name and (part.lab or name not in experiment.file.sensors):
                name = f"lab.{name}"
            if len(signal.times):
                pieces[name].append(signal)
    return {name: _joined(signals) for name, signals in pieces.items()}


def _joined(signals: list[Signal]) -> Signal:
    if len(signals) == 1:
        return signals[0]
    # Where exports overlap, the rows that they share count once.
    pairs = np.unique(np.concatenate([np.column_stack([s.times, s.values]) for s in signals]), axis=0)
    return Signal(pairs[:, 0], pairs[:, 1])


def _pulses(doses: Signal, length: float) -> Signal:
    """The rate at which these amounts go in, each over `length`."""
    times = np.unique([*doses.times, *(doses.times + length)])
    total = np.concatenate([[0.0], np.cumsum(doses.values)])
    begun, ended = (np.searchsorted(doses.times + lag, times, side="right") for lag in (0.0, length))
    return Signal(times, (total[begun] - total[ended]) / length)


def _from_tables(experiment: Experiment, parts: list[Part], entry: RunSection, from_zero: bool) -> Recording:
    model = experiment.require_model()
    signals = _signals(experiment, parts)
    notes = [line for part in parts for line in (part.table.description, *part.table.notes)]
    rows = _union([part.table.times for part in parts])
    if from_zero and (early := int(np.sum(rows < 0))):
        notes.append(f"rows before the start, left out: {early}")
        rows = rows[early:]
    if not len(rows) or not signals:
        raise InputError(f"{parts[0].table.path}: has no values" + " after the start" * from_zero)
    edges = _union([rows, np.zeros(int(from_zero))])
    for symbol in model.inputs:
        if symbol in entry.inputs and symbol not in signals:
            signals[symbol] = scheduled(experiment, entry.inputs[symbol])
        elif symbol not in signals:
            signals[symbol], origin = planned_input(experiment, symbol, edges)
            notes.append(f"{symbol} is in no table, so it {origin}")
    changes = [np.unique(signals[symbol].times) for symbol in model.inputs]
    times = _union([edges, *(at[(at > edges[0]) & (at < edges[-1])] for at in changes)])
    columns = {n: _placed(times, s) for n, s in signals.items() if n not in model.inputs and n[:4] != "lab."}
    measurements = {name: columns[name] for name in experiment.file.sensors if name in columns}
    return Recording(
        name="",
        times=times,
        inputs={s: signals[s].held_at(times, known.value.mid) for s, known in model.inputs.items()},
        measurements=measurements,
        sampled=any_value(times, [measurements[name] for name in experiment.noise if name in measurements]),
        listed=~np.isnan(_placed(times, Signal(rows, rows))),
        lab={n[4:]: _from(times[0], signal) for n, signal in signals.items() if n.startswith("lab.")},
        truth={name[6:]: values for name, values in columns.items() if name.startswith("truth.")},
        initial=entry.known_start(model),
        notes=notes,
    )


def any_value(times: Floats, columns: Sequence[Floats]) -> Mask:
    mask = np.zeros(len(times), dtype=bool)
    for column in columns:
        mask |= ~np.isnan(column)
    return mask


def _from(start: float, signal: Signal) -> Signal:
    return Signal(signal.times[signal.times >= start], signal.values[signal.times >= start])


def _union(clocks: Sequence[Floats]) -> Floats:
    """Every time, as often as any one clock repeats it."""
    distinct = np.unique(np.concatenate(clocks))
    counts = [np.searchsorted(c, distinct, side="right") - np.searchsorted(c, distinct) for c in clocks]
    return np.repeat(distinct, np.max(counts, axis=0))


def _placed(times: Floats, signal: Signal) -> Floats:
    """A signal as a column. Values that share a time take that time's rows in turn."""
    signal = _from(times[0], signal)
    turn = np.arange(len(signal.times)) - np.searchsorted(signal.times, signal.times)
    last = np.searchsorted(times, signal.times, side="right") - 1
    column = np.full(len(times), np.nan)
    column[np.minimum(np.searchsorted(times, signal.times) + turn, last)] = signal.values
    return column


def lab_column(recording: Recording, symbol: str) -> Floats:
    return _placed(recording.times, recording.lab[symbol])


def check_same_units(experiment: Experiment, run: RunDirectory) -> None:
    """The log holds plain numbers, which mean something only in the units that they were logged in."""
    manifest, model = run.manifest(), experiment.require_model()
    if manifest["seconds_per_unit"] != model.seconds_per_unit:
        raise InputError(f"{run.path}: was logged in {manifest['time_unit']}, not in {model.time_unit}")
    if not experiment.noise.keys() & manifest["sensors"]:
        raise InputError(
            f"{run.path}: has none of the sensors of {experiment.path.name}; is it the right run?"
        )
    logged = manifest["variables"]
    for part in (model.states, model.outputs, model.inputs):
        for symbol, entry in part.items():
            if symbol in (*manifest["sensors"], *manifest["inputs"]) and logged[symbol]["unit"] != entry.unit:
                cure = "export it, and give the column's unit in [data]"
                raise InputError(
                    f"{run.path}: has {symbol} in {logged[symbol]['unit']}, not {entry.unit}; {cure}"
                )


def _from_log(experiment: Experiment, run: RunDirectory) -> Recording:
    check_same_units(experiment, run)
    model, results = experiment.require_model(), defaultdict(list)
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        inputs, measurements, truth = log.inputs(model), log.measurements(), log.truth()
        query = "SELECT time_s, results FROM lab_samples WHERE retracted_utc IS NULL ORDER BY time_s"
        for time_s, text in connection.execute(query):
            for symbol, result in json.loads(text).items():
                results[symbol].append((time_s / experiment.seconds_per_unit, result["value"]))
    if not len(log.times):
        raise InputError(f"{run.path}: has not logged a cycle yet")
    return Recording(
        name=str(run.path),
        times=log.times,
        inputs={symbol: inputs[symbol] for symbol in model.inputs},
        measurements={name: values for name, values in measurements.items() if name not in inputs},
        sampled=log.sampled,
        listed=np.ones(len(log.times), dtype=bool),
        lab={symbol: Signal(*np.array(pairs).T) for symbol, pairs in results.items()},
        truth={name.removeprefix("truth."): values for name, values in truth.items()},
        files=[path for path in run.path.rglob("*") if path.is_file() and is_part_of_run(run, path)],
    )


def is_part_of_run(run: RunDirectory, path: Path) -> bool:
    return path.parent != run.path or path.suffix not in (".csv", ".tsv", ".xlsx", ".html", ".png", ".svg")
