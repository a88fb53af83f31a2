"""Keeps a run's estimates abreast of its log, from each observer's last snapshot on.

A lab sample that comes late, or is retracted, changes the log's past. An observer then rewinds to its
last snapshot before that time, and so ends where it would have been had it known all along.
"""

import hashlib
import json
import math
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import islice
from typing import Any, cast

from hil.experiment.schema import Experiment
from hil.record.samples import LabSample, lab_samples, moments
from hil.record.status import EstimateStatus
from observers import Estimate

_BATCH_CYCLES = 500
_SAMPLES_PER_SNAPSHOT = 100
_FIELDS = "observer, cycle, time_s, status, message, numbers"
_NUMBERS = ("values", "sd", "lower", "upper", "residuals")


class Estimator:
    """`working` is told an observer's name before each of its steps, so that a hang has a culprit."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        experiment: Experiment,
        names: Iterable[str],
        working: Callable[[str], None] = lambda name: None,
    ) -> None:
        self._tracks = [_Track(connection, experiment, name, working) for name in names]

    def catch_up(
        self, meanwhile: Callable[[dict[str, EstimateStatus]], None] = lambda estimates: None
    ) -> dict[str, EstimateStatus]:
        """Take in all that is logged, and return each observer's latest estimate.

        While one has far to go, as when it is new to an old run, the others keep up with the log, and
        `meanwhile` is given their estimates. If the log cannot be written this raises sqlite3.Error,
        and can be called again.
        """
        while True:
            abreast = [track for track in self._tracks if not track.advance()]
            estimates = {track.name: track.latest for track in abreast if track.latest}
            if len(abreast) == len(self._tracks):
                return estimates
            meanwhile(estimates)


class _Track:
    """One observer and its place in the log."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        experiment: Experiment,
        name: str,
        working: Callable[[str], None],
    ) -> None:
        self._connection, self._experiment, self.name, self._working = connection, experiment, name, working
        self._setup = _fingerprint(experiment, name)
        self._rewind(lab_samples(connection))

    def _rewind(self, lab: list[LabSample]) -> None:
        """Go back to the last snapshot that owes nothing to other lab samples or another setup."""
        self._working(self.name)
        self._observer = self._experiment.create_observer(self.name)
        self._cycle, self._time_s, self._since_snapshot = -1, -math.inf, 0
        self.latest: EstimateStatus | None = None
        query = "SELECT cycle, state FROM snapshots WHERE observer = ? ORDER BY cycle DESC"
        with closing(self._connection.execute(query, [self.name])) as snapshots:
            for cycle, text in snapshots:
                state = json.loads(text)
                if state.get("setup") == self._setup and state["lab"] == _drawn_by(state["time_s"], lab):
                    self._observer.restore(state["observer"])
                    self._cycle, self._time_s, self.latest = cycle, state["time_s"], state["latest"]
                    break
        self._lab = _drawn_by(self._time_s, lab)
        self._stored_cycle = self._cycle
        self._estimates: list[tuple[Any, ...]] = []
        self._snapshots: list[tuple[Any, ...]] = []

    def advance(self) -> bool:
        """Take one batch of cycles, and say whether there may be more."""
        lab = lab_samples(self._connection)
        if self._lab != _drawn_by(self._time_s, lab):
            self._rewind(lab)
        batch = list(islice(moments(self._connection, self._experiment, self._cycle, lab), _BATCH_CYCLES))
        for moment in batch:
            if moment.samples or moment is batch[0]:
                self._working(self.name)
            estimate = moment.tell(self._observer)
            self._cycle, self._time_s = moment.cycle, moment.time_s
            if estimate:
                self._lab = _drawn_by(self._time_s, lab)
                self._keep(estimate)
        self._store()
        return len(batch) == _BATCH_CYCLES

    def _keep(self, estimate: Estimate) -> None:
        numbers = {part: dict(getattr(estimate, part)) for part in _NUMBERS}
        head = {"time_s": self._time_s, "status": str(estimate.status), "message": estimate.message}
        self.latest = cast(EstimateStatus, head | numbers)
        self._estimates.append((self.name, self._cycle, *head.values(), json.dumps(numbers)))
        self._since_snapshot += 1
        if self._since_snapshot >= _SAMPLES_PER_SNAPSHOT:
            state = {"observer": self._observer.snapshot(), "latest": self.latest, "time_s": self._time_s}
            state |= {"lab": self._lab, "setup": self._setup}
            self._snapshots.append((self.name, self._cycle, json.dumps(state)))
            self._since_snapshot = 0

    def _store(self) -> None:
        """An estimate that comes out as before stays. One that differs is superseded, and never deleted."""
        query = f"SELECT id, {_FIELDS} FROM estimates WHERE observer = ? AND NOT superseded"
        query += " AND cycle BETWEEN ? AND ?"
        rows = self._connection.execute(query, [self.name, self._stored_cycle + 1, self._cycle])
        stored, fresh = {row[1:]: row[0] for row in rows}, set(self._estimates)
        if stored or fresh:
            with self._connection as log:
                outdated = [(number,) for row, number in stored.items() if row not in fresh]
                added = [row for row in self._estimates if row not in stored]
                log.executemany("UPDATE estimates SET superseded = 1 WHERE id = ?", outdated)
                log.executemany(
                    f"INSERT OR IGNORE INTO estimates ({_FIELDS}) VALUES (?, ?, ?, ?, ?, ?)", added
                )
                # A later snapshot vouches for the estimates before it, which have just changed.
                log.execute(
                    "DELETE FROM snapshots WHERE observer = ? AND cycle > ?", [self.name, self._stored_cycle]
                )
                log.executemany("INSERT INTO snapshots VALUES (?, ?, ?)", self._snapshots)
        self._stored_cycle, self._estimates, self._snapshots = self._cycle, [], []


def _drawn_by(time_s: float, lab: list[LabSample]) -> list[int]:
    return [sample.id for sample in lab if sample.time_s <= time_s]


def _fingerprint(experiment: Experiment, name: str) -> str:
    """Changes when an edit of the experiment changes what this observer would estimate."""
    file = experiment.file
    setup = (experiment.require_model().source, file.model, experiment.noise, file.observers[name])
    text = repr(setup).replace(", correlations={}, drift={}", "").replace(", relative_bound=None", "")
    # Keys that a file does not use leave no trace, so that the snapshots of an older release still serve.
    model = experiment.require_model()
    text += "".join(repr(model.parameters[p]) for errors in model.sensors.values() for p in errors.parameters)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
