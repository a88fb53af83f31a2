"""Means and slopes of readings that follow one another, with errors that allow for that.

Successive readings share their errors, so n of them are worth fewer than n. The variance of a mean is the
spectrum of the errors at frequency zero over n, and that is estimated by the mean square of the q slowest
cosine components, with q degrees of freedom (the equal-weighted cosine estimator). q is a fifth of the number
of independent readings, which comes from summing the autocorrelations for as long as they are positive.
For a few independent results q = n - 1, which is the ordinary standard error.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from hil.tables.numbers import Floats

_MOST_BLOCKS = 256
_FEW = 8
_LEAST_COSINES, _MOST_COSINES = 3, 24


@dataclass(frozen=True)
class Value:
    """A number, its standard error, and the degrees of freedom of that error."""

    mean: float
    se: float = 0.0
    dof: float = math.inf

    def margin(self, confidence: float = 0.95) -> float:
        return float(stdtrit(min(self.dof, 1e6), (1 + confidence) / 2)) * self.se

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean - self.margin(), self.mean + self.margin()


def mean_of(values: Floats) -> Value:
    """The error of a single value is unknown, and so NaN."""
    if len(values) < 2:
        return Value(float(values[0]), math.nan)
    mean = float(values.mean())
    variance, dof = _long_run_variance(values - mean, 1)
    return Value(mean, math.sqrt(variance / len(values)), dof)


def slope_of(times: Floats, values: Floats, weights: Floats | None = None) -> Value:
    """Of the least-squares line through three points or more."""
    weights = np.ones(len(times)) if weights is None else weights
    spread, deviation = (each - np.average(each, weights=weights) for each in (times, values))
    if not (np.ptp(times) and (size := float(weights @ spread**2))):
        return Value(0.0, math.inf)
    slope = float(weights @ (spread * deviation)) / size
    variance, dof = _long_run_variance((deviation - slope * spread) * np.sqrt(weights), 2)
    return Value(slope, math.sqrt(variance / size), dof)


def _long_run_variance(residuals: Floats, fitted: int) -> tuple[float, float]:
    """`fitted` is how many of the slowest components the fit has used up."""
    count = len(residuals)
    size = -(-count // _MOST_BLOCKS)
    blocks = residuals[count % size :].reshape(-1, size).sum(axis=1) / math.sqrt(size)
    independent = len(blocks) / _correlation_length(blocks)
    plain = float(residuals @ residuals) / (count - fitted)
    if count <= _FEW or (count <= _MOST_COSINES and independent == count):
        return plain, count - fitted
    cosines = int(np.clip(independent / 5, _LEAST_COSINES, _MOST_COSINES))
    slow = float(np.mean(dct(blocks, norm="ortho")[fitted : fitted + cosines] ** 2))
    # Few cosines may be small by luck. Only errors that undo one another, as a pump's rounding does, are so.
    cancelling = residuals[1:] @ residuals[:-1] < -3 * plain * math.sqrt(count)
    return slow if cancelling else max(slow, plain), cosines


def _correlation_length(series: Floats) -> float:
    """How many readings are worth one independent reading."""
    covariances = np.correlate(series, series, "full")[len(series) - 1 :]
    if covariances[0] <= 0 or covariances[1] < covariances[0] / math.sqrt(len(series)):
        return 1.0
    return float(1 + 2 * covariances[1 : np.argmax(np.append(covariances, 0) <= 0)].sum() / covariances[0])


def combined(mean: float, parts: Mapping[str, Value]) -> Value:
    """A sum of independent errors. The degrees of freedom are Welch and Satterthwaite's."""
    variance = sum(part.se**2 for part in parts.values())
    doubt = sum(part.se**4 / part.dof for part in parts.values())
    return Value(mean, math.sqrt(variance), variance**2 / doubt if doubt > 0 else math.inf)


def derived(function: Callable[[Mapping[str, float]], float], values: Mapping[str, Value]) -> Value | None:
    """A function of independent values, with their errors to first order. None where it is not defined."""
    means = {name: float(value.mean) for name, value in values.items()}
    try:
        centre = function(means)
        moved = {
            name: function(means | {name: float(v.mean + 1e-3 * v.se)}) for name, v in values.items() if v.se
        }
    except ZeroDivisionError:
        return None
    return combined(centre, {n: Value(0.0, (moved[n] - centre) * 1e3, values[n].dof) for n in moved})
