"""Enters samples in a run's log, lists them and takes them back."""

import json
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from hil import units
from hil.analysis.lab.results import Assay, Results
from hil.analysis.lab.sheet import Drawn, read_sheet
from hil.analysis.lab.timing import drawn_at, present, run_time, within_run
from hil.analysis.recorded.merging import symbol_units
from hil.analysis.recorded.runs import as_described
from hil.errors import HilError, InputError
from hil.experiment.schema import Experiment
from hil.record import commands, envelopes, lock
from hil.record.directory import RunDirectory
from hil.record.estimator import Estimator
from hil.record.export import open_log
from hil.record.samples import analyte_units
from hil.record.schema import connect
from hil.record.status import Manifest
from hil.text import duration, volume


def enter_sample(run: RunDirectory, results: Sequence[str], at: str | None, withdrawn: str | None) -> str:
    """Log results such as `X=1.2` or `S=40 mg/L +- 2`, and have the observers take them at their own time."""
    assay = _assay(run)
    experiment = assay.experiment
    withdrawn_ml = _parse_withdrawn(experiment, withdrawn) if withdrawn else 0.0
    parsed = assay.parse(results)
    if not parsed and not withdrawn_ml:
        raise InputError("give a result, such as X=1.2, or the volume withdrawn")
    with _changing(run) as log:
        text = _insert(run, log, drawn_at(run, experiment, log, at), parsed, withdrawn_ml)
    return f"Entered {text}. {_take_effect(run, experiment)}".rstrip()


def enter_withdrawal(run: RunDirectory, time_s: float, withdrawn_ml: float) -> None:
    """Log a sample without results. It is for the caller to tell the controller."""
    with _changing(run) as log:
        _insert(run, log, time_s, {}, withdrawn_ml)


def enter_sheet(run: RunDirectory, path: Path, where: Mapping[str, list[str]]) -> list[str]:
    """Log all that a table has and the log lacks, or else nothing. So a growing sheet can be given again."""
    assay = _assay(run)
    samples, lines = read_sheet(assay, path, where)
    with _changing(run) as log:
        now_s, _ = present(run, log)
        placed = []
        for sample in samples:
            time_s = run_time(log, sample.utc) if sample.utc is not None else sample.time_s or 0.0
            _check_withdrawn(assay.experiment, sample.withdrawn_ml, sample.place)
            placed.append((within_run(assay.experiment, time_s, now_s, sample.place), sample))
        fresh = _not_yet_entered(log, placed)
        lines += [f"Entered {_insert(run, log, time_s, s.results, s.withdrawn_ml)}" for time_s, s in fresh]
    known = f"Rows that the run has already: {len(samples) - len(fresh)}. " * (len(fresh) < len(samples))
    outcome = known + (_take_effect(run, assay.experiment) if fresh else "Nothing is new.")
    return [*lines, outcome.rstrip()] if outcome else lines


def _assay(run: RunDirectory) -> Assay:
    experiment = as_described(run)
    variables = run.manifest()["variables"].items()
    known = {name: unit for name, unit in symbol_units(experiment).items() if "." not in name}
    known |= {name: variable["unit"] for name, variable in variables if variable["kind"] == "sensor"}
    for symbol, entry in experiment.model.inputs.items() if experiment.model else ():
        if entry.role:  # the pumps' business; but the lab may measure what is in the medium
            del known[symbol]
    with open_log(run) as log:
        return Assay(experiment, known | analyte_units(log))


def _insert(
    run: RunDirectory, log: sqlite3.Connection, time_s: float, results: Results, withdrawn_ml: float
) -> str:
    number = log.execute(
        "INSERT INTO lab_samples (time_s, entered_utc, results, withdrawn_ml) VALUES (?, ?, ?, ?)",
        (time_s, time.time(), json.dumps(results), withdrawn_ml),
    ).lastrowid
    text = f"sample {number}, {_describe(run.manifest(), time_s, results, withdrawn_ml)}"
    _log_event(log, text)
    return text + "".join(_slips(log, time_s, results))


def _slips(log: sqlite3.Connection, time_s: float, results: Results) -> Iterator[str]:
    """A result that is hundreds of times off its sensor was most likely typed in another unit."""
    query = (
        "SELECT value FROM readings WHERE sensor = ? AND cycle ="
        " (SELECT cycle FROM cycles WHERE time_s <= ? ORDER BY time_s DESC LIMIT 1)"
    )
    for name, result in results.items():
        (read,) = log.execute(query, (name, time_s)).fetchone() or [None]
        if read and min(read, result["value"]) > 0 and not 1 / 200 < result["value"] / read < 200:
            yield f". Warning: the sensor read {name} = {read:.3g} then, so check the unit"


