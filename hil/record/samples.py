"""The log as the observers hear it. The live worker and a replay both listen here, so they agree."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

from hil.experiment.schema import Experiment
from observers import Estimate, Observer, Sample

_PAGE = 500


@dataclass(frozen=True)
class Moment:
    """One logged cycle. Times are in the model's unit, but for `time_s`."""

    cycle: int
    time_s: float
    since: float
    inputs: dict[str, float]  # as delivered from `since` until now
    sample: Sample | None

    def tell(self, observer: Observer) -> Estimate | None:
        observer.hold(self.since, self.inputs)
        return None if self.sample is None else observer.update(self.sample)


def moments(
    connection: sqlite3.Connection, experiment: Experiment, after_cycle: int = -1
) -> Iterator[Moment]:
    """Each cycle after the given one, in order. No transaction stays open between them."""
    unit_s, measured = experiment.seconds_per_unit, experiment.noise.keys()
    query = "SELECT time_s FROM cycles WHERE cycle <= ? ORDER BY cycle DESC LIMIT 1"
    (before_s,) = connection.execute(query, [after_cycle]).fetchone() or [0.0]
    query = "SELECT cycle, time_s, sampled, inputs FROM cycles WHERE cycle > ? ORDER BY cycle LIMIT ?"
    while page := connection.execute(query, [after_cycle, _PAGE]).fetchall():
        for cycle, time_s, sampled, inputs in page:
            sample = None
            if sampled:
                values = _good_values(connection, cycle)
                sample = Sample(time_s / unit_s, {name: values[name] for name in measured if name in values})
            yield Moment(cycle, time_s, before_s / unit_s, json.loads(inputs), sample)
            after_cycle, before_s = cycle, time_s


def _good_values(connection: sqlite3.Connection, cycle: int) -> dict[str, float]:
    query = "SELECT sensor, value FROM readings WHERE cycle = ? AND value IS NOT NULL"
    return dict(connection.execute(query, [cycle]).fetchall())
