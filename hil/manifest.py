"""Describes a run once, so that monitors and `hil stop` need not load its experiment."""

from typing import Any

from hil.control.profile import Profile
from hil.control.wiring import wire
from hil.experiment.equipment import split_source, wiring
from hil.experiment.schema import Experiment
from hil.record.directory import FORMAT
from hil.record.status import Manifest, Options, Variable


def describe_run(experiment: Experiment, options: Options, started_utc: float, revision: int) -> Manifest:
    file, model = experiment.file, experiment.model
    bench = wiring(file, options["ports"])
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
    devices = wire(bench).devices
    sources = {name: split_source(sensor.source) for name, sensor in file.sensors.items() if sensor.source}
    for name, (device, channel) in sources.items():
        unit = file.sensors[name].unit or devices[device].channels[channel]
        variables.setdefault(name, Variable(unit=unit, description=f"{device}.{channel}", kind="sensor"))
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
        sensors=list(sources),
        observers={name: list(experiment.create_observer(name).variables) for name in file.observers},
        plan=Profile(experiment, lambda *event: None).plan(),
        wiring=bench,
    )
