"""What `hil check` has to say about the model and the sensors that feed it."""

from collections.abc import Iterator

import observers
from hil.experiment.checks.observers import sensor_doubts
from hil.experiment.schema import Experiment
from observers.model.expression import COMPARISONS, Call, Expression, Symbol


def model_remarks(experiment: Experiment, model: observers.Model) -> Iterator[tuple[bool, str]]:
    """Whether all is well, and the words."""
    mismatches = observers.unit_mismatches(model)
    yield from ((False, mismatch) for mismatch in mismatches)
    if not mismatches:
        yield True, f"the units of {model.name} agree"
    yield from ((False, doubt) for doubt in sensor_doubts(experiment))
    if switching := _only_in_comparisons(model):
        cure = "fix them, or use a smooth switch such as S / (K + S)"
        yield (
            False,
            f"{', '.join(switching)} only set where a condition switches, so cannot be estimated; {cure}",
        )
    measured = [name for name in experiment.noise if experiment.file.sensors[name].live] or list(
        experiment.noise
    )
    sensors = ", ".join(measured)
    if not measured:
        yield False, "no sensor is named after a state or an output, so nothing can be estimated"
    elif hidden := observers.unobservable_states(model, measured):
        yield False, f"{', '.join(hidden)} cannot be observed from {sensors}, but only predicted by the model"
    else:
        yield True, f"every state can be observed from {sensors}"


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
