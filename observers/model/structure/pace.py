"""How fast a model moves, so that no default depends on the unit in which its time is written."""

import numpy as np

from observers.model.definition import Model
from observers.model.structure.probe import Probe


def pace(model: Model) -> float:
    """A rate: the greatest growth rate, or else how fast the states usually change, or else 1 /h."""
    probe = Probe(model)
    slopes = probe(probe.points)
    growth, change = [], []
    for name, x in probe.points.items():
        if name == model.clock or not np.isfinite(slopes[name]).all():
            continue
        change.append(float(np.median(np.abs(slopes[name] / x))))
        if not probe(probe.points | {name: 0.0})[name].any():  # only a population stays at zero
            growth.append(float((slopes[name] / x).max()))
    moving = [rate for rate in change if rate > 0]
    return max([0.0, *growth]) or min(moving, default=model.seconds_per_unit / 3600)
