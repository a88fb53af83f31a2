"""A run's log as tables."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.errors import HilError
from hil.record.directory import RunDirectory
from hil.record.samples import lab_samples
from hil.record.schema import connect
from hil.record.status import Manifest
from observers import Model

Floats = NDArray[np.float64]
Columns = dict[str, Floats]
_SUFFIXES = {"values": "", "sd": ".sd", "lower": ".lower", "upper": ".upper"}


@contextmanager
def open_log(run: RunDirectory) -> Iterator[sqlite3.Connection]:
    """The log as it is at one instant, even while the controller writes on."""
    with closing(connect(run.database)) as connection:
        try:
            connection.execute("BEGIN")
            yield connection
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            raise HilError(f"{run.database}: cannot be read ({error}); it has been left as it is") from error


class EstimateColumns:
    """Gathers one observer's estimates. A column such as `.sd` exists once an estimate has filled it."""

    def __init__(self, observer: str, variables: Iterable[str], rows: int) -> None:
        self._observer, self._rows = observer, rows
        self._parts: dict[str, Columns] = {part: {} for part in _SUFFIXES}
        self._parts["values"] = {symbol: np.full(rows, np.nan) for symbol in variables}

    def put(self, row: int, numbers: Mapping[str, Mapping[str, float]]) -> None:
        for part, columns in self._parts.items():
            for symbol, value in numbers[part].items():
                if symbol not in columns:
                    columns[symbol] = np.full(self._rows, np.nan)
                columns[symbol][row] = value

    def columns(self) -> Columns:
        return {
            f"{self._observer}.{symbol}{suffix}": self._parts[part][symbol]
            for symbol in self._parts["values"]
            for part, suffix in _SUFFIXES.items()
            if symbol in self._parts[part]
        }


