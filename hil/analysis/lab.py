"""Results from the lab: entering them in a run's log at any later time, and taking them back."""

import json
import re
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import datetime, timedelta

import numpy as np

from hil import units
from hil.analysis.merging import parse_date
from hil.errors import HilError, InputError, suggest
from hil.experiment.schema import Experiment
from hil.record import commands, envelopes, lock
from hil.record.directory import RunDirectory
from hil.record.estimator import Estimator
from hil.record.export import open_log
from hil.record.schema import connect
from hil.tables.numbers import Floats
from hil.text import duration, volume
from observers import Model

Results = dict[str, dict[str, float]]
_PLUS_MINUS = re.compile(r"\+/?-|\N{PLUS-MINUS SIGN}")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
_AT = 'give the run time ("26.5 h"), how long ago ("3 h ago"), "14:30", or a date and time'


def lab_sd(experiment: Experiment, symbol: str, values: Floats, largest: float | None = None) -> Floats:
    """As `lab_noise` has it, or else 5 % of the value and at least 1 % of the symbol's `largest`."""
    if noise := experiment.file.data.lab_noise.get(symbol):
        relative, floor = noise.relative, noise.floor
    else:
        relative, floor = 0.05, 0.01 * (np.abs(values).max(initial=0.0) if largest is None else largest)
    return np.maximum(relative * np.abs(values), floor)


def enter_sample(run: RunDirectory, results: Sequence[str], at: str | None, withdrawn: str | None) -> str:
    """Log results such as `X=1.2` or `S=40 mg/L +- 2`, and have the observers take them at their own time."""
    experiment = run.experiment()
    withdrawn_ml = _parse_withdrawn(experiment, withdrawn) if withdrawn else 0.0
    parsed = _parse_results(experiment, results)
    if not parsed and not withdrawn_ml:
        raise InputError("give a result, such as X=1.2, or the volume withdrawn")
    with _changing(run) as log:
        time_s = _drawn_at(run, experiment, log, at)
        number = log.execute(
            "INSERT INTO lab_samples (time_s, entered_utc, results, withdrawn_ml) VALUES (?, ?, ?, ?)",
            (time_s, time.time(), json.dumps(parsed), withdrawn_ml),
        ).lastrowid
        text = f"sample {number}, {_describe(time_s, parsed, withdrawn_ml)}"
        _log_event(log, text)
    return f"Entered {text}. {_take_effect(run, experiment)}"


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
        text = f"sample {number}, {_describe(time_s, json.loads(results), withdrawn_ml)}"
        _log_event(log, f"retracted {text}")
    return f"Retracted {text}. {_take_effect(run, run.experiment())}"


def list_samples(run: RunDirectory) -> list[str]:
    query = "SELECT id, time_s, results, withdrawn_ml, retracted_utc FROM lab_samples ORDER BY time_s, id"
    with open_log(run) as log:
        return [
            f"sample {number}, {_describe(time_s, json.loads(results), ml)}"
            + " (retracted)" * bool(retracted)
            for number, time_s, results, ml, retracted in log.execute(query)
        ]


def _describe(time_s: float, results: Results, withdrawn_ml: float) -> str:
    parts = [f"{symbol} = {result['value']:.6g} +- {result['sd']:.3g}" for symbol, result in results.items()]
    parts += [f"{volume(withdrawn_ml)} withdrawn"] if withdrawn_ml else []
    return f"drawn at {duration(time_s)}: {', '.join(parts)}"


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
            return "The estimates are up to date."
        commands.send(run, "rewind")
    except HilError as error:
        return f"It is on record, and will count once the controller runs ({error})."
    return "The observers are taking it in."


def _parse_withdrawn(experiment: Experiment, text: str) -> float:
    try:
        withdrawn_ml = units.VOLUME.parse(text)
    except ValueError as error:
        raise InputError(f"withdrawn: {error}") from None
    if (vessel := experiment.file.vessel) and withdrawn_ml > vessel.volume_ml / 2:
        raise InputError(f"withdrawn: {volume(withdrawn_ml)} is over half of the culture; is the unit right?")
    return withdrawn_ml


