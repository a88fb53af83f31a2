"""A run's data from tables: a lab's own files, or one that `hil export` or `hil replay` wrote."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from hil import units
from hil.analysis.recorded.clocks import on_one_clock
from hil.analysis.recorded.merging import notes_of, read_parts, signals_of, symbol_units
from hil.analysis.recorded.planned import planned_input, scheduled
from hil.analysis.recorded.recordings import Where, lab_sd, named_tables
from hil.analysis.recorded.signals import Signal, common_rows
from hil.analysis.summary.flows import Flows, logged_flows
from hil.analysis.summary.run_data import RunData, feedback_steps
from hil.analysis.summary.steps import Span, numbered_spans, spans_by_feed
from hil.errors import InputError
from hil.experiment.data import DataSection
from hil.experiment.derived import derive
from hil.experiment.equipment import SensorSection
from hil.experiment.files import Files
from hil.experiment.profile import schedule
from hil.experiment.profile.labels import visit_in_words
from hil.experiment.schema import Experiment, ExperimentFile
from hil.experiment.wiring import sensor_units
from hil.record.export import Columns, is_series, logged_series
from hil.tables.header import read_headings, usual_time
from hil.tables.layout import ColumnSection, Layout
from hil.tables.mixing import may_name_cultures
from hil.tables.numbers import Floats, tidy
from hil.tables.reader import read_table
from hil.tables.sources import open_sheets


def own_columns(path: Path, experiment: Experiment | None) -> list[str]:
    """The names in a table that hil wrote, or none if it is another's."""
    with open_sheets(path, Layout()) as sheets:
        rows = [[tidy(cell) for cell in cells] for sheet in sheets for _, cells in islice(sheet.head(), 20)]
    names = [name for name in next((row for row in rows if "time" in row), []) if name not in ("", "time")]
    if {"utc", "step"} <= {*names}:
        return names
    dotted = [name.split(".") for name in names if "." in name]
    if experiment is None:
        return names if any(parts[-1] in ("sd", "lower") or parts[1] in names for parts in dotted) else []
    known = symbol_units(experiment)
    return names if any(parts[0] not in ("lab", "truth") and parts[1] in known for parts in dotted) else []


def of_own_table(path: Path, names: list[str], experiment: Experiment | None) -> RunData:
    # Without an experiment, asking for seconds leaves the times as they are.
    layout = Layout(skip_unreadable=True, time_unit=experiment.time_unit if experiment else "s")
    table = read_table(path, dict.fromkeys(names, ""), layout.time_unit or "s", layout)
    found = {name: values for name, values in table.columns.items() if not np.isnan(values).all()}
    times, time_unit = table.times, experiment.time_unit if experiment else _unit_by_utc(table.times, found)
    experiment = experiment or _blank(path, ExperimentFile())
    exported = {"utc", "step"} <= found.keys()
    own = {
        name: found.pop(name)
        for name in list(found)
        if exported and is_series(name) and name not in experiment.file.sensors
    }
    series = logged_series(own)
    lab = {name[4:]: Signal.of_column(times, found.pop(name)) for name in list(found) if name[:4] == "lab."}
    if exported:
        unit_s = units.factor(time_unit or "h", "s")
        flows, notes = logged_flows(experiment, times, series, {}, unit_s)
        spans = numbered_spans(times, series["step"], {}, feedback_steps(experiment))
    else:
        signals = {name: Signal.of_column(times, values) for name, values in found.items()}
        flows, spans, notes = _feeding(experiment, signals, times)
    if experiment.model is None:
        found.pop("D", None)
    return RunData(
        title=experiment.name,
        facts={"Table": str(path), "Rows": f"{len(times):,}"},
        time_unit=time_unit,
        experiment=experiment,
        units=_units(experiment),
        columns={"time": times, **found},
        lab=lab,
        lab_sd={name: lab_sd(experiment, name, signal.values) for name, signal in lab.items()},
        flows=flows,
        spans=spans,
        files=[path],
        series=series,
        notes=[*table.notes, *notes],
    )


def _unit_by_utc(times: Floats, columns: Columns) -> str:
    size_s = np.ptp(columns["utc"]) / (np.ptp(times) or 1) if "utc" in columns else 0.0
    return next((unit for unit in ("s", "min", "h", "d") if 0.5 < size_s / units.factor(unit, "s") < 2), "")


def _blank(path: Path, file: ExperimentFile) -> Experiment:
    return Experiment(path, "", file, Files(path.parent), None)


def _units(experiment: Experiment) -> dict[str, str]:
    parameters = experiment.model.parameters if experiment.model else {}
    known = {name: entry.unit for name, entry in parameters.items()} | sensor_units(experiment)
    return known | {name: unit for name, unit in symbol_units(experiment).items() if unit}


