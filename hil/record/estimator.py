"""Keeps a run's estimates abreast of its log, from each observer's last snapshot on."""

import json
import sqlite3
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, cast

from hil.experiment.schema import Experiment
from hil.record.samples import moments
from hil.record.status import EstimateStatus

_BATCH_CYCLES = 500
_SAMPLES_PER_SNAPSHOT = 100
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

    def catch_up(self) -> dict[str, EstimateStatus]:
        """Take in all that is logged, and return each observer's latest estimate.

        If the log cannot be written this raises sqlite3.Error, and can be called again.
        """
        behind = self._tracks
        while behind:
            behind = [track for track in behind if track.advance()]
        return {track.name: track.latest for track in self._tracks if track.latest}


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
        self._estimates: list[tuple[Any, ...]] = []
        self._snapshots: list[tuple[Any, ...]] = []
        self.latest: EstimateStatus | None = None
        self._restore()

    def _restore(self) -> None:
        self._working(self.name)
        self._observer = self._experiment.create_observer(self.name)
        self._cycle, self._since_snapshot = -1, 0
        query = "SELECT cycle, state FROM snapshots WHERE observer = ? ORDER BY cycle DESC LIMIT 1"
        if row := self._connection.execute(query, [self.name]).fetchone():
            state = json.loads(row[1])
            self._observer.restore(state["observer"])
            self._cycle, self.latest = row[0], state["latest"]

    def advance(self) -> bool:
        """Take one batch of cycles, and say whether there may be more."""
        batch = list(islice(moments(self._connection, self._experiment, self._cycle), _BATCH_CYCLES))
        for moment in batch:
            if moment.sample or moment is batch[0]:
                self._working(self.name)
            estimate = moment.tell(self._observer)
            self._cycle = moment.cycle
            if estimate:
                numbers = {part: dict(getattr(estimate, part)) for part in _NUMBERS}
                head = {"time_s": moment.time_s, "status": str(estimate.status), "message": estimate.message}
                self.latest = cast(EstimateStatus, head | numbers)
                self._estimates.append((self.name, moment.cycle, *head.values(), json.dumps(numbers)))
                self._since_snapshot += 1
            if self._since_snapshot >= _SAMPLES_PER_SNAPSHOT:
                state = {"observer": self._observer.snapshot(), "latest": self.latest}
                self._snapshots.append((self.name, moment.cycle, json.dumps(state)))
                self._since_snapshot = 0
        self._store()
        return len(batch) == _BATCH_CYCLES

    def _store(self) -> None:
        if not self._estimates:
            return
        with self._connection:
            # The tail after a snapshot is worked through again on resuming, with the same results.
            self._connection.executemany(
                "INSERT OR IGNORE INTO estimates (observer, cycle, time_s, status, message, numbers)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                self._estimates,
            )
            self._connection.executemany("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", self._snapshots)
        self._estimates, self._snapshots = [], []
