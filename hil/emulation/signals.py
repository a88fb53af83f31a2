"""What each emulated sensor measures: the culture, a recording, a weight, or just something plausible."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hil.emulation.culture import TrueCulture
from hil.emulation.metabolism import measured
from hil.emulation.reactor import Parts
from hil.errors import InputError
from hil.experiment.derived import RATE_UNIT, fraction_per
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.units import factor
from plant_emulator.reactor import Reactor
from plant_emulator.sensing import Probe
from plant_emulator.twin import Twin
from plant_emulator.vessel import Vessel
from plant_emulator.world import World

Playback = Mapping[str, tuple[ArrayLike, ArrayLike]]
"""For each sensor, times in seconds and the values recorded at them."""

_BALANCE_SCATTER_ML = 0.02
_PLAIN_SCATTER = 0.001
_PROBE_SCATTER = {"pH": 0.002, "DO": 0.02, "T": 0.01, "bath": 0.01}
_READ_BACK = ("speed", "mass_flow", "setpoint", "bath")
_GLASS_ML = 400.0  # an empty bottle, which the balance was tared with


def true_values(vessel: Vessel) -> dict[str, float]:
    """The culture's states, outputs and inputs."""
    if not isinstance(vessel.culture, TrueCulture):
        return {}
    return vessel.culture.values(vessel.state, vessel.mean_inflows(), vessel.volume_ml)


def attach_probes(
    experiment: Experiment,
    world: World,
    vessel: Vessel,
    twins: Mapping[str, Twin],
    parts: Parts,
    playback: Playback | None,
) -> None:
    """Connect each sensor's channel to its truth, through its noise and the inverse of its calibration."""
    culture, grain_s = partial(true_values, vessel), min(1.0, experiment.file.timing.cycle_s)
    model, sensors, units = experiment.model, experiment.file.sensors, sensor_units(experiment)
    symbols = {*model.states, *model.outputs, *model.inputs} if model else set()
    probes: dict[str, Probe] = {}
    # A channel that serves several sensors follows the one that the model knows.
    for name in sorted(
        (name for name in sensors if sensors[name].source),
        key=lambda name: name in symbols or name in parts.sensors,
    ):
        device, channel = split_source(sensors[name].source or "")
        twin, noise = twins[device], dict(sensors[name].noise)
        quiet = not any(noise.values())
        if playback is not None and (name in playback or name in symbols):
            truth, noise = _recorded(world, grain_s, *playback.get(name, ((), ()))), {}
        elif vessel.reactor and name in parts.sensors:
            truth = _probed(vessel.reactor, parts.sensors[name], units[name])
            noise = {"floor": _PROBE_SCATTER[parts.sensors[name]]} if quiet else noise
        elif name in symbols:
            truth = _symbol(culture, model.read_as(name) if model else name)
        elif gauge := _gauge(experiment, world, vessel, name, units[name]):
            truth, ml_per_unit = gauge
            noise = {"floor": _BALANCE_SCATTER_ML / ml_per_unit} if quiet else noise
        elif off_gas := _off_gas(experiment, vessel, culture, probes, name):
            truth = off_gas
        else:
            truth = _plain(experiment, name, twin.undisturbed, channel)
            noise = {"relative": _PLAIN_SCATTER} if quiet else noise
        if name in experiment.file.emulator.noise:
            noise = dict(experiment.file.emulator.noise[name])
        to_raw = sensors[name].calibration.invert
        probes[name] = Probe(world, vessel.prefix + name, truth, to_raw=to_raw, grain_s=grain_s, **noise)
        twin.probes[channel] = probes[name]


def _off_gas(
    experiment: Experiment,
    vessel: Vessel,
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
        inflow = rule.inflow(flows, units, vessel.volume_ml)
        co2, o2 = rule.off_gas(inflow, rates.get("CER", either), rates.get("OUR", either))
        return (co2 if name == rule.co2 else o2) / fraction_per(units[name])

    return truth


def invented_sensors(experiment: Experiment) -> list[str]:
    """The sensors for which the emulator can only invent a constant, so that no loop on them can work."""
    file, model = experiment.file, experiment.model
    known = {*file.emulator.signals, *Parts(experiment).sensors, file.vessel and file.vessel.sensor}
    known |= {bottle.sensor for bottle in file.bottles.values()}
    known |= {*model.states, *model.outputs, *model.inputs} if model else set()
    for name, rule in file.derived.items():
        known |= {rule.co2, rule.o2} if rule.unit and name in known else set()
    # What an output's own device says of it, such as a stirrer's speed, follows that output.
    driven = {split_source(output.source)[0] for output in file.outputs.values()}
    sources = {name: split_source(sensor.source) for name, sensor in file.sensors.items() if sensor.source}
    return [
        name
        for name, (device, channel) in sources.items()
        if name not in known and not (device in driven and channel in _READ_BACK)
    ]


def _probed(reactor: Reactor, part: str, unit: str) -> Callable[[], float]:
    return lambda: measured(reactor.broth, part, unit, as_probed=True)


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


def _recorded(world: World, grain_s: float, times_s: ArrayLike, values: ArrayLike) -> Callable[[], float]:
    """Between rows, a straight line. Outside the recording, the probe cannot measure."""
    times, recorded = np.asarray(times_s, dtype=float), np.asarray(values, dtype=float)
    times, recorded = times[np.isfinite(recorded)], recorded[np.isfinite(recorded)]
    if not times.size:
        return lambda: math.nan
    return lambda: float(np.interp(world.rounded_s(grain_s), times, recorded, left=math.nan, right=math.nan))


def _gauge(
    experiment: Experiment, world: World, vessel: Vessel, name: str, unit: str
) -> tuple[Callable[[], float], float] | None:
    """The truth of a balance or level sensor under the vessel or a bottle, and the mL in one of its units."""
    file = experiment.file
    pump = next((pump for pump, bottle in file.bottles.items() if bottle.sensor == name), None)
    if pump is None and not (file.vessel and file.vessel.sensor == name):
        return None
    try:
        ml_per_unit = file.safety.ml_per(unit)
    except ValueError:
        raise InputError(f'{experiment.path}: sensors.{name}: give its unit, such as unit = "g"') from None
    if pump is None:
        return lambda: vessel.volume_ml / ml_per_unit, ml_per_unit
    return lambda: _on_the_pan_ml(world, vessel, pump) / ml_per_unit, ml_per_unit


def _on_the_pan_ml(world: World, vessel: Vessel, pump: str) -> float:
    """While a bottle is changed, a hand leans on it, then the pan is bare, then a hand sets one down."""
    held_ml, lifted = vessel.tubes[pump].bottle_ml or 0.0, world.fault("lifted", vessel.prefix + pump)
    if lifted is None or lifted.end_s is None:
        return held_ml
    if 0.15 < (world.now_s - lifted.start_s) / (lifted.end_s - lifted.start_s) < 0.85:
        return -_GLASS_ML
    return held_ml + world.dice("hand", lifted.target, time_s=world.rounded_s(1.0)).uniform(-1, 1) * _GLASS_ML
