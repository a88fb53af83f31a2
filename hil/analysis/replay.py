"""Runs observers over what was recorded."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.recordings import Recording, check_same_units, lab_column
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.export import Columns, EstimateColumns, RunTables, open_log
from hil.record.samples import moments
from observers import Estimate, Observer, Sample

Advance = Callable[[float], None]  # is told each further share of the work that is done
_CHUNK = 50


@dataclass(frozen=True)
class Replayed:
    """The table out, and how often each observer gave each status."""

    columns: Columns
    statuses: dict[str, Counter[str]]


def chosen_observers(experiment: Experiment, names: Sequence[str] | None) -> list[str]:
    experiment.require_model()
    if not experiment.file.observers:
        raise InputError(f"{experiment.path}: has no observers; add joint-mhe = {{}} under [observers]")
    for name in names or ():
        experiment.create_observer(name)
    return list(dict.fromkeys(names or experiment.file.observers))


def for_recording(experiment: Experiment, recording: Recording) -> Experiment:
    """The experiment, with what is known of this run's start."""
    if not recording.sampled.any():
        wanted = " or ".join(experiment.noise)
        raise InputError(f"{recording.name}: has no values of {wanted}; name the column under [data] columns")
    return replace(experiment, model=experiment.require_model().with_values(initial=recording.initial))


def estimates(
    observer: Observer, recording: Recording, symbols: Sequence[str]
) -> Iterator[tuple[int, Estimate]]:
    """Tell an observer every row, and give each estimate with its row."""
    measured = {
        symbol: recording.measurements[symbol] for symbol in symbols if symbol in recording.measurements
    }
    changed = np.arange(len(recording.times)) == 0
    for values in recording.inputs.values():
        changed[1:] |= values[1:] != values[:-1]
    told = np.flatnonzero(changed | recording.sampled)
    for first in range(0, len(told), 10_000):  # plain floats are faster, but too large to hold all at once
        rows = told[first : first + 10_000]
        readings = zip(*(values[rows].tolist() for values in measured.values()), strict=True)
        marks = (column[rows].tolist() for column in (recording.times, changed, recording.sampled))
        for row, time, change, sampled, values in zip(rows.tolist(), *marks, readings, strict=True):
            inputs = {s: float(column[row]) for s, column in recording.inputs.items()} if change else {}
            if sampled:
                yield row, observer.update(Sample(time, dict(zip(measured, values, strict=True)), inputs))
            else:
                observer.hold(time, inputs)


def gather(
    name: str, observer: Observer, rows: int, found: Iterator[tuple[int, Estimate]], advance: Advance
) -> Replayed:
    columns, statuses, reported = EstimateColumns(name, observer.variables, rows), Counter[str](), 0
    for count, (row, estimate) in enumerate(found):
        columns.put(row, vars(estimate))
        statuses[estimate.status] += 1
        if count % _CHUNK == 0:
            advance((row - reported) / rows)
            reported = row
    advance(1 - reported / rows)
    return Replayed(columns.columns(), {name: statuses})


def replay_recording(
    experiment: Experiment, recording: Recording, names: Sequence[str], advance: Advance = lambda share: None
) -> Replayed:
    experiment = for_recording(experiment, recording)
    columns = {"time": recording.times, **recording.inputs, **recording.measurements}
    columns |= {f"lab.{symbol}": lab_column(recording, symbol) for symbol in recording.lab}
    statuses: dict[str, Counter[str]] = {}
    for name in names:
        observer = experiment.create_observer(name)
        found = estimates(observer, recording, list(experiment.noise))
        one = gather(name, observer, len(recording.times), found, advance)
        columns |= one.columns
        statuses |= one.statuses
    columns |= {f"truth.{symbol}": values for symbol, values in recording.truth.items()}
    if not recording.listed.all():
        columns = {name: values[recording.listed] for name, values in columns.items()}
    return Replayed(columns, statuses)


def replay_run(
    experiment: Experiment, run: RunDirectory, names: Sequence[str], advance: Advance = lambda share: None
) -> Replayed:
    """The observers hear the log just as they did when the run was live."""
    check_same_units(experiment, run)
    columns: Columns = {}
    statuses: dict[str, Counter[str]] = {}
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        for name in names:
            observer = experiment.create_observer(name)
            found = (
                (log.row_of[moment.cycle], estimate)
                for moment in moments(connection, experiment)
                if (estimate := moment.tell(observer))
            )
            one = gather(name, observer, max(len(log.times), 1), found, advance)
            columns |= {key: values[: len(log.times)] for key, values in one.columns.items()}
            statuses |= one.statuses
        return Replayed(log.cycles(experiment.model, columns), statuses)
