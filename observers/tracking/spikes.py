"""Telling a spike from a true step, one sensor at a time.

A reading is suspect when it is further from the prediction than `threshold` standard deviations. Suspects
are set aside. When more than `patience` come in a row and agree, the process itself has stepped.
A step too small to look suspect shows as a run of residuals of one sign.
"""

import math
from enum import Enum
from typing import NamedTuple

# Loggers write these for "no reading".
_PLACEHOLDERS = (-999.0, -9999.0)
# Zeros and suspects that disagree are likelier to be a faulty probe, so they get this much more patience.
_DOUBT = 4
_BIAS_WEIGHT = 0.25
_BIAS_SD = math.sqrt(_BIAS_WEIGHT / (2 - _BIAS_WEIGHT))


class Verdict(Enum):
    """What to make of a reading."""

    USE = "use"
    SET_ASIDE = "set aside"
    STEP = "step"


class Watch(NamedTuple):
    """The recent history of one sensor's residuals, in standard deviations."""

    last: float = 0.0
    bias: float = 0.0  # their running mean
    scatter: float = 1.0  # their running variance, which is over 1 if the noise was declared too low
    suspects: int = 0
    agreeing: int = 0
    last_suspect: float = 0.0

    def judge(
        self, value: float, predicted: float, sd: float, threshold: float, patience: int
    ) -> tuple["Watch", Verdict]:
        """Judge a reading. `sd` covers both its noise and the doubt in the prediction."""
        residual = (value - predicted) / sd
        limit = threshold * math.sqrt(self.scatter) if self.scatter > 1 else threshold
        if abs(residual) <= limit:
            return self._follow(residual, limit)
        if value in _PLACEHOLDERS:
            return self, Verdict.SET_ASIDE
        agrees = value != 0 and abs(residual - self.last_suspect) <= max(limit, abs(residual) / 2)
        suspects, agreeing = self.suspects + 1, self.agreeing + 1 if agrees else 1
        if agreeing > patience:
            return Watch(scatter=self.scatter), Verdict.STEP
        if suspects > _DOUBT * patience:
            return Watch(scatter=self.scatter * (2 if value else 1)), Verdict.STEP
        return self._replace(suspects=suspects, agreeing=agreeing, last_suspect=residual), Verdict.SET_ASIDE

    def _follow(self, residual: float, limit: float) -> tuple["Watch", Verdict]:
        # Successive differences measure the scatter without counting a bias as noise.
        scatter = self.scatter + 0.05 * ((residual - self.last) ** 2 / 2 - self.scatter)
        bias = self.bias + _BIAS_WEIGHT * (residual - self.bias)
        if abs(bias) > limit * _BIAS_SD:
            return Watch(scatter=scatter), Verdict.STEP
        return Watch(residual, bias, scatter), Verdict.USE
