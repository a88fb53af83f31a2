"""A run's data from a lab's own tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from hil.analysis.recorded.clocks import on_one_clock
from hil.analysis.recorded.merging import notes_of, read_parts, signals_of
from hil.analysis.recorded.planned import planned_input, scheduled
from hil.analysis.recorded.recordings import Where, lab_sd, named_tables
from hil.analysis.recorded.signals import Signal, common_rows
from hil.analysis.summary.feeding import feeding
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.plain import with_flow_columns
from hil.analysis.summary.run_data import RunData, declared_units
from hil.errors import InputError
from hil.experiment.derived import derive
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.record.export import Columns
from hil.tables.numbers import Floats


def of_tables(experiment: Experiment, sources: Sequence[str], start: str | None, where: Where) -> RunData:
    entry, paths = named_tables(experiment, sources)
    start = start or entry.start or experiment.file.data.start
    experiment = with_flow_columns(experiment, paths)
    data = experiment.file.data
    further = {"D": f"1/{experiment.time_unit}", "volume": "mL", "step": ""}
    # A column that is merely called "feed" may as well be a weight or a switch.
    if any("feed" in layout.columns for layout in (data, *data.tables.values())):
        further["feed"] = f"mL/{experiment.time_unit}"
    parts = read_parts(experiment, paths, {**entry.where, **where}, further)
    parts = on_one_clock(experiment, parts, start)
    signals, rows = signals_of(experiment, parts), common_rows([part.table.times for part in parts])
    rows = common_rows([rows[rows >= 0], np.zeros(1)]) if start else rows
    if rows[-1] == rows[0] or not signals:
        raise InputError(f"{paths[0]}: has too few values" + " after the start" * bool(start))
    signals |= {s: scheduled(experiment, entry.inputs[s]) for s in entry.inputs if s not in signals}
    flows, spans, notes = feeding(experiment, signals, rows)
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
        units=declared_units(experiment),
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