def experiment_for(paths: Sequence[Path]) -> Experiment:
    """For tables that come without one: each column of numbers is a sensor."""
    sensors: dict[str, SensorSection] = {}
    columns: dict[str, ColumnSection] = {}
    for path in paths:
        headings = read_headings(path, Layout())[1]
        for heading in headings:
            name = heading.name.replace(".", "_")
            if heading.numeric and name and not (usual_time([heading.text], ()) or may_name_cultures(name)):
                sensors[name] = SensorSection.model_validate({"unit": heading.unit or None})
                columns |= {name: ColumnSection(column=heading.text)} if "." in heading.name else {}
    for name in ("D", "volume", "step"):
        sensors.pop(name, None)
    changes = {"sensors": sensors, "data": DataSection(columns=columns)}
    return _blank(paths[0], ExperimentFile().model_copy(update=changes))


def of_tables(experiment: Experiment, sources: Sequence[str], start: str | None, where: Where) -> RunData:
    entry, paths = named_tables(experiment, sources)
    start = start or entry.start or experiment.file.data.start
    further = {"D": f"1/{experiment.time_unit}", "volume": "mL", "step": ""}
    parts = read_parts(experiment, paths, {**entry.where, **where}, further)
    parts = on_one_clock(experiment, parts, start)
    signals, rows = signals_of(experiment, parts), common_rows([part.table.times for part in parts])
    rows = common_rows([rows[rows >= 0], np.zeros(1)]) if start else rows
    if rows[-1] == rows[0] or not signals:
        raise InputError(f"{paths[0]}: has too few values" + " after the start" * bool(start))
    signals |= {s: scheduled(experiment, entry.inputs[s]) for s in entry.inputs if s not in signals}
    flows, spans, notes = _feeding(experiment, signals, rows)
    columns = {"time": rows} | _inputs(experiment, signals, rows)
    columns |= {
        name: signals[name].as_column(rows)
        for name in experiment.file.sensors
        if name in signals and name not in columns
    }
    columns |= _derived(experiment, columns, flows)
    lab = {name[4:]: signal.since(rows[0]) for name, signal in signals.items() if name[:4] == "lab."}
    return RunData(
        title=experiment.name,
        facts={"Tables": ", ".join(map(str, paths)), "Rows": f"{len(rows):,}"},
        time_unit=experiment.time_unit,
        experiment=experiment,
        units=_units(experiment),
        columns=columns,
        lab=lab,
        lab_sd={name: lab_sd(experiment, name, signal.values) for name, signal in lab.items()},
        flows=flows,
        spans=spans,
        files=[experiment.path, *experiment.files.used.values(), *paths],
        notes=[*notes_of(parts), *notes],
    )


def _inputs(experiment: Experiment, signals: Mapping[str, Signal], rows: Floats) -> Columns:
    """Those that the pumps do not decide, such as what the medium holds."""
    inputs = experiment.model.inputs if experiment.model else {}
    return {
        symbol: (signals.get(symbol) or planned_input(experiment, symbol, rows)[0]).held_at(
            rows, entry.value.mid
        )
        for symbol, entry in inputs.items()
        if not entry.role
    }


def _derived(experiment: Experiment, columns: Columns, flows: Flows) -> Columns:
    """The gas rates, where the tables have only the off-gas."""
    found, file = {}, experiment.file
    for name, rule in file.derived.items():
        needed = [each for each in (rule.flow, rule.co2, rule.o2) if each in file.sensors]
        if name in columns or not (file.vessel and all(each in columns for each in needed)):
            continue
        times, known = columns["time"], sensor_units(experiment)
        held = {each: Signal.of_column(times, columns[each]).held_at(times) for each in needed}
        volume_ml = np.interp(times, flows.times, flows.volume_ml)
        volume_ml *= file.vessel.volume_ml if flows.volume_ml[0] == 1 else 1
        found[name] = np.full(len(times), np.nan)
        for row in np.flatnonzero(~np.isnan(columns[rule.co2])):
            values = {each: column[row] for each, column in held.items()}
            found[name][row] = derive({name: rule}, values, known, volume_ml[row], 0.0)[name].value
    return found


