"""The faults that a rig can be given, and how long each lasts when nothing is said."""

from collections.abc import Mapping
from typing import Any

from hil.experiment.faults import FAULTS
from plant_emulator.world import Fault


def make_fault(
    name: str, target: str, start_s: float, duration_s: float | None, details: Mapping[str, Any]
) -> Fault:
    """A checked request as the plant takes it, with its defaults filled in."""
    kind = FAULTS[name]
    filled = {key: value for key, value in {**kind.details, **details}.items() if value is not None}
    count = filled.pop("count", None)
    if kind.lasts == "frames" and count is None and duration_s is None and "share" not in filled:
        count = 1
    end_s = None if duration_s is None or kind.lasts == "event" else start_s + duration_s
    return Fault(name, target, start_s, end_s, count, filled)