def _not_yet_entered(log: sqlite3.Connection, placed: list[tuple[float, Drawn]]) -> list[tuple[float, Drawn]]:
    """A value that has changed since it was entered is refused, since it would pass for a replicate."""

    def values(results: Results, withdrawn_ml: float) -> dict[str, str]:
        numbers = {name: result["value"] for name, result in results.items()} | {"": withdrawn_ml}
        return {name: f"{value:.9g}" for name, value in numbers.items() if name or value}

    standing: dict[tuple[int, str], list[tuple[str, int]]] = defaultdict(list)
    query = "SELECT id, time_s, results, withdrawn_ml FROM lab_samples WHERE retracted_utc IS NULL"
    for number, time_s, results, withdrawn_ml in log.execute(query):
        for name, value in values(json.loads(results), withdrawn_ml).items():
            standing[round(time_s), name].append((value, number))
    fresh = []
    for time_s, sample in placed:
        new = set()
        for name, value in values(sample.results, sample.withdrawn_ml).items():
            earlier = standing[round(time_s), name]
            if same := next((entry for entry in earlier if entry[0] == value), None):
                earlier.remove(same)
            else:
                new.add(name)
        if new:
            results = {name: result for name, result in sample.results.items() if name in new}
            fresh.append(
                (time_s, replace(sample, results=results, withdrawn_ml=sample.withdrawn_ml * ("" in new)))
            )
    for time_s, sample in fresh:
        for name in values(sample.results, sample.withdrawn_ml):
            for value, number in standing[round(time_s), name]:
                raise InputError(
                    f"{sample.place}: sample {number} has {name or 'withdrawn'} = {value} at that time; "
                    f"if that is wrong, take it back first with --retract {number}"
                )
    return fresh


def retract_sample(run: RunDirectory, number: int) -> str:
    """Take back a sample's results and its volume. The log keeps it, marked as retracted."""
    with _changing(run) as log:
        query = "SELECT id, time_s, results, withdrawn_ml, retracted_utc FROM lab_samples"
        samples = {row[0]: row[1:] for row in log.execute(query)}
        if number not in samples:
            raise InputError(f"{run.path}: has no sample {number}; `hil sample {run.path}` lists them")
        time_s, results, withdrawn_ml, retracted_utc = samples[number]
        if retracted_utc is not None:
            raise InputError(f"{run.path}: sample {number} has been retracted already")
        log.execute("UPDATE lab_samples SET retracted_utc = ? WHERE id = ?", (time.time(), number))
        text = f"sample {number}, {_describe(run.manifest(), time_s, json.loads(results), withdrawn_ml)}"
        _log_event(log, f"retracted {text}")
    return f"Retracted {text}. {_take_effect(run, run.experiment())}".rstrip()


def list_samples(run: RunDirectory) -> list[str]:
    query = "SELECT id, time_s, results, withdrawn_ml, retracted_utc FROM lab_samples ORDER BY time_s, id"
    with open_log(run) as log:
        return [
            f"sample {number}, {_describe(run.manifest(), time_s, json.loads(results), ml)}"
            + " (retracted)" * bool(retracted)
            for number, time_s, results, ml, retracted in log.execute(query)
        ]


def _describe(manifest: Manifest, time_s: float, results: Results, withdrawn_ml: float) -> str:
    parts = []
    for symbol, result in results.items():
        declared = manifest["variables"].get(symbol)
        unit = result.get("unit", declared["unit"] if declared else "")
        numbers = f"{result['value']:.6g} +- {result['sd']:.3g}"
        parts.append(f"{symbol} = {numbers} {'' if unit == '1' else unit}".rstrip())
    parts += [f"{volume(withdrawn_ml)} withdrawn"] if withdrawn_ml else []
    in_hours = manifest["time_unit"] == "h" and time_s >= 2 * 3600
    return f"drawn at {f'{time_s / 3600:.5g} h' if in_hours else duration(time_s)}: {', '.join(parts)}"


@contextmanager
def _changing(run: RunDirectory) -> Iterator[sqlite3.Connection]:
    if not run.database.is_file():
        raise HilError(f"{run.database}: is missing")
    try:
        with closing(connect(run.database, write=True)) as log, log:
            yield log
    except sqlite3.Error as error:
        raise HilError(f"{run.database}: cannot be written ({error}); try again") from error


def _log_event(log: sqlite3.Connection, text: str) -> None:
    log.execute(
        "INSERT INTO events (time_s, utc, kind, severity, source, message)"
        " SELECT coalesce(max(time_s), 0), ?, 'operator', 'info', 'lab', ? FROM cycles",
        (time.time(), text),
    )


def _take_effect(run: RunDirectory, experiment: Experiment) -> str:
    """The sample is in the log by now, so a failure here must not make anyone enter it twice."""
    try:
        with suppress(lock.RunBusyError), lock.hold(run.lock_file, patience_s=0.1), _changing(run) as log:
            Estimator(log, experiment, experiment.file.observers).catch_up()
            envelopes.extend(log)
            return "The estimates are up to date." if experiment.file.observers else ""
        commands.send(run, "rewind")
    except HilError as error:
        return f"It is on record, and will count once the controller runs ({error})."
    return "The observers are taking it in." if experiment.file.observers else ""


def _parse_withdrawn(experiment: Experiment, text: str) -> float:
    try:
        withdrawn_ml = units.VOLUME.parse(text)
    except ValueError as error:
        raise InputError(f"withdrawn: {error}") from None
    _check_withdrawn(experiment, withdrawn_ml, "withdrawn")
    return withdrawn_ml


def _check_withdrawn(experiment: Experiment, withdrawn_ml: float, place: str) -> None:
    if withdrawn_ml < 0:
        raise InputError(f"{place}: the volume withdrawn is negative")
    if (vessel := experiment.file.vessel) and withdrawn_ml > vessel.volume_ml / 2:
        raise InputError(f"{place}: {volume(withdrawn_ml)} is over half of the culture; is the unit right?")
