"""What a report shows, from a run directory or from a table that hil wrote."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from hil.analysis.merging import symbol_units
from hil.analysis.recordings import files_of
from hil.analysis.signals import Signal
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, iso_time, open_log
from hil.tables.layout import Layout
from hil.tables.numbers import Floats, tidy
from hil.tables.reader import read_table
from hil.tables.sources import open_sheets
from hil.text import duration, volume

_NOT_OBSERVERS = ("lab", "truth")


@dataclass(frozen=True)
class Happening:
    time: float
    utc: str
    severity: str
    source: str
    message: str


@dataclass(frozen=True)
class Content:
    """`columns` are those of a table out. `series` are the controller's own, such as `dilution.delivered`."""

    title: str
    facts: dict[str, str]
    time_unit: str
    columns: Columns
    lab: dict[str, Signal]
    experiment: Experiment | None
    files: Sequence[Path]
    series: Columns = field(default_factory=dict)
    events: Sequence[Happening] = ()

    @property
    def times(self) -> Floats:
        return self.columns["time"]

    @property
    def observers(self) -> list[str]:
        owners = (name.partition(".")[0] for name in self.columns if "." in name)
        return [name for name in dict.fromkeys(owners) if name not in _NOT_OBSERVERS]

    @property
    def symbols(self) -> list[str]:
        """What is estimated, and then whatever else was recorded."""
        estimated = [name.split(".")[1] for name in self.columns if name.partition(".")[0] in self.observers]
        plain = [name for name in self.columns if "." not in name and name != "time"]
        return list(dict.fromkeys([*estimated, *self.lab, *plain]))

    def of_observer(self, observer: str) -> Columns:
        prefix = f"{observer}."
        return {name.removeprefix(prefix): v for name, v in self.columns.items() if name.startswith(prefix)}

    def about(self, symbol: str) -> tuple[str, str, str]:
        """A symbol's kind, unit and description, as far as they are known."""
        model = self.experiment.model if self.experiment else None
        for kind in ("states", "outputs", "inputs", "parameters") if model else ():
            if entry := getattr(model, kind).get(symbol):
                return kind, entry.unit, entry.description
        return "", symbol_units(self.experiment).get(symbol, "") if self.experiment else "", ""


def of_run(run: RunDirectory) -> Content:
    manifest, experiment, status = run.manifest(), run.experiment(), run.status()
    unit_s, options = manifest["seconds_per_unit"], manifest["options"]
    with open_log(run) as connection:
        log = RunTables(connection, manifest)
        columns, series, lab = log.variables(experiment.model), log.series, log.lab_results()
        _, *events = log.events()
        pumped = ", ".join(f"{pump} {volume(total_ml)}" for pump, total_ml in log.pumped_ml().items())
    if not len(log.times):
        raise InputError(f"{run.path}: has not logged a cycle yet")
    emulated = f"emulated, playing back {options['playback']}" if options["playback"] else "emulated"
    facts = {
        "Run": str(run.path),
        "Plant": f"{emulated}, seed {options['seed']}" if options["emulate"] else "",
        "Started": _minute(iso_time(manifest["started_utc"])) + " UTC",
        "Length": f"{duration(log.times[-1] * unit_s)} in {len(log.times):,} cycles",
        "State": f"{status['state']}: {status['cause']}".rstrip(": "),
        "Pumped": pumped,
    }
    return Content(
        manifest["name"],
        {key: text for key, text in facts.items() if text},
        manifest["time_unit"],
        columns,
        {symbol: Signal(times, values) for symbol, (times, values, _) in lab.items()},
        experiment,
        files_of(run),
        series,
        [
            Happening(time, _minute(utc), severity, source, text)
            for time, utc, _, severity, source, text in events
        ],
    )


def _minute(iso: str) -> str:
    return iso[:16].replace("T", " ")


def of_table(path: Path, experiment: Experiment | None) -> Content:
    with open_sheets(path, Layout()) as sheets:
        rows = [[tidy(cell) for cell in cells] for sheet in sheets for _, cells in islice(sheet.head(), 20)]
    names = next((row for row in rows if "time" in row and "." in "".join(row)), None)
    if not names:
        raise InputError(f"{path}: is neither a run directory nor a table from `hil replay`; replay it first")
    time_unit = experiment.time_unit if experiment else "s"
    wanted = {name: "" for name in names if name not in ("", "time")}
    table = read_table(path, wanted, time_unit, Layout(skip_unreadable=True))  # such as a column of remarks
    columns = {name: values for name, values in table.columns.items() if not np.isnan(values).all()}
    lab = {
        name[4:]: Signal.of_column(table.times, v) for name, v in columns.items() if name.startswith("lab.")
    }
    return Content(
        experiment.name if experiment else path.stem,
        {"Replay": str(path), "Rows": f"{len(table.times):,}"}
        | ({"Notes": "; ".join(table.notes)} if table.notes else {}),
        time_unit if experiment else "",
        {"time": table.times, **columns},
        lab,
        experiment,
        [path],
    )
