"""All that a summary or a report draws on, and how it comes from a run directory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hil.analysis.lab.results import conversion
from hil.analysis.recorded.merging import symbol_units
from hil.analysis.recorded.runs import as_described, files_of
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.flows import Flows, bottle_weights, logged_flows
from hil.analysis.summary.steps import Span, numbered_spans
from hil.errors import InputError
from hil.experiment.profile.stages import unroll
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from hil.record.raw_records import RawRecords, iso_time
from hil.tables.numbers import Floats
from hil.text import duration, volume


@dataclass(frozen=True)
class LoggedEvent:
    time: float
    utc: str
    kind: str
    severity: str
    source: str
    message: str


@dataclass(frozen=True)
class RunData:
    """`columns` has the time, inputs, sensors, estimates and the truth. `series` are the controller's own."""

    title: str
    facts: dict[str, str]
    time_unit: str
    experiment: Experiment
    units: dict[str, str]  # by symbol
    columns: Columns
    lab: dict[str, Signal]
    flows: Flows
    spans: list[Span]
    files: Sequence[Path]
    lab_sd: Columns = field(default_factory=dict)
    series: Columns = field(default_factory=dict)
    events: Sequence[LoggedEvent] = ()
    notes: Sequence[str] = ()

    @property
    def times(self) -> Floats:
        return self.columns["time"]

    @property
    def observers(self) -> list[str]:
        owners = (name.partition(".")[0] for name in self.columns if "." in name)
        return [name for name in dict.fromkeys(owners) if name != "truth"]

    @property
    def sensors(self) -> list[str]:
        inputs = self.experiment.model.inputs if self.experiment.model else {}
        plain = (name for name in self.columns if "." not in name and name != "time")
        return [name for name in plain if name not in inputs or name in self.experiment.file.sensors]

    @property
    def symbols(self) -> list[str]:
        """What is estimated, and then whatever else was recorded."""
        estimated = [name.split(".")[1] for name in self.columns if name.partition(".")[0] in self.observers]
        plain = [name for name in self.columns if "." not in name and name != "time"]
        return list(dict.fromkeys([*estimated, *plain, *self.lab]))

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Each column without its gaps, and the lab results as `lab.<name>`."""
        found = {name: Signal.of_column(self.times, v) for name, v in self.columns.items() if name != "time"}
        found |= {f"lab.{name}": signal for name, signal in self.lab.items()}
        return {name: signal for name, signal in found.items() if len(signal.times)}

    def of_observer(self, observer: str) -> Columns:
        prefix = f"{observer}."
        return {name.removeprefix(prefix): v for name, v in self.columns.items() if name.startswith(prefix)}

    def unit(self, name: str) -> str:
        """Of a symbol, or of a column such as `lab.X` or `ekf.X.sd`."""
        unit = self.units.get(name) or self.units.get([*name.split("."), name][1], "")
        return "" if unit == "1" else unit

    def about(self, symbol: str) -> tuple[str, str]:
        """A symbol's kind and description, if the model has it."""
        model = self.experiment.model
        for kind in ("states", "outputs", "inputs", "parameters") if model else ():
            if entry := getattr(model, kind).get(symbol):
                return kind, entry.description
        return "", ""


def feedback_steps(experiment: Experiment) -> set[int]:
    return {number for number, visit in enumerate(unroll(experiment), start=1) if visit.stage.step.feedback}


def of_run(run: RunDirectory, described_by: str | None = None) -> RunData:
    manifest, experiment, status = run.manifest(), as_described(run, described_by), run.status()
    unit_s, options = manifest["seconds_per_unit"], manifest["options"]
    with open_log(run) as connection:
        log = RunTables(connection, manifest)
        if len(log.times) < 2:
            raise InputError(f"{run.path}: has not logged a whole cycle yet")
        columns, series, results = log.variables(experiment.model), log.series, log.lab_results()
        logged_units, labels = log.units(), {number: label for _, number, label in log.step_starts()}
        _, *events = RawRecords(connection, manifest).events()
        pumped = ", ".join(f"{pump} {volume(total_ml)}" for pump, total_ml in log.pumped_ml().items())
    units = logged_units | {s: u for s, u in symbol_units(experiment).items() if u and s not in columns}
    lab, lab_sd = {}, {}
    for symbol, (times, values, sd) in results.items():
        try:
            scale = conversion(logged_units.get(symbol, units[symbol]), units[symbol])
        except ValueError as error:
            raise InputError(f"{run.path}: {symbol} was entered in another unit; {error}") from None
        lab[symbol], lab_sd[symbol] = Signal(times, values * scale), sd * scale
    gauges = [bottle.sensor for bottle in experiment.file.bottles.values() if bottle.sensor in columns]
    weighed = {name: Signal.of_column(log.times, columns[name]) for name in gauges if name}
    flows, notes = logged_flows(
        experiment, log.times, series, bottle_weights(experiment, weighed, units), unit_s
    )
    emulated = f"emulated, playing back {options['playback']}" if options["playback"] else "emulated"
    facts = {
        "Run": str(run.path),
        "Plant": f"{emulated}, seed {options['seed']}" if options["emulate"] else "",
        "Started": _minute(iso_time(manifest["started_utc"])) + " UTC",
        "Length": f"{duration(log.times[-1] * unit_s)} in {len(log.times):,} cycles",
        "State": f"{status['state']}: {status['cause']}".rstrip(": "),
        "Pumped": pumped,
    }
    return RunData(
        title=manifest["name"],
        facts={key: text for key, text in facts.items() if text},
        time_unit=manifest["time_unit"],
        experiment=experiment,
        units=units,
        columns=columns,
        lab=lab,
        lab_sd=lab_sd,
        flows=flows,
        spans=numbered_spans(log.times, series["step"], labels, feedback_steps(experiment)),
        files=files_of(run),
        series=series,
        events=[LoggedEvent(time, _minute(utc), *rest) for time, utc, *rest in events],
        notes=notes,
    )


def _minute(iso: str) -> str:
    return iso[:16].replace("T", " ")


def declared_units(experiment: Experiment) -> dict[str, str]:
    """Of all that the experiment file names."""
    parameters = experiment.model.parameters if experiment.model else {}
    known = {name: entry.unit for name, entry in parameters.items()} | sensor_units(experiment)
    return known | {name: unit for name, unit in symbol_units(experiment).items() if unit}
