"""Which wire each port leads to, as the faults in force have it."""

from collections.abc import Iterable

from plant_emulator.outlet import Condition
from plant_emulator.world import World


def cabling(world: World, wires: Iterable[str]) -> dict[str, tuple[Condition, str]]:
    """Each port's condition, and the wire that it leads to."""
    leads_to = {name: name for name in wires}
    conditions: dict[str, Condition] = {}
    for fault in world.in_force():
        if fault.kind == "swap":
            one, other = fault.target, fault.details["with"]
            leads_to[one], leads_to[other] = leads_to[other], leads_to[one]
        elif fault.kind == "unplug":
            conditions[fault.target] = "unplugged"
        elif fault.kind == "port-taken":
            conditions.setdefault(fault.target, "taken")
    return {name: (conditions.get(name, "plugged"), wire) for name, wire in leads_to.items()}
