"""Mistakes in `[data]` and `[analytes]` that show only beside the model and the sensors."""

from collections.abc import Iterator

from hil import units
from hil.errors import suggest
from hil.experiment.data import FLOW_COLUMNS
from hil.experiment.estimation import check_schedule, to_interval
from hil.experiment.schema import Experiment
from hil.section import Place, Problem
from hil.tables.layout import Layout


def check_data(experiment: Experiment) -> Iterator[Problem]:
    data, model = experiment.file.data, experiment.model
    if experiment.file.model and not model:
        return
    inputs, states = (model.inputs, model.states) if model else ({}, {})
    measurable = [*states, *(model.outputs if model else ()), *experiment.file.analytes]
    known = [*experiment.file.sensors, *inputs, *measurable, *FLOW_COLUMNS]
    yield from _check_analytes(experiment, known)
    layouts: dict[Place, Layout] = {("data", "tables", name): table for name, table in data.tables.items()}
    for place, layout in {("data",): data, **layouts}.items():
        for symbol, column in layout.columns.items():
            here = (*place, "columns", symbol)
            if symbol not in known:
                message = f"is no sensor, analyte or symbol of the model; {suggest(symbol, known)}"
                yield Problem(here, message, ("sensors", symbol) if model else ("model",))
            elif column.over_s and symbol not in (*inputs, "D"):
                yield Problem(here, '"over" is for doses, and so only for D or an input of the model')
    for symbol in (symbol for symbol in data.lab_noise if symbol not in measurable):
        message = f"there is no such analyte, state or output; {suggest(symbol, measurable)}"
        yield Problem(("data", "lab_noise", symbol), message)
    for name, run in data.runs.items():
        for symbol, bounds in run.initial.items():
            try:
                if model is None or symbol not in states:
                    raise ValueError(f"the model has no such state; {suggest(symbol, states)}")
                model.with_values(initial={symbol: to_interval(bounds, states[symbol].unit)})
            except ValueError as error:
                yield Problem(("data", "runs", name, "initial", symbol), str(error))
        for symbol, changes in run.inputs.items():
            try:
                if symbol not in inputs:
                    raise ValueError(f"the model has no such input; {suggest(symbol, inputs)}")
                check_schedule(changes)
            except ValueError as error:
                yield Problem(("data", "runs", name, "inputs", symbol), str(error))


def _check_analytes(experiment: Experiment, known: list[str]) -> Iterator[Problem]:
    file, model = experiment.file, experiment.model
    fixed = {name: sensor.unit for name, sensor in file.sensors.items()}
    for part in (model.inputs, model.states, model.outputs) if model else ():
        fixed |= {symbol: entry.unit for symbol, entry in part.items()}
    taken: dict[str, str] = {}
    for name, analyte in file.analytes.items():
        place, unit = ("analytes", name), fixed.get(name) or analyte.unit
        if analyte.unit and unit and not units.same(analyte.unit, unit):
            yield Problem((*place, "unit"), f"its sensor or the model has it in {unit}; leave this out")
        if analyte.role in ("biomass", "CER", "OUR") and taken.setdefault(analyte.role, name) != name:
            yield Problem((*place, "role"), f"{taken[analyte.role]} is the {analyte.role} already; keep one")
        unstated = analyte.feed is None and f"{name}_in" not in known
        if analyte.role == "substrate" and unstated and experiment.feed_pumps:
            yield Problem(place, 'say how much of it the medium has, as in feed = "10 g/L"', (*place, "feed"))
        if isinstance(analyte.source, str):
            sources = [f"{owner}.{symbol}" for owner in ("lab", *file.observers) for symbol in known]
            if analyte.source not in (*sources, *file.sensors):
                message = f'nothing gives "{analyte.source}"; {suggest(analyte.source, sources)}'
                yield Problem((*place, "source"), message, ("observers",))
        try:
            units.check_size(analyte.unit or "")
            if analyte.feed is not None and analyte.feed not in known:
                _check_feed(analyte.feed, unit, known)
        except ValueError as error:
            yield Problem(place, str(error))


def _check_feed(feed: float | str, unit: str | None, known: list[str]) -> None:
    if isinstance(feed, str) and feed[:1].isalpha():
        raise ValueError(f'its feed "{feed}" is no input, sensor or analyte; {suggest(feed, known)}')
    if units.in_unit(feed, unit or units.split(str(feed))[1]) < 0:
        raise ValueError("its feed is negative")
