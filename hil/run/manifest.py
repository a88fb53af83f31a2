"""Describes a run once, so that monitors and `hil stop` need not load its experiment."""

from typing import Any

from hil.control.setup import Setup
from hil.experiment.wiring import wiring
from hil.record.directory import FORMAT
from hil.record.status import Manifest, Options, Variable


def describe_run(setup: Setup, options: Options, started_utc: float, revision: int) -> Manifest:
    experiment, units = setup.experiment, setup.units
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
    for name, unit in units.items():
        origin = file.sensors[name].source or "derived"
        variables.setdefault(name, Variable(unit=unit, description=origin, kind="sensor"))
    for name, output in setup.outputs.items():
        variables.setdefault(
            name, Variable(unit=output.unit, description=output.section.source, kind="level")
        )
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
        observers={name: list(experiment.estimated_by(name)) for name in file.observers},
        plan=setup.profile.plan(),
        wiring=wiring(file, {} if options["emulate"] else options["ports"]),
    )