class RunTables:
    """The tables of one run. Those made of columns have a row for each cycle."""

    def __init__(self, connection: sqlite3.Connection, manifest: Manifest) -> None:
        self._connection, self._manifest = connection, manifest
        cycles = connection.execute("SELECT cycle, time_s, sampled FROM cycles ORDER BY cycle").fetchall()
        self.row_of: dict[int, int] = {cycle: row for row, (cycle, _, _) in enumerate(cycles)}
        self.times = np.array([time_s for _, time_s, _ in cycles]) / manifest["seconds_per_unit"]
        self.sampled = np.array([sampled for _, _, sampled in cycles], dtype=bool)

    def _blank(self, names: Iterable[str]) -> Columns:
        return {name: np.full(len(self.times), np.nan) for name in names}

    def _unpack(self, field: str, names: Iterable[str]) -> Columns:
        columns = self._blank(names)
        for row, (text,) in enumerate(self._connection.execute(f"SELECT {field} FROM cycles ORDER BY cycle")):
            for name, value in json.loads(text).items():
                if name not in columns:
                    columns |= self._blank([name])
                columns[name][row] = value
        return columns

    def inputs(self, model: Model | None) -> Columns:
        """Each holds from its row until the next, and the last row repeats the one before."""
        logged = self._unpack("inputs", model.inputs if model else ())
        for name, entry in model.inputs.items() if model else ():
            # The log leaves out what has not changed, and what stays as the model has it.
            latest = np.maximum.accumulate(np.where(np.isnan(logged[name]), -1, np.arange(len(self.times))))
            logged[name] = np.append(logged[name], entry.value.mid)[latest]
        return {name: np.concatenate([since[1:], since[-1:]]) for name, since in logged.items()}

    def series(self) -> Columns:
        """Volumes, rates, set points and the truth, as the controller logged them."""
        return self._unpack("series", ())

    def measurements(self) -> Columns:
        columns = self._blank(self._manifest["sensors"])
        query = "SELECT cycle, sensor, value FROM readings WHERE value IS NOT NULL"
        for cycle, sensor, value in self._connection.execute(query):
            if sensor not in columns:
                columns |= self._blank([sensor])
            if cycle in self.row_of:
                columns[sensor][self.row_of[cycle]] = value
        return columns

    def estimates(self) -> Columns:
        columns: Columns = {}
        query = "SELECT cycle, numbers FROM estimates WHERE observer = ? AND NOT superseded"
        for observer, variables in self._manifest["observers"].items():
            gathered = EstimateColumns(observer, variables, len(self.times))
            for cycle, numbers in self._connection.execute(query, [observer]):
                gathered.put(self.row_of[cycle], json.loads(numbers))
            columns |= gathered.columns()
        return columns

    def truth(self) -> Columns:
        return {name: values for name, values in self.series().items() if name.startswith("truth.")}

    def lab_results(self) -> dict[str, Floats]:
        """For each symbol, three rows: the times, values and sd of the results that stand."""
        found = defaultdict(list)
        for sample in lab_samples(self._connection):
            for symbol, result in sample.results.items():
                time = sample.time_s / self._manifest["seconds_per_unit"]
                found[symbol].append((time, result["value"], result["sd"]))
        return {symbol: np.array(rows).T for symbol, rows in found.items()}

    def pumped_ml(self) -> dict[str, float]:
        return dict(
            self._connection.execute("SELECT pump, total(delivered_ml) FROM doses GROUP BY 1 ORDER BY 1")
        )

    def cycles(self, model: Model | None, estimates: Columns | None = None) -> Columns:
        """The main table, with the logged estimates unless others are given."""
        inputs = self.inputs(model)
        # An input that also has a sensor appears as the observers were told it.
        measured = {name: values for name, values in self.measurements().items() if name not in inputs}
        estimated = self.estimates() if estimates is None else estimates
        return {"time": self.times, **inputs, **measured, **estimated, **self.truth()}

    def _records(self, names: str, rows: Iterable[Any]) -> Iterator[list[Any]]:
        """Rows that start with run time and UTC."""
        yield [f"time [{self._manifest['time_unit']}]", "utc", *names.split(",")]
        for time_s, utc, *rest in rows:
            yield [time_s / self._manifest["seconds_per_unit"], iso_time(utc), *rest]

    def _unit(self, symbol: str) -> str:
        variable = self._manifest["variables"].get(symbol)
        return variable["unit"] if variable else ""

    def readings(self) -> Iterator[list[Any]]:
        rows = self._connection.execute(
            "SELECT time_s, readings.utc, sensor, raw, unit, value, quality, detail"
            " FROM readings JOIN cycles USING (cycle) ORDER BY cycle, sensor"
        )
        with_units = ((*row[:6], self._unit(row[2]), *row[6:]) for row in rows)
        return self._records("sensor,raw,raw unit,value,unit,quality,detail", with_units)

    def doses(self) -> Iterator[list[Any]]:
        rows = self._connection.execute(
            "SELECT time_s, utc, pump, volume_ml, rate_ml_min, delivered_ml, outcome, detail"
            " FROM doses ORDER BY cycle, pump"
        )
        return self._records("pump,intended [mL],rate [mL/min],delivered [mL],outcome,detail", rows)

    def events(self) -> Iterator[list[Any]]:
        query = "SELECT time_s, utc, kind, severity, source, message FROM events ORDER BY id"
        return self._records("kind,severity,source,message", self._connection.execute(query))

    def samples(self) -> Iterator[list[Any]]:
        """A row for each lab result, retracted or not. A sample's volume stands in its first row."""

        def rows() -> Iterator[list[Any]]:
            query = (
                "SELECT time_s, id, results, withdrawn_ml, entered_utc, retracted_utc"
                " FROM lab_samples ORDER BY time_s, id"
            )
            near = "SELECT utc + :t - time_s FROM cycles WHERE time_s <= :t ORDER BY time_s DESC LIMIT 1"
            for time_s, number, results, withdrawn_ml, entered, retracted in self._connection.execute(query):
                (utc,) = self._connection.execute(near, {"t": time_s}).fetchone() or [
                    self._manifest["started_utc"]
                ]
                for symbol, result in (json.loads(results) or {"": {}}).items():
                    numbers = [result.get("value"), result.get("sd"), self._unit(symbol), withdrawn_ml]
                    yield [
                        time_s,
                        utc,
                        number,
                        symbol,
                        *numbers,
                        iso_time(entered),
                        retracted and iso_time(retracted),
                    ]
                    withdrawn_ml = None

        return self._records("sample,symbol,value,sd,unit,withdrawn [mL],entered,retracted", rows())

    def superseded(self) -> Iterator[list[Any]]:
        """The estimates that were in force until a lab sample or an edit replaced them."""
        query = (
            "SELECT estimates.time_s, utc, observer, status, numbers FROM estimates JOIN cycles USING (cycle)"
            " WHERE superseded ORDER BY id"
        )
        rows = (
            [*row, symbol, *(numbers[part].get(symbol) for part in _SUFFIXES), self._unit(symbol)]
            for *row, text in self._connection.execute(query)
            for numbers in [json.loads(text)]
            for symbol in numbers["values"]
        )
        return self._records("observer,status,symbol,value,sd,lower,upper,unit", rows)


def iso_time(utc: float) -> str:
    return datetime.fromtimestamp(utc, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