def _parse_results(experiment: Experiment, texts: Sequence[str]) -> Results:
    results: Results = {}
    problems = []
    for text in texts:
        try:
            symbol, result = _parse_result(experiment, experiment.require_model(), text)
            if results.setdefault(symbol, result) is not result:
                raise ValueError(f"{symbol} is given twice; enter a replicate as a sample of its own")
        except ValueError as error:
            problems.append(f'"{text[:60]}": {error}')
    if problems:
        raise InputError(*problems)
    return results


def _parse_result(experiment: Experiment, model: Model, text: str) -> tuple[str, dict[str, float]]:
    symbol, equals, quantity = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError("a result looks like X=1.2, or X=1.2+-0.1 with its standard deviation")
    state = model.states.get(symbol)
    if (entry := state or model.outputs.get(symbol)) is None:
        raise ValueError(
            f"the model has no such state or output; {suggest(symbol, [*model.states, *model.outputs])}"
        )
    stated, *error = (units.split(part) for part in _PLUS_MINUS.split(quantity, maxsplit=1))
    share = bool(error) and error[0][1] == "%" and entry.unit != "%"
    unit = stated[1] or (error[0][1] if error and not share else "") or entry.unit
    value = stated[0] * units.factor(unit, entry.unit)
    if state and not state.bounds.lower <= value <= state.bounds.upper:
        raise ValueError(f"{symbol} always lies within {state.bounds}")
    if share:
        sd = abs(value) * error[0][0] / 100
    elif error:
        sd = error[0][0] * units.factor(error[0][1] or unit, entry.unit)
    else:
        sd = lab_sd(experiment, symbol, np.array([value]), abs(state.value.upper) if state else 0.0).item()
    if not 0 < sd < 1e30 > abs(value):
        raise ValueError(f"give a standard deviation above zero, as in {symbol}={value:g}+-0.1")
    return symbol, {"value": value, "sd": sd}


def _drawn_at(run: RunDirectory, experiment: Experiment, log: sqlite3.Connection, at: str | None) -> float:
    last = log.execute("SELECT time_s, utc FROM cycles ORDER BY cycle DESC LIMIT 1").fetchone()
    if last is None:
        raise InputError(f"{run.path}: has not logged a cycle yet")
    status, emulated = run.status(), run.manifest()["options"]["emulate"]
    now_s = max(last[0], status["time_s"]) if status["alive"] else last[0]
    if at is None or at.strip().casefold() == "now":
        return float(now_s)
    now_utc = last[1] + now_s - last[0] if emulated else time.time()
    try:
        utc = _as_utc(experiment, at.strip(), now_utc)
        time_s = units.DURATION.parse(at) if utc is None else _run_time(log, utc)
    except ValueError as error:
        raise InputError(f"at: {str(error).partition(';')[0]}; {_AT}") from None
    if not -60 < time_s <= now_s + experiment.file.timing.cycle_s:
        when = f"{duration(-time_s)} before the start" if time_s < 0 else f"at {duration(time_s)}"
        raise InputError(f'at: "{at}" is {when}, and the run has lasted {duration(now_s)}')
    return float(min(max(time_s, 0.0), now_s))


def _as_utc(experiment: Experiment, text: str, now_utc: float) -> float | None:
    """None for what must be a run time. A date without a zone is on this PC's clock."""
    if text.casefold().endswith("ago"):
        return now_utc - units.DURATION.parse(text[:-3])
    if match := _TIME_OF_DAY.fullmatch(text):
        now = datetime.fromtimestamp(now_utc)
        then = now.replace(hour=int(match[1]), minute=int(match[2]), second=int(match[3] or 0), microsecond=0)
        return (then if then <= now + timedelta(minutes=1) else then - timedelta(days=1)).timestamp()
    date = parse_date(experiment.file.data.model_copy(update={"timezone": None}), text, "at")
    if date is None:
        return None
    seconds = float(date.seconds[0])
    return seconds if date.zoned else (datetime(1970, 1, 1) + timedelta(seconds=seconds)).timestamp()


def _run_time(log: sqlite3.Connection, utc: float) -> float:
    """By the nearest cycle, since the PC's clock may have been set during the run."""
    query = "SELECT time_s + :utc - utc FROM cycles ORDER BY abs(utc - :utc) LIMIT 1"
    return float(log.execute(query, {"utc": utc}).fetchone()[0])
