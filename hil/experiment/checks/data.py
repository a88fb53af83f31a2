"""Mistakes in `[data]` that show only beside the model and the sensors."""

from collections.abc import Iterator

from hil.errors import suggest
from hil.experiment.estimation import check_schedule, to_interval
from hil.experiment.schema import Experiment
from hil.section import Place, Problem
from hil.tables.layout import Layout


def check_data(experiment: Experiment) -> Iterator[Problem]:
    data, model = experiment.file.data, experiment.model
    if experiment.file.model and not model:
        return
    inputs, states = (model.inputs, model.states) if model else ({}, {})
    known = [*experiment.file.sensors, *inputs, *states, *(model.outputs if model else ())]
    layouts: dict[Place, Layout] = {("data", "tables", name): table for name, table in data.tables.items()}
    for place, layout in {("data",): data, **layouts}.items():
        for symbol, column in layout.columns.items():
            here = (*place, "columns", symbol)
            if symbol not in known:
                message = f"is neither a sensor nor a symbol of the model; {suggest(symbol, known)}"
                yield Problem(here, message, ("sensors", symbol) if model else ("model",))
            elif column.over_s and symbol not in inputs:
                yield Problem(here, '"over" is for doses, and so only for an input of the model')
    measurable = [*states, *(model.outputs if model else ())]
    for symbol in (symbol for symbol in data.lab_noise if symbol not in measurable):
        message = f"the model has no such state or output; {suggest(symbol, measurable)}"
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
