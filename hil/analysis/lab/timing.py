"""When a sample was drawn: from a run time, a time ago or a date, to the run's own clock."""

import re
import sqlite3
import time
from datetime import datetime, timedelta

from hil import units
from hil.analysis.recorded.clocks import parse_date
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.text import duration

_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
_AT = 'give the run time ("26.5 h"), how long ago ("3 h ago"), "14:30", or a date and time'


def present(run: RunDirectory, log: sqlite3.Connection) -> tuple[float, float]:
    """As run time, and as UTC."""
    last = log.execute("SELECT time_s, utc FROM cycles ORDER BY cycle DESC LIMIT 1").fetchone()
    if last is None:
        raise InputError(f"{run.path}: has not logged a cycle yet")
    status, emulated = run.status(), run.manifest()["options"]["emulate"]
    now_s = max(last[0], status["time_s"]) if status["alive"] else last[0]
    return now_s, last[1] + now_s - last[0] if emulated else time.time()


def drawn_at(run: RunDirectory, experiment: Experiment, log: sqlite3.Connection, at: str | None) -> float:
    now_s, now_utc = present(run, log)
    if at is None or at.strip().casefold() == "now":
        return now_s
    try:
        utc = _parse_utc(experiment, at.strip(), now_utc)
        time_s = units.DURATION.parse(at) if utc is None else run_time(log, utc)
    except ValueError as error:
        raise InputError(f"at: {str(error).partition(';')[0]}; {_AT}") from None
    return within_run(experiment, time_s, now_s, f'at: "{at}"')


def within_run(experiment: Experiment, time_s: float, now_s: float, what: str) -> float:
    if not -60 < time_s <= now_s + experiment.file.timing.cycle_s:
        when = f"{duration(-time_s)} before the start" if time_s < 0 else f"at {duration(time_s)}"
        raise InputError(f"{what} is {when}, and the run has lasted {duration(now_s)}")
    return float(min(max(time_s, 0.0), now_s))


def _parse_utc(experiment: Experiment, text: str, now_utc: float) -> float | None:
    """None for what must be a run time. A date without a zone is on this PC's clock."""
    if text.casefold().endswith("ago"):
        return now_utc - units.DURATION.parse(text[:-3])
    if match := _TIME_OF_DAY.fullmatch(text):
        now = datetime.fromtimestamp(now_utc)
        then = now.replace(hour=int(match[1]), minute=int(match[2]), second=int(match[3] or 0), microsecond=0)
        return (then if then <= now + timedelta(minutes=1) else then - timedelta(days=1)).timestamp()
    date = parse_date(experiment.file.data.model_copy(update={"timezone": None}), text, "at")
    return None if date is None else as_utc(float(date.seconds[0]), zoned=date.zoned)


def run_time(log: sqlite3.Connection, utc: float) -> float:
    """By the nearest cycle, since the PC's clock may have been set during the run."""
    query = "SELECT time_s + :utc - utc FROM cycles ORDER BY abs(utc - :utc) LIMIT 1"
    return float(log.execute(query, {"utc": utc}).fetchone()[0])


def as_utc(seconds: float, *, zoned: bool) -> float:
    """A date without a zone is on this PC's clock."""
    return seconds if zoned else (datetime(1970, 1, 1) + timedelta(seconds=seconds)).timestamp()
