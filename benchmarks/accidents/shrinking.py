"""Takes out of a scenario whatever it breaks the same rule without."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from benchmarks.accidents.benches import Document
from benchmarks.accidents.scenarios import Scenario
from hil.errors import InputError
from hil.rehearsal.invariants import Violation

Place = tuple[str | int, ...]


def shrink(scenario: Scenario, found: Violation) -> tuple[Scenario, Violation]:
    def attempt(smaller: Scenario) -> bool:
        nonlocal scenario, found
        try:
            same = [each for each in smaller.violations() if each.rule == found.rule]
        except InputError:
            return False
        if same:
            scenario, found = smaller, same[0]
        return bool(same)

    cycle_s = float(scenario.file["timing"]["cycle"].split()[0])
    attempt(replace(scenario, until_s=min(scenario.until_s, (found.time_s // cycle_s + 2) * cycle_s)))
    if scenario.neighbour:
        attempt(replace(scenario, neighbour=None))
    for place in list(_places(scenario.file)):
        attempt(replace(scenario, file=_without(scenario.file, place)))
    return scenario, found


def _places(file: Document) -> Iterator[Place]:
    """A list is gone through from its end, so that what is taken out moves nothing that is still to come."""
    emulator = file["emulator"]
    for key in ("script", "faults"):
        yield from (("emulator", key, index) for index in reversed(range(len(emulator[key]))))
    for key in ("actions", "profile"):
        yield from ((key, index) for index in reversed(range(len(file[key]))))
    yield from (("emulator", key) for key in ("pumps", "noise", "evaporation") if emulator.get(key))
    yield from (("vessel", key) for key in ("sensor", "harvest", "on_limit") if key in file["vessel"])
    for table in ("loops", "outputs", "bottles", "sensors", "pumps", "safety"):
        yield from ((table, name) for name in file[table])


def _without(file: Document, place: Place) -> Document:
    """Devices and buses that nothing uses any more go too."""
    file = copy.deepcopy(file)
    table: Any = file
    for key in place[:-1]:
        table = table[key]
    del table[place[-1]]
    used = {
        each["source"].partition(".")[0]
        for key in ("sensors", "pumps", "outputs")
        for each in file[key].values()
    }
    file["devices"] = {name: device for name, device in file["devices"].items() if name in used}
    buses = {device["bus"] for device in file["devices"].values()}
    file["buses"] = {name: bus for name, bus in file["buses"].items() if name in buses}
    return file
