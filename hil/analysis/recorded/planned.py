"""The inputs that an experiment file promises, for where no record of them exists."""

import math
from collections.abc import Sequence

import numpy as np

from hil import units
from hil.analysis.recorded.signals import Signal
from hil.experiment.profile import schedule
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats

_MOST_STRETCHES = 2000  # besides the profile's own corners
_ROLES = {
    "dilution": ("dilution_per_s", "1/s"),
    "feed_flow": ("flow_ml_s", "mL/s"),
    "volume": ("volume_ml", "mL"),
}


def scheduled(experiment: Experiment, changes: Sequence[tuple[float, float]]) -> Signal:
    times_s, values = np.array(changes, dtype=float).T
    return Signal(times_s / experiment.seconds_per_unit, values)


def planned_length_s(experiment: Experiment) -> float:
    """How long the profile lasts, which may be for ever."""
    return sum(leg.length_s for leg in schedule.lay_out(experiment)) if experiment.file.profile else math.inf


def certain_length_s(experiment: Experiment) -> float:
    """How long it is until measurements have a say in the feed."""
    return next((leg.start_s for leg in schedule.lay_out(experiment) if not leg.certain), math.inf)


def planned_input(experiment: Experiment, symbol: str, times: Floats) -> tuple[Signal, str]:
    """An input over these times, and in words where it comes from."""
    file, entry = experiment.file, experiment.require_model().inputs[symbol]
    usual = Signal(times[:1], np.array([entry.value.mid]))
    origin = f"stays at {entry.value.mid:g} {entry.unit}".rstrip()
    if file.model and symbol in file.model.schedule:
        usual, origin = scheduled(experiment, file.model.schedule[symbol]), "follows its schedule"
    pumped = entry.role or any(symbol in pump.medium for pump in file.pumps.values())
    if not (pumped and experiment.feed_pumps and file.profile):
        if entry.role == "volume" and file.vessel:
            value = file.vessel.volume_ml * units.factor("mL", entry.unit)
            return Signal(times[:1], np.array([value])), f"stays at {value:g} {entry.unit}"
        return usual, origin
    origin, unknown = "follows the profile", certain_length_s(experiment) / experiment.seconds_per_unit
    if unknown < times[-1]:
        origin = (
            f"is taken as {entry.value.mid:g} from time {unknown:g}, where feedback or a condition sets it"
        )
    return _from_profile(experiment, symbol, times, usual), origin


def _from_profile(experiment: Experiment, symbol: str, times: Floats, usual: Signal) -> Signal:
    entry, unit_s = experiment.require_model().inputs[symbol], experiment.seconds_per_unit
    corners = np.array([*usual.times, *(time_s / unit_s for time_s in schedule.changes_s(experiment))])
    edges = np.unique([*times[:: len(times) // _MOST_STRETCHES + 1], times[-1], *corners])
    edges = edges[(edges >= times[0]) & (edges <= times[-1])]
    values = usual.held_at(edges, entry.value.mid)
    means = schedule.planned(experiment, (edges * unit_s).tolist())
    for index, mean in enumerate(means):
        if entry.role:
            field, unit = _ROLES[entry.role]
            values[index] = getattr(mean, field) * units.factor(unit, entry.unit)
        else:
            values[index] = mean.inlet.get(symbol, values[index])
    if means and len(means) == len(edges) - 1:
        values[-1] = values[-2]
    values = np.array([float(f"{value:.10g}") for value in values])  # so that a steady rate is one value
    changed = np.append(True, np.diff(values) != 0)
    return Signal(edges[changed], values[changed])
