"""What `hil check` has to say about the model and the sensors that feed it."""

import re
from collections.abc import Iterator

import observers
from hil import units
from hil.experiment.calibration import Curve
from hil.experiment.checks.observers import sensor_doubts
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import assemble, sensor_units
from observers.model.expression import COMPARISONS, Call, Expression, Symbol


def model_remarks(experiment: Experiment, model: observers.Model) -> Iterator[tuple[bool, str]]:
    """Whether all is well, and the words."""
    mismatches = observers.unit_mismatches(model)
    yield from ((False, mismatch) for mismatch in mismatches)
    if not mismatches:
        yield True, f"the units of {model.name} agree"
    yield from ((False, doubt) for doubt in sensor_doubts(experiment))
    yield from ((False, doubt) for doubt in _unconverted(experiment, model))
    yield from ((False, doubt) for doubt in _flows_unknown(experiment, model))
    if switching := _only_in_comparisons(model):
        cure = "fix them, or use a smooth switch such as S / (K + S)"
        cause = f"{', '.join(switching)} only set where a condition switches, so cannot be estimated"
        yield False, f"{cause}; {cure}"
    live = [name for name in experiment.noise if experiment.file.sensors[name].live]
    measured = live or list(experiment.noise)
    sensors = ", ".join(measured)
    if not measured:
        yield False, "no sensor is named after a state or an output, so nothing can be estimated"
    elif hidden := observers.unobservable_states(model, measured):
        yield False, f"{', '.join(hidden)} cannot be observed from {sensors}, but only predicted by the model"
    else:
        yield True, f"every state can be observed from {sensors}"


def _unconverted(experiment: Experiment, model: observers.Model) -> Iterator[str]:
    """A reading goes into the model as the number that it is, whatever unit its device gives."""
    devices, wanted = assemble(experiment.file).devices, sensor_units(experiment)
    symbols = {*model.states, *model.inputs, *model.outputs}
    for name, sensor in experiment.file.sensors.items():
        if name not in symbols or not sensor.source or sensor.calibration != Curve():
            continue
        device, channel = split_source(sensor.source)
        given = re.sub("^%-.*", "%", sensor.unit or devices[device].channels[channel])  # as %-sat is
        if not (given and wanted[name]) or units.same(given, wanted[name]):
            continue
        try:
            cure = f"calibration = {{ slope = {units.factor(given, wanted[name]):.6g} }}"
        except ValueError:
            cure = "a calibration that converts it"
        yield f"{name} is read in {given}, but the model takes that number as {wanted[name]}; give it {cure}"


def _flows_unknown(experiment: Experiment, model: observers.Model) -> Iterator[str]:
    """Another controller may be feeding the culture."""
    file = experiment.file
    if experiment.inflows or not (file.model and file.devices):
        return
    given = {*file.sensors, *file.outputs, *file.model.inputs, *file.model.schedule}
    for name, entry in model.inputs.items():
        if entry.role in ("dilution", "feed_flow") and name not in given:
            cause = f"hil drives no feed pump, so it takes {name} to be {entry.value.mid:g}"
            yield f"{cause}; if the culture is fed, add a sensor named {name}, or give {name} in model.inputs"


def _only_in_comparisons(model: observers.Model) -> list[str]:
    """The uncertain parameters that the equations use, but have no slope by."""

    def uses(tree: Expression, compared: bool) -> Iterator[tuple[str, bool]]:
        if isinstance(tree, Symbol):
            yield tree.name, compared
        elif isinstance(tree, Call):
            for argument in tree.arguments:
                yield from uses(argument, compared or tree.operation in COMPARISONS)

    found = {use for tree in model.expressions for use in uses(tree, False)}
    doubtful = [name for name, entry in model.parameters.items() if entry.value.half_width]
    return [name for name in doubtful if (name, True) in found and (name, False) not in found]
