"""The whole plant: time passing for the vessels and their instruments together. No I/O."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from plant_emulator.motor import Motor
from plant_emulator.twin import Twin
from plant_emulator.vessel import Vessel
from plant_emulator.world import Fault, World

SNAPSHOT_VERSION = 1
_EVENTS = ("reboot", "replace", "stall", "stop-key", "bottle-dry", "refill", "withdraw", "mend")


class Plant:
    """Between two changes, a step of time only adds to volumes, and so costs little."""

    def __init__(self, world: World, vessels: Sequence[Vessel], twins: Mapping[str, Twin]) -> None:
        self.world, self.vessels, self.twins = world, vessels, twins
        self._changes_s = {time for v in vessels if v.culture for time in v.culture.changes_s}
        self._drives = {motor: (twin, name) for twin in twins.values() for name, motor in twin.motors.items()}
        self._tubes = {v.prefix + name: tube for v in vessels for name, tube in v.tubes.items()}
        self._watchful = [twin for twin in twins.values() if type(twin).step is not Twin.step]
        self._surroundings = [vessel.surroundings for vessel in vessels if vessel.surroundings]
        self._turning: list[Motor] = []
        self._flowing: list[Vessel] = []
        self._unpowered: set[str] = set()
        self._steady_until_s = -math.inf  # until when every flow is constant
        self._calm_until_s = -math.inf  # and every fault and scheduled input

    @property
    def vessel(self) -> Vessel:
        """The only one."""
        (vessel,) = self.vessels
        return vessel

    def advance(self, time_s: float) -> None:
        """Go forward to a time, in pieces over which every flow is constant."""
        world = self.world
        for surroundings in self._surroundings:
            world.has_changed |= surroundings.has_changed()
        if world.has_changed:
            self._happen()
        while (now_s := world.now_s) < time_s:
            until_s = time_s if time_s < self._steady_until_s else self._steady_until_s
            for twin in self._watchful:
                if (wakes_s := twin.wakes_s()) < until_s and wakes_s > now_s:
                    until_s, world.has_changed = wakes_s, True
            if until_s <= now_s:
                until_s = math.nextafter(now_s, math.inf)
            for vessel in self._flowing:
                vessel.flow(until_s - now_s)
            for motor in self._turning:
                motor.turn(until_s - now_s)
            world.now_s = until_s
            if until_s < self._steady_until_s:
                for twin in self._watchful:
                    twin.step()
            if until_s >= self._steady_until_s or world.has_changed:
                self._happen()

    def inject(self, fault: Fault) -> None:
        self.world.set_faults([*self.world.faults, fault])
        self._calm_until_s = -math.inf
        self._happen()

    def _happen(self) -> None:
        """Let all that is due now take place, and see how long the flows will then last."""
        world = self.world
        for motor, (twin, name) in self._drives.items():
            if motor.ends_s is not None and motor.ends_s <= world.now_s:
                motor.stop()
                twin.halted(name, "finished")
        for twin in self._watchful:
            twin.step()
        if anew := world.now_s >= self._calm_until_s:
            self._follow_faults()
        for fault in world.in_force():
            if fault.kind == "jammed" and (tube := self._tubes.get(fault.target)) and tube.motor.running:
                self._halt(tube.motor, "stall")
        self._turning = [motor for motor in self._drives if motor.running]
        ends_s = [motor.ends_s for motor in self._turning if motor.ends_s is not None]
        plans_s = [vessel.plan(anew=anew) for vessel in self.vessels]
        self._flowing = [vessel for vessel in self.vessels if not vessel.is_still]
        self._steady_until_s = min(self._calm_until_s, *plans_s, *ends_s)
        world.has_changed = False

    def _follow_faults(self) -> None:
        world = self.world
        for fault in world.in_force():
            if fault.kind in _EVENTS:
                fault.count = 0
                self._befall(fault)
        world.set_faults(world.faults)
        unpowered = self._without_power()
        for name in sorted(unpowered ^ self._unpowered):
            self.twins[name].unasked.clear()
            self.twins[name].reboot()
        self._unpowered = unpowered
        changes_s = (time for time in self._changes_s if time > world.now_s)
        self._calm_until_s = min(world.next_change_s, min(changes_s, default=math.inf))

    def _without_power(self) -> set[str]:
        return {fault.target for fault in self.world.in_force() if fault.kind == "power-off"} & {*self.twins}

    def _befall(self, event: Fault) -> None:
        match event.kind:
            case "reboot" | "replace":
                self.twins[event.target].memory["serial_number"] += event.kind == "replace"
                self.twins[event.target].reboot()
            case "stall" | "stop-key":
                self._halt(self._tubes[event.target].motor, event.kind)
            case "bottle-dry":
                self._tubes[event.target].bottle_ml = 0.0
            case "refill":
                self._refill(event)
            case "withdraw":
                for vessel in self.vessels:
                    if event.target == f"{vessel.prefix}vessel":
                        vessel.withdraw(event.details["volume_ml"])
            case "mend":
                for fault in self.world.in_force():
                    if fault.target == event.target:
                        fault.count = 0

    def _refill(self, event: Fault) -> None:
        details, now_s = dict(event.details), self.world.now_s
        if takes_s := details.pop("takes_s", 0):
            lifted = Fault("lifted", event.target, now_s, now_s + takes_s)
            self.world.faults += [lifted, Fault("refill", event.target, now_s + takes_s, details=details)]
        else:
            tube = self._tubes[event.target]
            tube.bottle_ml = details.get("volume_ml") or tube.fresh_ml

    def _halt(self, motor: Motor, cause: str) -> None:
        twin, name = self._drives[motor]
        motor.stop()
        twin.halted(name, cause)

    def snapshot(self) -> dict[str, Any]:
        """Everything but the vessels and the log of doses, as data that JSON can hold."""
        # Plan afresh from here, as a restored plant will, so that the two agree to the last digit.
        self._calm_until_s, self.world.has_changed = -math.inf, True
        return {
            "version": SNAPSHOT_VERSION,
            "time_s": self.world.now_s,
            "faults": [asdict(fault) for fault in self.world.faults],
            "twins": {name: twin.snapshot() for name, twin in self.twins.items()},
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        """Restore the vessels next. Raises ValueError for a snapshot from a later version."""
        if data["version"] > SNAPSHOT_VERSION:
            raise ValueError(f"it has version {data['version']}, and this emulator reads {SNAPSHOT_VERSION}")
        self.world.now_s = data["time_s"]
        self.world.set_faults(Fault(**copy.deepcopy(fault)) for fault in data["faults"])
        for name in self.twins.keys() & data["twins"].keys():
            self.twins[name].restore(data["twins"][name])
        self._unpowered = self._without_power()
        self._calm_until_s, self.world.has_changed = -math.inf, True
