"""Runs observers over what was recorded."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hil.analysis.recorded.recordings import Recording, lab_sd
from hil.analysis.recorded.runs import check_same_units
from hil.errors import InputError, suggest
from hil.experiment.checks.observers import check_observers, sensor_doubts
from hil.experiment.estimation import ObserverSection
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.export import Columns, EstimateColumns, RunTables, open_log
from hil.record.samples import moments
from observers import Estimate, Noise, Observer, Sample, Status, methods
from observers.balance.growth_rate import GrowthRate

Advance = Callable[[float], None]  # is told each further share of the work that is done
_CHUNK = 50
_FEW, _STRETCH = 3, 250  # rows at a time


@dataclass(frozen=True)
class Stretch:
    """The estimates of many rows, all `ok`: for each of an estimate's parts, a list by symbol."""

    rows: NDArray[np.intp]
    numbers: Mapping[str, Mapping[str, list[float]]]


@dataclass(frozen=True)
class Replayed:
    """The table out, and how often each observer gave a status, and why it first said `misfit`."""

    columns: Columns
    statuses: dict[str, Counter[str]]
    misfits: dict[str, tuple[float, str]]

    def summary(self, experiment: Experiment) -> Iterator[str]:
        yield from (f"Warning: {doubt}." for doubt in sensor_doubts(experiment))
        for name, statuses in self.statuses.items():
            yield f"{name}: " + ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
            if first := self.misfits.get(name):
                yield f"  misfit from {first[0]:.4g} {experiment.time_unit}: {first[1]}"


def with_observers(experiment: Experiment, names: Sequence[str] | None) -> Experiment:
    """The experiment with only these observers. A method that the file lacks has its usual settings."""
    experiment.require_model()
    listed = experiment.file.observers
    if not (names or listed):
        raise InputError(f"{experiment.path}: has no observers; name one with --observer, such as joint-mhe")
    for name in names or ():
        if name not in (known := [*listed, *methods()]):
            raise InputError(f'--observer: there is no "{name}"; {suggest(name, known)}')
    chosen = {name: listed.get(name, ObserverSection()) for name in names or listed}
    experiment = replace(experiment, file=experiment.file.model_copy(update={"observers": chosen}))
    if problems := [f"{problem.place[-1]}: {problem.message}" for problem in check_observers(experiment)]:
        raise InputError(*problems)
    return experiment


def for_recording(experiment: Experiment, recording: Recording) -> Experiment:
    """The experiment, with what is known of this run's start."""
    if not recording.sampled.any():
        wanted = " or ".join(experiment.noise)
        raise InputError(f"{recording.name}: has no values of {wanted}; name the column under [data] columns")
    return replace(experiment, model=experiment.require_model().with_values(initial=recording.initial))


class _Teller:
    """Tells an observer a recording's rows, and the `lab` samples by theirs."""

    def __init__(
        self, observer: Observer, recording: Recording, symbols: Sequence[str], lab: Mapping[int, Sample]
    ) -> None:
        self._observer, self._recording, self._lab = observer, recording, lab
        self._measured = {s: recording.measurements[s] for s in symbols if s in recording.measurements}
        self._changed = np.arange(len(recording.times)) == 0
        for column in recording.inputs.values():
            self._changed[1:] |= column[1:] != column[:-1]
        self._changed[list(lab)] = True
        self._rows = np.flatnonzero(self._changed | recording.sampled)

    def _tell(self, row: int) -> Iterator[tuple[int, Estimate]]:
        observer, recording = self._observer, self._recording
        time = recording.times.item(row)
        if self._changed[row]:
            observer.hold(time, {symbol: column.item(row) for symbol, column in recording.inputs.items()})
        if row in self._lab:
            yield row, observer.update(self._lab[row])
        if recording.sampled[row]:
            values = {symbol: column.item(row) for symbol, column in self._measured.items()}
            yield row, observer.update(Sample(time, values))

    def singly(self) -> Iterator[tuple[int, Estimate]]:
        for row in self._rows:
            yield from self._tell(int(row))

    def quickly(self) -> Iterator[tuple[int, Estimate] | Stretch]:
        """The same numbers. `growth-rate` takes the ordinary rows between two changes many at a time."""
        observer = self._observer
        if not (isinstance(observer, GrowthRate) and list(self._measured) == [observer.signal]):
            yield from self.singly()
            return
        times, readings, place = self._recording.times, self._measured[observer.signal], 0
        for change in np.flatnonzero(np.append(self._changed[self._rows], True))[1:].tolist():
            while place < change:
                yield from self._tell(self._rows.item(place))
                place += 1
                if change - place > _FEW:
                    rows = self._rows[place : min(change, place + _STRETCH)]
                    numbers = observer.update_while_ok(times[rows].tolist(), readings[rows].tolist())
                    if taken := len(numbers["values"][observer.signal]):
                        yield Stretch(rows[:taken], numbers)
                        place += taken


