"""The one gate between what anyone asks for and what a pump is told. Pure: volumes in, volumes out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Ceiling:
    """The most that these pumps may move together in one cycle, and the reason."""

    pumps: tuple[str, ...]
    most_ml: float
    reason: str


def limit(wanted_ml: Mapping[str, float], ceilings: list[Ceiling]) -> tuple[dict[str, float], str]:
    """Scale all the volumes down alike, which keeps a mixture as it is. Also gives the reason, if any."""
    if not all(math.isfinite(ml) and ml >= 0 for ml in wanted_ml.values()):
        return dict.fromkeys(wanted_ml, 0.0), "the volume asked for is not a positive number"
    share, reason = 1.0, ""
    for ceiling in ceilings:
        total_ml = sum(wanted_ml.get(pump, 0.0) for pump in ceiling.pumps)
        if total_ml > 0 and (allowed := max(0.0, ceiling.most_ml) / total_ml) < share:
            share, reason = allowed, ceiling.reason
    return {pump: ml * share for pump, ml in wanted_ml.items()}, reason if share < 1 - _ROUNDING else ""
