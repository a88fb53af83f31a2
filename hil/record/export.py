"""A run's log as columns of numbers, with a row for each cycle."""

import json
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.errors import HilError
from hil.record.directory import RunDirectory
from hil.record.samples import analyte_units, lab_samples
from hil.record.schema import connect
from hil.record.status import LOOP_MODES, Manifest
from observers import Model

Floats = NDArray[np.float64]
Columns = dict[str, Floats]
SUFFIXES = {"values": "", "sd": ".sd", "lower": ".lower", "upper": ".upper"}
_STEP_BEGINS = re.compile(r"step (\d+): (.*)", re.DOTALL)
# Of the controller's own columns, by name or by the start of it: the unit, and what it is.
_SERIES = {
    "step": ("", "the step of the profile, counted from 1"),
    "volume": ("mL", "the volume of culture"),
    "volume.doubt": ("mL", "by how much the volume may be off"),
    "withdrawn": ("mL", "what lab samples have taken so far"),
    "dilution.requested": ("1/{time}", "the dilution rate that was asked for"),
    "dilution.delivered": ("1/{time}", "the dilution rate by the medium that went in"),
    "pump": ("mL/min", "the flow of liquid through the pump"),
    "output": ("", "what the output was set to"),
    "set_point": ("", "the set point"),
    "mode": ("", "the loop's mode: " + ", ".join(f"{n} {mode}" for n, mode in enumerate(LOOP_MODES))),
    "utc": ("s", "the date and time, as seconds since 1970-01-01 00:00 UTC"),
}
_HELD = ("step", "dilution", "pump", "output", "set_point", "mode")  # of a stretch, not a moment
_ESTIMATED = {"sd": "standard deviation of ", "lower": "lower bound of ", "upper": "upper bound of "}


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
        self._parts: dict[str, Columns] = {part: {} for part in SUFFIXES}
        self._parts["values"] = {symbol: np.full(rows, np.nan) for symbol in variables}

    def put(self, row: int | NDArray[np.intp], numbers: Mapping[str, Mapping[str, Any]]) -> None:
        """Of one row, or of many with a list for each symbol."""
        for part, columns in self._parts.items():
            for symbol, value in numbers.get(part, {}).items():
                if symbol not in columns:
                    columns[symbol] = np.full(self._rows, np.nan)
                columns[symbol][row] = value

    def columns(self) -> Columns:
        return {
            f"{self._observer}.{symbol}{suffix}": self._parts[part][symbol]
            for symbol in self._parts["values"]
            for part, suffix in SUFFIXES.items()
            if symbol in self._parts[part]
        }


