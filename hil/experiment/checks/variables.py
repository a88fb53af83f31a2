"""Names for what is measured or estimated: `pH`, `joint-mhe.S`, `interval.s.upper`."""

from collections.abc import Iterator

import observers
from hil.errors import suggest
from hil.experiment.schema import Experiment
from hil.section import Place, Problem


def check_variable(experiment: Experiment, place: Place, variable: str) -> Iterator[Problem]:
    """Whether a live run will have a value under this name."""
    file = experiment.file
    known = [name for name, sensor in file.sensors.items() if sensor.live]
    if variable in known or variable == "volume":
        return
    observer = variable.partition(".")[0]
    for name in file.observers:
        try:
            known += [f"{name}.{symbol}" for symbol in experiment.estimated_by(name)]
        except (observers.ObserverError, ValueError):
            return  # that is reported at the observer
    if not any(variable == name + part for name in known for part in ("", ".sd", ".lower", ".upper")):
        estimated = [name for name in known if name.endswith(f".{variable}")]
        cure = f'did you mean "{estimated[0]}"?' if estimated else suggest(variable, known)
        section = "observers" if "." in variable else "sensors"
        yield Problem(place, f'nothing measures or estimates "{variable}"; {cure}', (section, observer))


def check_limits(experiment: Experiment) -> Iterator[Problem]:
    if experiment.file.model and not experiment.model:
        return
    for index, limit in enumerate(experiment.file.limits):
        yield from check_variable(experiment, ("limits", index, "variable"), limit.variable)