def _feeding(
    experiment: Experiment, signals: Mapping[str, Signal], rows: Floats
) -> tuple[Flows, list[Span], list[str]]:
    """By the tables if they have the feed, or else by the experiment file."""
    inputs = experiment.model.inputs if experiment.model else {}
    by_role = {entry.role: (symbol, entry.unit) for symbol, entry in inputs.items() if entry.role}
    by_role.setdefault("dilution", ("D", f"1/{experiment.time_unit}"))
    by_role.setdefault("volume", ("volume", "mL"))
    inside = {
        "dilution": f"1/{experiment.time_unit}",
        "feed_flow": f"mL/{experiment.time_unit}",
        "volume": "mL",
    }
    planned, notes = bool(experiment.file.profile and experiment.feed_pumps), []
    given: dict[str, Signal] = {}
    for role, (symbol, unit) in by_role.items():
        signal = signals.get(symbol)
        if signal is None and symbol in inputs and role != "volume" and not planned:
            signal, origin = planned_input(experiment, symbol, rows)
            notes.append(f"{symbol} is in no table, so it {origin}")
        if signal:
            given[role] = Signal(signal.times, signal.values * units.factor(unit, inside[role]))
    if not given.keys() - {"volume"}:
        if planned:
            return _by_profile(experiment, rows)
        notes.append("No table has the dilution rate D, so the culture is taken to be a batch.")
    flows = _by_signals(experiment, given, rows)
    if "step" in signals:
        numbers = signals["step"].held_at(rows, signals["step"].values[0])
        return (
            flows,
            numbered_spans(rows, np.append(numbers[0], numbers[:-1]), {}, feedback_steps(experiment)),
            notes,
        )
    return flows, spans_by_feed(flows), notes


def _by_signals(experiment: Experiment, given: Mapping[str, Signal], rows: Floats) -> Flows:
    feed = given.get("dilution") or given.get("feed_flow") or Signal(rows[:1], np.zeros(1))
    edges = np.unique([rows[0], rows[-1], *feed.times, *(given["volume"].times if "volume" in given else ())])
    edges = edges[(edges >= rows[0]) & (edges <= rows[-1])]
    rates = np.maximum(feed.held_at(edges[:-1], 0.0), 0.0)
    volume_ml = np.interp(edges, given["volume"].times, given["volume"].values) if "volume" in given else None
    if volume_ml is not None and volume_ml.min() <= 0:
        raise InputError(
            f"the volume is {volume_ml.min():g} at time {edges[volume_ml.argmin()]:g}; mend the table"
        )
    if "dilution" in given or not rates.any():
        return Flows.of_feed(edges, rates, volume_ml)
    if volume_ml is None:
        if experiment.file.vessel is None:
            cure = 'add vessel = { volume = "1 L" }'
            raise InputError(
                f"{experiment.path}: a feed flow dilutes by the volume, which is unknown; {cure}"
            )
        kept_ml = np.cumsum(rates * np.diff(edges)) * (not experiment.harvest_pumps)
        volume_ml = experiment.file.vessel.volume_ml + np.append(0.0, kept_ml)
    before, after = volume_ml[:-1], volume_ml[1:]
    change = np.where(after == before, 1e-9, after / before - 1)
    return Flows.of_feed(edges, rates / before * np.log1p(change) / change, volume_ml)


def _by_profile(experiment: Experiment, rows: Floats) -> tuple[Flows, list[Span], list[str]]:
    unit_s, legs = experiment.seconds_per_unit, schedule.lay_out(experiment)
    corners = np.array([*schedule.changes_s(experiment), *(leg.start_s for leg in legs)]) / unit_s
    edges = np.unique(
        [*np.linspace(rows[0], rows[-1], 2000), *corners[(corners > rows[0]) & (corners < rows[-1])]]
    )
    means = schedule.planned(experiment, (edges * unit_s).tolist())
    notes, unknown = ["The feed is in no table, so it follows the profile."], len(edges) - 1 - len(means)
    if unknown:
        since = f"{edges[len(means)]:g} {experiment.time_unit}"
        notes = [
            f"Warning: no table has the feed, which measurements decide from {since}; it is taken as zero."
        ]
    rates = np.pad([mean.dilution_per_s * unit_s for mean in means], (0, unknown))
    starts = np.array([leg.start_s / unit_s for leg in legs if leg.certain] + [edges[len(means)]])
    numbers = np.maximum(np.searchsorted(starts, edges - 1e-9), 1)
    kept = np.array([not legs[min(number, len(legs)) - 1].feed.harvest for number in numbers[1:]])
    vessel_ml = experiment.file.vessel.volume_ml if experiment.file.vessel else 1.0
    volume_ml = vessel_ml * np.exp(np.append(0.0, np.cumsum(rates * np.diff(edges) * kept)))
    labels = {n: visit_in_words(experiment, leg.visit) for n, leg in enumerate(legs, start=1) if leg.certain}
    return Flows.of_feed(edges, rates, volume_ml), numbered_spans(edges, numbers, labels, set()), notes
