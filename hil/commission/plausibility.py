"""Whether a calibration makes sense. A slip of the decimal point would otherwise dose ten times too much."""

from itertools import pairwise
from statistics import median

import numpy as np

from hil.commission.fits import Fit, Points
from hil.experiment.calibration import Curve

_PUMP_SPREAD = 0.25
_PUMP_FACTORS = (0.25, 4.0)
_OFF_THE_CURVE = 0.05  # of the span of the points
_NO_SUCH_CURVE = 0.25
_BETTER_WITHOUT = 5


def doubt(fit: Fit) -> str:
    """Names the odd point, if there is one."""
    if fit.kind == "pump":
        return _doubt_pump(fit.points, fit.result["factor"])
    curve = fit.result["curve"]
    terms = len(curve["polynomial"]) if "polynomial" in curve else 2
    odd = "" if "table" in curve else _odd_point(fit.points, terms)
    return odd or _turning_back(fit.points, Curve(**curve))


def _spell(point: tuple[float, float]) -> str:
    return f"{point[0]:g}={point[1]:g}"


def _doubt_pump(points: Points, factor: float) -> str:
    ratios = [got / told for told, got in points]
    usual = median(ratios) if len(points) > 2 else min(ratios, key=lambda ratio: abs(ratio - 1))
    point, ratio = max(zip(points, ratios, strict=True), key=lambda each: abs(each[1] - usual))
    gives = f"the point {_spell(point)} gives {ratio:.3g} mL for each mL told"
    if abs(ratio - usual) > _PUMP_SPREAD * abs(usual):
        return f"{gives}, and the others about {usual:.3g}"
    if not _PUMP_FACTORS[0] <= factor <= _PUMP_FACTORS[1]:
        return f"{gives}, which no wear of tubing explains"
    return ""


def _odd_point(points: Points, terms: int) -> str:
    """One without which the others lie on a curve, and which lies far from that."""
    if len(points) <= terms:
        return ""
    readings, values = np.array(points).T

    def scatter(kept: list[int]) -> float:
        curve = np.polyfit(readings[kept] - readings.mean(), values[kept], terms - 1)
        errors = np.polyval(curve, readings[kept] - readings.mean()) - values[kept]
        return float(np.abs(errors).max() / (np.ptp(values[kept]) or np.inf))

    everyone = list(range(len(points)))
    if (whole := scatter(everyone)) <= _OFF_THE_CURVE:
        return ""
    others = {odd: [n for n in everyone if n != odd] for odd in everyone}
    judged = {odd: scatter(kept) for odd, kept in others.items() if len(set(readings[kept])) > terms}
    if judged and _BETTER_WITHOUT * min(judged.values()) < whole:
        oddest = points[min(judged, key=judged.__getitem__)]
        return f"the point {_spell(oddest)} lies far from the curve of the others"
    if whole > _NO_SUCH_CURVE:
        return (
            f"the points lie up to {whole:.0%} of their span from the curve, "
            f"so one is wrong or it is the wrong shape"
        )
    return ""


def _turning_back(points: Points, curve: Curve) -> str:
    ordered = sorted(points)
    rises = curve.apply(ordered[-1][0]) > curve.apply(ordered[0][0])
    for first, second in pairwise(ordered):
        steps = np.diff([curve.apply(float(reading)) for reading in np.linspace(first[0], second[0], 50)])
        if ((steps < 0) if rises else (steps > 0)).any():
            return f"the curve turns back between the points {_spell(first)} and {_spell(second)}"
    return ""
