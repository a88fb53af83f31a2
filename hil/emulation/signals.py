"""What each emulated sensor measures: the culture, a recording, a weight, or just something plausible."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.experiment.derived import RATE_UNIT, fraction_per
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.units import factor
from plant_emulator.plant import Plant
from plant_emulator.sensing import Probe

Playback = Mapping[str, tuple[ArrayLike, ArrayLike]]
"""For each sensor, times in seconds and the values recorded at them."""

_BALANCE_SCATTER_ML = 0.02
_PLAIN_SCATTER = 0.001


def attach_probes(
    experiment: Experiment,
    plant: Plant,
    culture: Callable[[], Mapping[str, float]],
    playback: Playback | None,
) -> None:
    """Connect each sensor's channel to its truth, through its noise and the inverse of its calibration."""
    model, sensors, units = experiment.model, experiment.file.sensors, sensor_units(experiment)
    symbols = {*model.states, *model.outputs, *model.inputs} if model else set()
    probes: dict[str, Probe] = {}
    # A channel that serves several sensors follows the one that the model knows.
    for name in sorted((name for name in sensors if sensors[name].source), key=lambda name: name in symbols):
        device, channel = split_source(sensors[name].source or "")
        twin, noise = plant.twins[device], sensors[name].noise.model_dump()
        quiet = not any(noise.values())
        if playback is not None and (name in playback or name in symbols):
            truth, noise = _recorded(plant, *playback.get(name, ((), ()))), {}
        elif name in symbols:
            truth = _symbol(culture, name)
        elif gauge := _gauge(experiment, plant, name, units[name]):
            truth, ml_per_unit = gauge
            noise = {"floor": _BALANCE_SCATTER_ML / ml_per_unit} if quiet else noise
        elif off_gas := _off_gas(experiment, plant, culture, probes, name):
            truth = off_gas
        else:
            truth = _plain(experiment, name, twin.undisturbed, channel)
            noise = {"relative": _PLAIN_SCATTER} if quiet else noise
        probes[name] = Probe(plant.world, name, truth, to_raw=sensors[name].calibration.invert, **noise)
        twin.probes[channel] = probes[name]


def _off_gas(
    experiment: Experiment,
    plant: Plant,
    culture: Callable[[], Mapping[str, float]],
    probes: Mapping[str, Probe],
    name: str,
) -> Callable[[], float] | None:
    """The truth of an off-gas sensor from which a rate is derived, if the true rate is known."""
    given, units = experiment.file.emulator.signals, sensor_units(experiment)
    rules = {
        each.rate: (derived, each)
        for derived, sensor in experiment.file.sensors.items()
        if (each := sensor.derive) and each.unit and (derived in given or derived in culture())
    }
    rule = next((one for _, one in rules.values() if name in (one.co2, one.o2)), None)
    if rule is None or name in given:
        return None

    def truth() -> float:
        known = {**given, **culture()}
        rates = {rate: known[each] * factor(units[each], RATE_UNIT) for rate, (each, _) in rules.items()}
        either = next(iter(rates.values()))  # the other follows from an RQ of 1
        flows = {rule.flow: probes[rule.flow].truth()} if rule.flow in probes else {}
        inflow = rule.inflow(flows, units, plant.vessel.volume_ml)
        co2, o2 = rule.off_gas(inflow, rates.get("CER", either), rates.get("OUR", either))
        return (co2 if name == rule.co2 else o2) / fraction_per(units[name])

    return truth


def _symbol(culture: Callable[[], Mapping[str, float]], name: str) -> Callable[[], float]:
    return lambda: culture()[name]


def _plain(
    experiment: Experiment, name: str, reads: Callable[[str], float], channel: str
) -> Callable[[], float]:
    sensor, given = experiment.file.sensors[name], experiment.file.emulator.signals.get(name)

    def truth() -> float:
        value = sensor.calibration.apply(reads(channel))
        in_range = sensor.range is None or sensor.range[0] <= value <= sensor.range[1]
        return value if in_range or sensor.range is None else sum(sensor.range) / 2

    return truth if given is None else lambda: given


def _recorded(plant: Plant, times_s: ArrayLike, values: ArrayLike) -> Callable[[], float]:
    """Between rows, a straight line. Outside the recording, the probe cannot measure."""
    times, recorded = np.asarray(times_s, dtype=float), np.asarray(values, dtype=float)
    times, recorded = times[np.isfinite(recorded)], recorded[np.isfinite(recorded)]
    if not times.size:
        return lambda: math.nan
    return lambda: float(np.interp(plant.world.now_s, times, recorded, left=math.nan, right=math.nan))


def _gauge(
    experiment: Experiment, plant: Plant, name: str, unit: str
) -> tuple[Callable[[], float], float] | None:
    """The truth of a balance or level sensor under the vessel or a bottle, and the mL in one of its units."""
    file, vessel = experiment.file, plant.vessel
    pump = next((pump for pump, bottle in file.bottles.items() if bottle.sensor == name), None)
    if pump is None and not (file.vessel and file.vessel.sensor == name):
        return None
    try:
        ml_per_unit = file.safety.ml_per(unit)
    except ValueError:
        raise InputError(f'{experiment.path}: sensors.{name}: give its unit, such as unit = "g"') from None
    if pump is None:
        return lambda: vessel.volume_ml / ml_per_unit, ml_per_unit
    return lambda: (vessel.tubes[pump].bottle_ml or 0.0) / ml_per_unit, ml_per_unit
