"""The whole plant: time passing for the vessel and its instruments together. No I/O."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from plant_emulator.twin import Twin
from plant_emulator.vessel import Vessel
from plant_emulator.world import Fault, World

SNAPSHOT_VERSION = 1
_EVENTS = ("reboot", "replace", "stall", "stop-key", "bottle-dry", "refill", "withdraw", "mend")


class Plant:
    """`changes_s` are the times at which the culture's equations change of their own accord."""

    def __init__(
        self, world: World, vessel: Vessel, twins: Mapping[str, Twin], changes_s: Sequence[float] = ()
    ) -> None:
        self.world, self.vessel, self.twins = world, vessel, twins
        self._changes_s = changes_s
        self._motors = [(twin, name, motor) for twin in twins.values() for name, motor in twin.motors.items()]

    def advance(self, time_s: float) -> None:
        """Go forward to a time, in pieces over which every flow is constant."""
        world = self.world
        self._happen()
        while world.now_s < time_s:
            flows = self.vessel.flows()
            until_s = min(time_s, self._next_event_s(), world.now_s + self.vessel.steady_for_s(flows))
            until_s = max(until_s, math.nextafter(world.now_s, math.inf))
            self.vessel.advance(flows, until_s - world.now_s)
            for _, _, motor in self._motors:
                motor.turn(until_s - world.now_s)
            world.now_s = until_s
            self._happen()

    def inject(self, fault: Fault) -> None:
        self.world.faults.append(fault)
        self._happen()

    def _next_event_s(self) -> float:
        times = [
            self.world.next_change_s(),
            *self._changes_s,
            *(twin.wakes_s() for twin in self.twins.values()),
            *(motor.ends_s for _, _, motor in self._motors if motor.ends_s is not None),
        ]
        return min(time for time in (*times, math.inf) if time > self.world.now_s)

    def _happen(self) -> None:
        """Let all that is due now take place."""
        for twin, name, motor in self._motors:
            if motor.ends_s is not None and motor.ends_s <= self.world.now_s:
                motor.stop()
                twin.halted(name, "finished")
        for twin in self.twins.values():
            twin.step()
        for fault in self.world.in_force():
            if fault.kind in _EVENTS:
                fault.count = 0
                self._befall(fault)
        self.world.forget_the_past()

    def _befall(self, event: Fault) -> None:
        match event.kind:
            case "reboot" | "replace":
                self.twins[event.target].memory["serial_number"] += event.kind == "replace"
                self.twins[event.target].reboot()
            case "stall" | "stop-key":
                for twin, name, motor in self._motors:
                    if motor is self.vessel.tubes[event.target].motor:
                        motor.stop()
                        twin.halted(name, event.kind)
            case "bottle-dry":
                self.vessel.tubes[event.target].bottle_ml = 0.0
            case "refill":
                tube = self.vessel.tubes[event.target]
                tube.bottle_ml = event.details.get("volume_ml") or tube.fresh_ml
            case "withdraw":
                self.vessel.volume_ml = max(self.vessel.volume_ml - event.details["volume_ml"], 1.0)
            case "mend":
                for fault in self.world.in_force():
                    if fault.target == event.target:
                        fault.count = 0

    def snapshot(self) -> dict[str, Any]:
        """Everything but the log of doses, as data that JSON can hold."""
        return {
            "version": SNAPSHOT_VERSION,
            "time_s": self.world.now_s,
            "faults": [asdict(fault) for fault in self.world.faults],
            "vessel": self.vessel.snapshot(),
            "twins": {name: twin.snapshot() for name, twin in self.twins.items()},
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        """Raises ValueError for a snapshot from a later version."""
        if data["version"] > SNAPSHOT_VERSION:
            raise ValueError(f"it has version {data['version']}, and this emulator reads {SNAPSHOT_VERSION}")
        self.world.now_s = data["time_s"]
        self.world.faults = [Fault(**copy.deepcopy(fault)) for fault in data["faults"]]
        self.vessel.restore(data["vessel"])
        for name in self.twins.keys() & data["twins"].keys():
            self.twins[name].restore(data["twins"][name])
