"""The log as the observers hear it. The live worker and a replay both listen here, so they agree."""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hil.experiment.schema import Experiment
from observers import Estimate, Model, Noise, Observer, Sample

_PAGE = 500


@dataclass(frozen=True)
class LabSample:
    """`results` has a `value` and an `sd` for each symbol, and a `unit` for one that the model lacked."""

    id: int
    time_s: float
    results: dict[str, dict[str, Any]]

    def as_sample(self, model: Model) -> Sample | None:
        """The results that the model has a symbol for, if there are any."""
        units = {
            symbol: entry.unit for part in (model.states, model.outputs) for symbol, entry in part.items()
        }
        known = {s: r for s, r in self.results.items() if s in units and r.get("unit", units[s]) == units[s]}
        values = {symbol: result["value"] for symbol, result in known.items()}
        noise = {symbol: Noise(floor=result["sd"]) for symbol, result in known.items()}
        return Sample(self.time_s / model.seconds_per_unit, values, noise=noise) if known else None


@dataclass(frozen=True)
class Moment:
    """One logged cycle. Times are in the model's unit, but for `time_s`."""

    cycle: int
    time_s: float
    since: float
    inputs: dict[str, float]  # as delivered from `since` until now
    samples: list[Sample]  # the lab samples drawn in that time, and then the sensors' if it is due

    def tell(self, observer: Observer) -> Estimate | None:
        """The estimate after the last of the samples, if there is one."""
        observer.hold(self.since, self.inputs)
        estimates = [observer.update(sample) for sample in self.samples]
        return estimates[-1] if estimates else None


def lab_samples(connection: sqlite3.Connection) -> list[LabSample]:
    """Those with results that stand, in the order in which they were drawn."""
    query = "SELECT id, time_s, results FROM lab_samples WHERE retracted_utc IS NULL ORDER BY time_s, id"
    samples = [
        LabSample(number, time_s, json.loads(text)) for number, time_s, text in connection.execute(query)
    ]
    return [sample for sample in samples if sample.results]


def analyte_units(connection: sqlite3.Connection) -> dict[str, str]:
    """The unit of each analyte that the model lacks. All its results that stand are in the same one."""
    results = (item for sample in lab_samples(connection) for item in sample.results.items())
    return {symbol: result["unit"] for symbol, result in results if "unit" in result}


def moments(
    connection: sqlite3.Connection,
    experiment: Experiment,
    after_cycle: int = -1,
    lab: Sequence[LabSample] | None = None,
) -> Iterator[Moment]:
    """Each cycle after the given one, in order. No transaction stays open between them."""
    unit_s, measured = experiment.seconds_per_unit, experiment.noise.keys()
    query = "SELECT time_s FROM cycles WHERE cycle <= ? ORDER BY cycle DESC LIMIT 1"
    (before_s,) = connection.execute(query, [after_cycle]).fetchone() or [0.0]
    lab = lab_samples(connection) if lab is None else lab
    waiting = deque(sample for sample in lab if after_cycle < 0 or sample.time_s > before_s)
    query = "SELECT cycle, time_s, sampled, inputs FROM cycles WHERE cycle > ? ORDER BY cycle LIMIT ?"
    while page := connection.execute(query, [after_cycle, _PAGE]).fetchall():
        for cycle, time_s, sampled, inputs in page:
            samples = []
            while waiting and waiting[0].time_s <= time_s:
                if drawn := waiting.popleft().as_sample(experiment.require_model()):
                    samples.append(drawn)
            if sampled:
                values = _good_values(connection, cycle)
                samples.append(Sample(time_s / unit_s, {s: values[s] for s in measured if s in values}))
            yield Moment(cycle, time_s, before_s / unit_s, json.loads(inputs), samples)
            after_cycle, before_s = cycle, time_s


def _good_values(connection: sqlite3.Connection, cycle: int) -> dict[str, float]:
    query = "SELECT sensor, value FROM readings WHERE cycle = ? AND value IS NOT NULL"
    return dict(connection.execute(query, [cycle]).fetchall())
