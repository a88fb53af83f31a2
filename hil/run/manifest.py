"""Describes a run once, so that monitors and `hil stop` need not load its experiment."""

from typing import Any

from hil.control.profile import Profile
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units, wiring
from hil.record.directory import FORMAT
from hil.record.status import Manifest, Options, Variable


def describe_run(experiment: Experiment, options: Options, started_utc: float, revision: int) -> Manifest:
    file, model = experiment.file, experiment.model
    variables: dict[str, Variable] = {}
    if model:
        kinds: dict[Any, Any] = {
            "input": model.inputs,
            "state": model.states,
            "output": model.outputs,
            "parameter": model.parameters,
        }
        for kind, declared in kinds.items():
            variables |= {
                s: Variable(unit=d.unit, description=d.description, kind=kind) for s, d in declared.items()
            }
    units = sensor_units(experiment)
    for name, unit in units.items():
        origin = file.sensors[name].source or "derived"
        variables.setdefault(name, Variable(unit=unit, description=origin, kind="sensor"))
    return Manifest(
        format=FORMAT,
        revision=revision,
        name=experiment.name,
        started_utc=started_utc,
        options=options,
        time_unit=experiment.time_unit,
        seconds_per_unit=experiment.seconds_per_unit,
        cycle_s=file.timing.cycle_s,
        variables=variables,
        inputs=list(model.inputs) if model else [],
        sensors=list(units),
        observers={name: list(experiment.create_observer(name).variables) for name in file.observers},
        plan=Profile(experiment, lambda *event: None).plan(),
        wiring=wiring(file, options["ports"]),
    )
