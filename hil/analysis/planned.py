"""The inputs that an experiment file promises, for where no record of them exists."""

from collections.abc import Sequence

import numpy as np

from hil.analysis.signals import Signal
from hil.analysis.tables.numbers import Floats
from hil.experiment import units
from hil.experiment.schema import Experiment


def scheduled(experiment: Experiment, changes: Sequence[tuple[float, float]]) -> Signal:
    times_s, values = np.array(changes, dtype=float).T
    return Signal(times_s / experiment.seconds_per_unit, values)


def planned_input(experiment: Experiment, symbol: str, times: Floats) -> tuple[Signal, str]:
    """An input over these times, and in words where it comes from."""
    assert experiment.file.model is not None
    entry = experiment.require_model().inputs[symbol]
    if changes := experiment.file.model.schedule.get(symbol):
        return scheduled(experiment, changes), "follows its schedule"
    vessel = experiment.file.vessel
    if entry.role == "dilution" and experiment.file.profile and symbol not in experiment.file.model.inputs:
        return _profile(experiment, times, entry.unit), "follows the profile"
    value = entry.value.mid
    if entry.role == "volume" and vessel:
        value = vessel.volume_ml * units.factor("mL", entry.unit)
    return Signal(times[:1], np.array([value])), f"stays at {value:g} {entry.unit}".rstrip()


def _profile(experiment: Experiment, times: Floats, unit: str) -> Signal:
    times_s = times * experiment.seconds_per_unit
    starts, rates, start_s = [], [], 0.0
    for step in experiment.file.profile:
        end_s = start_s + (step.for_s or np.inf)
        if step.ramp_per_s:
            edges = np.unique([start_s, *times_s[(times_s > start_s) & (times_s < end_s)], end_s])
            starts += list(edges[:-1])
            rates += list(np.interp((edges[:-1] + edges[1:]) / 2, [start_s, end_s], step.ramp_per_s))
        else:
            starts.append(start_s)
            rates.append(step.hold_per_s or 0.0)
        start_s = end_s
    return Signal(np.array(starts) / experiment.seconds_per_unit, np.array(rates) * units.factor("1/s", unit))


def planned_length_s(experiment: Experiment) -> float | None:
    lengths = [step.for_s for step in experiment.file.profile]
    return sum(filter(None, lengths)) if lengths and all(lengths) else None