class RunTables:
    def __init__(self, connection: sqlite3.Connection, manifest: Manifest) -> None:
        self._connection, self._manifest = connection, manifest
        self._declared_units = {name: variable["unit"] for name, variable in manifest["variables"].items()}
        rows = connection.execute("SELECT cycle, time_s, sampled, utc FROM cycles ORDER BY cycle")
        cycles, times_s, sampled, self.utc = np.fromiter(rows, np.dtype((float, 4))).T
        self.row_of = {int(cycle): row for row, cycle in enumerate(cycles.tolist())}
        self.times: Floats = times_s / manifest["seconds_per_unit"]
        self.sampled = sampled.astype(bool)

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
        return {name: _held_onward(since) for name, since in logged.items()}

    @cached_property
    def series(self) -> Columns:
        """Volumes, rates, set points and the truth, as the controller logged them, and always the step."""
        columns, begun = self._unpack("series", ["step"]), self.step_starts()
        # Early releases logged only the event with which a step begins.
        latest = np.searchsorted([time for time, _, _ in begun], self.times) - 1
        by_events = np.array([number for _, number, _ in begun] or [1])[np.maximum(latest, 0)]
        columns["step"] = np.where(np.isnan(columns["step"]), by_events, columns["step"])
        return columns

    def step_starts(self) -> list[tuple[float, int, str]]:
        """The time, number and description of each step that has begun."""
        rows = self._connection.execute("SELECT time_s, message FROM events WHERE kind = 'step' ORDER BY id")
        return [
            (time_s / self._manifest["seconds_per_unit"], int(match[1]), match[2])
            for time_s, message in rows
            if (match := _STEP_BEGINS.fullmatch(message))
        ]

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
        return {name: values for name, values in self.series.items() if name.startswith("truth.")}

    def lab_results(self) -> dict[str, Floats]:
        """For each symbol, three rows: the times, values and sd of the results that stand."""
        found = defaultdict(list)
        for sample in lab_samples(self._connection):
            for symbol, result in sample.results.items():
                time = sample.time_s / self._manifest["seconds_per_unit"]
                found[symbol].append((time, result["value"], result["sd"]))
        return {symbol: np.array(rows).T for symbol, rows in found.items()}

    def units(self) -> dict[str, str]:
        """Of each variable, and of each analyte that only the lab knows."""
        return analyte_units(self._connection) | self._declared_units

    def pumped_ml(self) -> dict[str, float]:
        return dict(
            self._connection.execute("SELECT pump, total(delivered_ml) FROM doses GROUP BY 1 ORDER BY 1")
        )

    def cycles(self, model: Model | None, estimates: Columns | None = None) -> Columns:
        """The main table, with the logged estimates unless others are given. Every cell is a number."""
        columns = self.variables(model, estimates)
        for name, values in {**self.series, "utc": self.utc}.items():
            if not name.startswith("truth."):
                held = name.partition(".")[0] in _HELD
                # A sensor or an observer may have the same name, and has had it for longer.
                columns[f"run.{name}" if name in columns else name] = _held_onward(values) if held else values
        return columns

    def legend(self, names: Iterable[str]) -> Iterator[list[Any]]:
        """The unit and meaning of these columns of the main table."""
        yield ["column", "unit", "meaning"]
        yield from ([name, *self._about(name)] for name in names)

    def _about(self, name: str) -> tuple[str, str]:
        variables, time_unit = self._manifest["variables"], self._manifest["time_unit"]
        owner, symbol, part, *_ = *name.split("."), "", ""
        if name == "time":
            return time_unit, "the time since the start"
        if name in variables:
            return self._unit(name), variables[name]["description"] or variables[name]["kind"]
        if owner == "truth":
            return "mL" if symbol == "volume" else self._unit(symbol), f"the emulator's true {symbol}"
        if symbol in self._manifest["observers"].get(owner, ()):
            return self._unit(symbol), f"{_ESTIMATED.get(part, '')}{symbol} as {owner} estimates it"
        name = name.removeprefix("run.")
        unit, meaning = _SERIES.get(name) or _SERIES.get(name.partition(".")[0], ("", ""))
        if name.startswith(("set_point.", "output.")):
            unit = next(filter(None, map(self._unit, name.split(".")[1:])), "")
        return unit.format(time=time_unit), meaning

    def variables(self, model: Model | None, estimates: Columns | None = None) -> Columns:
        """The time, and all that was put in, measured, estimated or true."""
        inputs = self.inputs(model)
        # An input that also has a sensor appears as the observers were told it.
        measured = {name: values for name, values in self.measurements().items() if name not in inputs}
        estimated = self.estimates() if estimates is None else estimates
        return {"time": self.times, **inputs, **measured, **estimated, **self.truth()}

    def _unit(self, symbol: str) -> str:
        return self._declared_units.get(symbol, "")


def is_series(name: str) -> bool:
    """Whether a column of the main table is one of the controller's own."""
    owner, dot, _ = name.partition(".")
    return name in _SERIES if owner not in ("pump", "output", "set_point", "mode", "run") else bool(dot)


def logged_series(exported: Columns) -> Columns:
    """The controller's columns of the main table, as the log has them."""
    named = {name.removeprefix("run."): values for name, values in exported.items()}
    return {
        name: np.append(values[:1], values[:-1]) if name.partition(".")[0] in _HELD else values
        for name, values in named.items()
    }


def _held_onward(since: Floats) -> Floats:
    """From what held up to each row, to what holds from it."""
    return np.concatenate([since[1:], since[-1:]])
