"""Each single accident that applies to an experiment, and what would reveal it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hil.experiment.checks.loops import set_point_of
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.rehearsal.circumstances import has_finite_doses
from hil.rehearsal.demand import visits

_OUTAGE_CYCLES = 10


@dataclass(frozen=True)
class Accident:
    """`entry` goes into the list `table` of `[emulator]`. `remedy` is for harm that no alarm tells of."""

    name: str
    table: str
    entry: dict[str, Any]
    remedy: str


def accidents(experiment: Experiment, length_s: float) -> list[Accident]:
    """A fault lasts for all of the period, and an outage for ten cycles."""
    outage = f"{min(_OUTAGE_CYCLES * experiment.file.timing.cycle_s, length_s / 3):g} s"
    return [
        *_of_pumps(experiment),
        *_of_sensors(experiment, length_s / 3600),
        *_of_devices(experiment),
        *_of_the_pc(experiment, outage),
    ]


def _fault(name: str, fault: str, target: str, remedy: str, **details: Any) -> Accident:
    return Accident(name, "faults", {"fault": fault, "target": target, **details}, remedy)


def _of_pumps(experiment: Experiment) -> Iterator[Accident]:
    file = experiment.file
    for pump, role in experiment.roles.items():
        remedy = f"Put a balance under the bottle of {pump}, and name it in bottles.{pump}.sensor."
        if pump in file.bottles and file.bottles[pump].sensor:
            remedy = f"Lower bottles.{pump}.weigh_over or flow_tolerance, or rehearse for longer."
        elif role == "harvest" and file.vessel and not file.vessel.sensor:
            remedy = "Put a balance under the vessel, and name it in vessel.sensor."
        yield _fault(f"{pump}: line blocked", "blocked", pump, remedy)
        yield _fault(f"{pump}: motor jammed", "jammed", pump, remedy)
        if role in ("feed", "harvest"):
            yield _fault(f"{pump}: tubing 30 % worn", "wear", pump, remedy)


def steering(experiment: Experiment) -> set[str]:
    """The variables that anything acts on. An estimate follows every sensor of the model."""
    file, steps = experiment.file, visits(experiment.file.profile)
    names = {loop.variable or name for name, loop in file.loops.items()} | {x.variable for x in file.limits}
    names |= {step.feedback.variable for step in steps if step.feedback}
    conditions = [step.until for step in steps] + [action.when for action in file.actions]
    names |= {name for condition in conditions if condition for name in condition.variables}
    return names | (set(experiment.noise) if file.safety_filter or any("." in x for x in names) else set())


def _of_sensors(experiment: Experiment, hours: float) -> Iterator[Accident]:
    file, acted_on, units = experiment.file, steering(experiment), sensor_units(experiment)
    gauges = {file.vessel and file.vessel.sensor, *(bottle.sensor for bottle in file.bottles.values())}
    set_points = {
        loop.variable or name: set_point_of(
            experiment, name, units.get(loop.variable or name, ""), loop.set_point
        )
        for name, loop in file.loops.items()
    }
    for name in (name for name, sensor in file.sensors.items() if sensor.source):
        yield _fault(f"{name}: no reading", "dropout", name, f"Shorten sensors.{name}.stale_after.")
        if name not in acted_on | gauges:
            continue
        drift = {"factor_per_h": min(2 ** min(1 / hours, 10), 1000.0)}
        if name in gauges and file.vessel:
            drift = {"per_h": 0.1 * file.vessel.volume_ml / file.safety.ml_per(units[name]) / hours}
        elif name in set_points:
            drift = {"per_h": -0.15 * abs(set_points[name]) / hours}
        twin = f"Only a second sensor with a limit, or a sample, shows that {name} drifts."
        yield _fault(f"{name}: sticks", "frozen", name, f"Set sensors.{name}.frozen_after, or shorten it.")
        yield _fault(f"{name}: reads zero", "zero", name, f"Give sensors.{name}.range, without zero in it.")
        yield _fault(f"{name}: drifts", "drift", name, twin, **drift)


def _of_devices(experiment: Experiment) -> Iterator[Accident]:
    file = experiment.file
    for bus in file.buses:
        yield _fault(f"{bus}: unplugged", "unplug", bus, "Fit an overflow tube.")
    driving = [each.source for each in file.pumps.values()] + [each.source for each in file.outputs.values()]
    weighing = [file.vessel and file.vessel.sensor, *(bottle.sensor for bottle in file.bottles.values())]
    driving += [file.sensors[name].source or "" for name in weighing if name]
    for device in dict.fromkeys(split_source(source)[0] for source in driving if source):
        yield _fault(f"{device}: restarts", "reboot", device, f"Give {device} a steady supply of power.")


def _of_the_pc(experiment: Experiment, outage: str) -> Iterator[Accident]:
    file = experiment.file
    dead = "A PC that is down sends nothing. Set notify.heartbeat_env, to be told from outside."
    if file.notify and file.notify.heartbeat_env:
        dead = "A PC that is down sends nothing, but your heartbeat service misses it."
    endless = [pump for pump in file.pumps if not has_finite_doses(file, pump)]
    strip = f"Nothing can stop {' or '.join(endless)} then. Run the pumps and the PC from one power strip."
    yield Accident("controller crashes", "script", {"do": "kill", "for": outage}, dead)
    yield Accident("controller hangs", "script", {"do": "hang", "for": outage}, dead)
    yield Accident("bench service crashes", "script", {"do": "kill-service"}, dead)
    yield Accident(
        "PC alone loses power", "script", {"do": "pc-off", "for": outage}, strip if endless else dead
    )
    yield Accident("power cut", "script", {"do": "power-cut", "for": outage}, dead)
