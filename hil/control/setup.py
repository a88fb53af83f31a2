"""All that the cycle needs to know of an experiment, worked out once. It never changes during a run."""

import math
from zoneinfo import ZoneInfo

from hil.control.actions import ActionState
from hil.control.interlocks.limits import by_key
from hil.control.loops.regulator import LoopState, Regulator
from hil.control.measurements import Sensor, SensorState
from hil.control.profile import Profile
from hil.control.state import FEED, ControlState, DeviceState, OutputState
from hil.control.volume.balance import VolumeBalance
from hil.control.volume.plumbing import Plumbing
from hil.control.volume.totaliser import Totaliser
from hil.experiment.equipment import split_source
from hil.experiment.levels import is_celsius
from hil.experiment.schema import Experiment
from hil.experiment.wiring import outputs_of, sensor_units

# A live pH or oxygen probe never gives the very same reading for so long.
_FROZEN_IN_A_LOOP_S = 1800.0


class Setup:
    def __init__(self, experiment: Experiment, until_s: float | None = None) -> None:
        self.experiment, self.file, file = experiment, experiment.file, experiment.file
        self.cycle_s, self.until_s = file.timing.cycle_s, until_s or math.inf
        self.zone = ZoneInfo(file.timing.timezone) if file.timing.timezone else None
        self.plumbing = Plumbing.of(experiment)
        self.profile = Profile(experiment, lambda *event: None)
        self.limits = by_key(file.limits)
        self.outputs, self.units = outputs_of(file), sensor_units(experiment)
        self.loops = {
            name: Regulator(experiment, name, self.outputs, self.units.get(loop.variable or name, ""))
            for name, loop in file.loops.items()
        }
        self.loop_of = {output: name for name, loop in file.loops.items() for output in loop.outputs}
        self.periods_s = {FEED: self.cycle_s} | {name: loop.period_s for name, loop in self.loops.items()}
        self.sensors = {name: self._sensor(name) for name in self.units}
        self.sources = {name: split_source(each.source) for name, each in file.sensors.items() if each.source}
        self.device_of = {name: split_source(each.source)[0] for name, each in file.pumps.items()}
        self.device_of |= {name: split_source(each.source)[0] for name, each in file.outputs.items()}
        self.read_for = {FEED: list(self.sensors)} | {name: self._inputs(name) for name in self.loops}
        self.observed = set(experiment.noise)
        variables = [limit.variable for limit in file.limits] + [
            loop.variable for loop in self.loops.values()
        ]
        variables += [name for action in file.actions if action.when for name in action.when.variables]
        self.needs_estimates = self.profile.needs_estimates or any("." in name for name in variables)

    def _sensor(self, name: str) -> Sensor:
        section, vessel = self.file.sensors[name], self.file.vessel
        # Without its sensor, the vessel could overflow unseen.
        is_vital = vessel is not None and name == vessel.sensor and "on_fault" not in section.model_fields_set
        is_lively = any(x.variable == name and (x.law == "pulse" or x.is_oxygen) for x in self.loops.values())
        frozen_after_s = section.frozen_after_s or (
            _FROZEN_IN_A_LOOP_S if is_lively and section.source else math.inf
        )
        unit, held_at = self.units[name], [x.set_point for x in self.loops.values() if x.variable == name]
        # A broken probe often reads zero, which would have its loop heat or dose flat out.
        is_never_zero = any(at > 10 if is_celsius(unit) else unit == "pH" and at > 2 for at in held_at)
        lowest, highest = section.range or (0.1 if is_never_zero else -math.inf, math.inf)
        on_fault = "pause" if is_vital else section.on_fault
        return Sensor(name, section, unit, (lowest, highest), frozen_after_s, on_fault)

    def _inputs(self, loop: str) -> list[str]:
        """The sensors that are read at a loop's period: its variable, and those of limits on its outputs."""
        names = [self.loops[loop].variable]
        names += [
            each.variable
            for each in self.file.limits
            if any(self.loop_of.get(o) == loop for o in each.outputs)
        ]
        rules = [rule for name in names if (rule := self.file.derived.get(name))]
        names += [each for rule in rules for each in (rule.flow, rule.co2, rule.o2) if each]
        return [name for name in self.sensors if name in names]

    def fit(self, state: ControlState | None = None) -> ControlState:
        """The state of a new run, or an earlier one with a part for just those things that this file has."""
        start = VolumeBalance.start(self.plumbing)
        state = state or ControlState(start)
        state.sensors = {
            name: state.sensors.get(name) or SensorState(watched_s=state.time_s) for name in self.sensors
        }
        state.devices = {name: state.devices.get(name) or DeviceState() for name in self.file.devices}
        state.pumps = {name: state.pumps.get(name) or Totaliser() for name in self.file.pumps}
        state.volume.bottles = {
            name: state.volume.bottles.get(name, new) for name, new in start.bottles.items()
        }
        state.volume.sensor = start.sensor and (state.volume.sensor or start.sensor)
        for name, bottle in state.volume.bottles.items():
            bottle.scale = start.bottles[name].scale and (bottle.scale or start.bottles[name].scale)
        state.loops = {n: state.loops.get(n) or LoopState(loop.set_point) for n, loop in self.loops.items()}
        state.outputs = {
            name: state.outputs.get(name)
            or OutputState(None if (value := each.section.value) is None else each.value(value))
            for name, each in self.outputs.items()
        }
        state.actions = state.actions or [ActionState() for _ in self.file.actions]
        state.limits = {key: beyond for key, beyond in state.limits.items() if key in self.limits}
        return state
