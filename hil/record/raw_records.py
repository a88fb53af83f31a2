"""A run's log record by record: each reading, dose, event and sample, with its run time and UTC."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from hil.record.export import SUFFIXES
from hil.record.status import Manifest


class RawRecords:
    """Each table is its row of names, and then its rows."""

    def __init__(self, connection: sqlite3.Connection, manifest: Manifest) -> None:
        self._connection, self._manifest = connection, manifest

    def _unit(self, symbol: str) -> str:
        variable = self._manifest["variables"].get(symbol)
        return variable["unit"] if variable else ""

    def _records(self, names: str, rows: Iterable[Any]) -> Iterator[list[Any]]:
        """Rows that start with run time and UTC."""
        yield [f"time [{self._manifest['time_unit']}]", "utc", *names.split(",")]
        for time_s, utc, *rest in rows:
            yield [time_s / self._manifest["seconds_per_unit"], iso_time(utc), *rest]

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
                    unit = result.get("unit", self._unit(symbol))
                    numbers = [result.get("value"), result.get("sd"), unit, withdrawn_ml]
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
            [*row, symbol, *(numbers[part].get(symbol) for part in SUFFIXES), self._unit(symbol)]
            for *row, text in self._connection.execute(query)
            for numbers in [json.loads(text)]
            for symbol in numbers["values"]
        )
        return self._records("observer,status,symbol,value,sd,lower,upper,unit", rows)


def iso_time(utc: float) -> str:
    return datetime.fromtimestamp(utc, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