def estimates(
    observer: Observer, recording: Recording, symbols: Sequence[str]
) -> Iterator[tuple[int, Estimate]]:
    """Tell an observer every row, and give each estimate with its row."""
    return _Teller(observer, recording, symbols, {}).singly()


def _lab_samples(experiment: Experiment, recording: Recording) -> dict[int, Sample]:
    values: dict[int, dict[str, float]] = defaultdict(dict)
    noise: dict[int, dict[str, Noise]] = defaultdict(dict)
    for symbol, signal in recording.lab.items():
        column = signal.as_column(recording.times)
        rows = np.flatnonzero(~np.isnan(column))
        for row, sd in zip(rows.tolist(), lab_sd(experiment, symbol, column[rows]).tolist(), strict=True):
            values[row][symbol], noise[row][symbol] = float(column[row]), Noise(floor=sd)
    return {row: Sample(float(recording.times[row]), values[row], noise=noise[row]) for row in values}


def gather(
    name: str,
    observer: Observer,
    rows: int,
    found: Iterator[tuple[int, Estimate] | Stretch],
    advance: Advance,
) -> Replayed:
    columns, statuses, reported = EstimateColumns(name, observer.variables, rows), Counter[str](), 0
    misfits: dict[str, tuple[float, str]] = {}
    for count, each in enumerate(found):
        if isinstance(each, Stretch):
            columns.put(each.rows, each.numbers)
            statuses[Status.OK] += len(each.rows)
            row = int(each.rows[-1])
        else:
            row, estimate = each
            if estimate.status is Status.MISFIT:
                misfits.setdefault(name, (estimate.time, estimate.message))
            columns.put(row, vars(estimate))
            statuses[estimate.status] += 1
        if count % _CHUNK == 0:
            advance((row - reported) / rows)
            reported = row
    advance(1 - reported / rows)
    return Replayed(columns.columns(), {name: statuses}, misfits)


def replay_recording(
    experiment: Experiment,
    recording: Recording,
    advance: Advance = lambda share: None,
    *,
    use_lab: bool = False,
) -> Replayed:
    experiment = for_recording(experiment, recording)
    lab = _lab_samples(experiment, recording) if use_lab else {}
    columns = {"time": recording.times, **recording.inputs, **recording.measurements}
    columns |= {
        f"lab.{symbol}": signal.as_column(recording.times) for symbol, signal in recording.lab.items()
    }
    statuses: dict[str, Counter[str]] = {}
    misfits: dict[str, tuple[float, str]] = {}
    for name in experiment.file.observers:
        observer = experiment.create_observer(name)
        found = _Teller(observer, recording, list(experiment.noise), lab).quickly()
        one = gather(name, observer, len(recording.times), found, advance)
        columns |= one.columns
        statuses |= one.statuses
        misfits |= one.misfits
    columns |= {f"truth.{symbol}": values for symbol, values in recording.truth.items()}
    if not recording.listed.all():
        columns = {name: values[recording.listed] for name, values in columns.items()}
    return Replayed(columns, statuses, misfits)


def replay_run(experiment: Experiment, run: RunDirectory, advance: Advance = lambda share: None) -> Replayed:
    """The observers hear the log just as they did when the run was live."""
    check_same_units(experiment, run)
    columns: Columns = {}
    statuses: dict[str, Counter[str]] = {}
    misfits: dict[str, tuple[float, str]] = {}
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        for name in experiment.file.observers:
            observer = experiment.create_observer(name)
            found = (
                (log.row_of[moment.cycle], estimate)
                for moment in moments(connection, experiment)
                if (estimate := moment.tell(observer))
            )
            one = gather(name, observer, max(len(log.times), 1), found, advance)
            columns |= {key: values[: len(log.times)] for key, values in one.columns.items()}
            statuses |= one.statuses
            misfits |= one.misfits
        return Replayed(log.cycles(experiment.model, columns), statuses, misfits)
