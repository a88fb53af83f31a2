"""What `hil check` has to say about the model and the sensors that feed it."""

from collections.abc import Iterator

import observers
from hil.experiment.schema import Experiment


def model_remarks(experiment: Experiment, model: observers.Model) -> Iterator[tuple[bool, str]]:
    """Whether all is well, and the words."""
    mismatches = observers.unit_mismatches(model)
    yield from ((False, mismatch) for mismatch in mismatches)
    if not mismatches:
        yield True, f"the units of {model.name} agree"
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
