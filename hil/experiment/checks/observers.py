"""Whether each observer can be made from the model and the sensors."""

from collections.abc import Iterator

import observers
from hil.errors import suggest
from hil.experiment.schema import Experiment
from hil.section import Problem
from observers.registry import method_class


def check_observers(experiment: Experiment) -> Iterator[Problem]:
    file, model = experiment.file, experiment.model
    if model is None:
        if file.observers and file.model is None:
            yield Problem(
                ("observers",), 'observers need a model; add [model] with use = "monod"', ("model",)
            )
        return
    yield from _check_doubts(model)
    symbols = [*model.states, *model.outputs, *model.inputs]
    for name, sensor in file.sensors.items():
        # A sensor outside the model is fine, but one with declared noise beside no measured symbol is a slip.
        if name not in symbols and "noise" in sensor.model_fields_set and not experiment.noise:
            yield Problem(("sensors", name), f"the model has no such symbol; {suggest(name, symbols)}")
            return
    for name in file.observers:
        try:
            experiment.estimated_by(name)
        except observers.ObserverError as error:
            relies_on = None if experiment.noise else ("sensors",)
            yield from (Problem(("observers", name), problem, relies_on) for problem in error.problems)
        except ValueError as error:
            yield Problem(("observers", name), str(error))


def _check_doubts(model: observers.Model) -> Iterator[Problem]:
    known = model.values
    for name in (name for name in model.drift if name not in known):
        yield Problem(("model", "drift", name), f"is neither a parameter nor a state; {suggest(name, known)}")
    for one, other in model.correlations:
        place = ("model", "correlations", one)
        for name in (name for name in (one, other) if name not in known):
            yield Problem(place, f'"{name}" is neither a parameter nor a state; {suggest(name, known)}')
        if (other, one) in model.correlations:
            yield Problem(place, f"{other} is also correlated with {one}; give each pair once")


def sensor_doubts(experiment: Experiment) -> Iterator[str]:
    """What is allowed, but makes the estimates look surer than they are."""
    for name, noise in experiment.noise.items():
        if noise == observers.Noise():
            cure = "add noise = { relative = 0.03, floor = ... } or the like"
            yield f"{name} has no noise, so it is taken as exact and the error bars are too narrow; {cure}"
    for name, section in (
        experiment.file.observers.items() if experiment.model and experiment.model.sensors else ()
    ):
        if not method_class(section.method or name).knows_sensor_errors:
            sensors = ", ".join(experiment.require_model().sensors)
            yield f"{name} takes no account of the offset, gain, drift or lag of {sensors}; joint-mhe does"
