"""Mistakes in `[emulator]`, and in a request for a fault."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from hil.errors import suggest
from hil.experiment.faults import FAULTS, REQUIRED
from hil.experiment.reactor import OutputPart, PumpPart, SensorPart
from hil.experiment.schema import Experiment
from hil.section import Problem


def check_emulator(experiment: Experiment) -> Iterator[Problem]:
    file, model = experiment.file, experiment.model
    if file.model and not model:
        return
    tables: dict[str, tuple[str, Mapping[str, Any]]] = {
        "parameters": ("model", model.parameters if model else {}),
        "initial": ("model", model.states if model else {}),
        "inputs": ("model", model.inputs if model else {}),
        "input_factors": ("model", model.inputs if model else {}),
        "pumps": ("pumps", file.pumps),
        "signals": ("sensors", file.sensors),
        "noise": ("sensors", file.sensors),
    }
    for key, (home, known) in tables.items():
        for name in getattr(file.emulator, key).keys() - known.keys():
            what = "the model has no such symbol" if home == "model" else f"there is none such in [{home}]"
            yield Problem(("emulator", key, name), f"{what}; {suggest(name, known)}", (home, name))
    for name, value in file.emulator.initial.items():
        state = model.states.get(name) if model else None
        if state and not state.bounds.lower <= value <= state.bounds.upper:
            yield Problem(("emulator", "initial", name), f"is outside the state's bounds {state.bounds}")
    yield from _check_reactor(experiment)
    for index, entry in enumerate(file.emulator.faults):
        if found := mistake(experiment, entry.fault, entry.target, entry.details):
            yield Problem(("emulator", "faults", index, found[0]), found[1])
    yield from _check_script(experiment)


def _check_script(experiment: Experiment) -> Iterator[Problem]:
    file = experiment.file
    known = {"refill": [*file.bottles, "vessel"], "set": [*file.loops, *file.outputs, *file.pumps]}
    for index, entry in enumerate(file.emulator.script):
        place = ("emulator", "script", index)
        if entry.target and entry.target not in (names := known.get(entry.do, [entry.target])):
            cure = suggest(entry.target, names)
            yield Problem((*place, "target"), f'there is no "{entry.target}" to {entry.do}; {cure}')


def _check_reactor(experiment: Experiment) -> Iterator[Problem]:
    file, model, place = experiment.file, experiment.model, ("emulator", "reactor")
    states, biomass = model.states if model else {}, file.emulator.reactor.biomass
    if biomass is not None and biomass not in states:
        yield Problem((*place, "biomass"), f"the model has no such state; {suggest(biomass, states)}")
    given = {*states, *(model.outputs if model else ()), *file.emulator.signals}
    players = {
        "a pump that adds to the vessel": (PumpPart, experiment.inflows),
        "an output": (OutputPart, list(file.outputs)),
        "a sensor that neither the model nor `signals` gives": (
            SensorPart,
            [name for name, sensor in file.sensors.items() if sensor.source and name not in given],
        ),
    }
    for name, part in file.emulator.reactor.parts.items():
        everything = "a pump, output or sensor", [*file.pumps, *file.outputs, *file.sensors]
        fitting = ((what, names) for what, (parts, names) in players.items() if part in get_args(parts))
        what, names = next(fitting, everything)
        if name not in names:
            yield Problem((*place, "parts", name), f'"{part}" is for {what}; {suggest(name, names)}')


_RANGES = {
    "share": (0, 1),
    "loss": (0, 1),
    "count": (1, math.inf),
    "delay_s": (0, 120),
    "volume_ml": (0, math.inf),
    "takes_s": (0, 86400),
    "factor_per_h": (0.001, 1000),
}


def targets(experiment: Experiment, fault: str) -> list[str]:
    """What a fault can befall in this experiment."""
    file = experiment.file
    names = {
        "bus": list(file.buses),
        "device": list(file.devices),
        "pump": list(file.pumps),
        "sensor": [name for name, sensor in file.sensors.items() if sensor.source],
        "parameter": list(experiment.model.parameters) if experiment.model else [],
        "vessel": ["vessel"],
    }
    kind = FAULTS[fault].target
    return list(dict.fromkeys(n for key in names if kind == "anything" or key in kind for n in names[key]))


def mistake(
    experiment: Experiment, fault: str, target: str, details: Mapping[str, Any]
) -> tuple[str, str] | None:
    """The key that is wrong in a request for a fault, and why."""
    if fault not in FAULTS:
        return "fault", f'there is no fault "{fault}"; {suggest(fault, FAULTS)}'
    kind, known = FAULTS[fault], targets(experiment, fault)
    if target not in known:
        return "target", f'"{target}" is no {kind.target} of this experiment; {suggest(target, known)}'
    for key, value in ({k: v for k, v in kind.details.items() if v == REQUIRED} | dict(details)).items():
        lowest, highest = _RANGES.get(key, (-math.inf, math.inf))
        if key not in kind.details:
            return key, f'"{fault}" takes no "{key}"; {suggest(key, kind.details)}'
        if key == "with":
            if value not in (others := [name for name in known if name != target]):
                return key, f"name the other bus; {suggest(str(value), others)}"
        elif type(value) not in ((int,) if key == "count" else (int, float)) or not math.isfinite(value):
            return key, f"{value!r} should be a {'whole' if key == 'count' else 'plain'} number"
        elif not lowest <= value <= highest:
            return key, f"{value} should be from {lowest} to {highest}"
    return None
