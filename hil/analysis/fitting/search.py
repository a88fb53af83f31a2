"""The fit itself: a search from several starts, and how sure its answer is.

It minimises the robust loss of all residuals plus a weak prior, under which a declared interval is a 95 %
interval with heavy tails. So the data overrule a wrong interval, and where they are silent it stands.
The intervals come from the curvature of that sum at its minimum.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.stats import qmc

from hil.analysis.fitting.residuals import Residuals, soften
from hil.analysis.fitting.unknowns import Unknown
from hil.analysis.recorded.recordings import Recording
from hil.errors import HilError
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from observers import Interval

Z_95 = 1.96
ROUNDS = 3  # of weighing the signals and fitting again
_RIVAL_LOSS = Z_95**2  # a minimum that is not this much worse than the best cannot be ruled out


@dataclass(frozen=True)
class Finding:
    """`unlearnt` is the share of the declared interval's width that the data leave."""

    unknown: Unknown
    value: float
    interval: Interval
    unlearnt: float


@dataclass(frozen=True)
class Remainder:
    """What is left unexplained of one series. `scatter` is in declared standard deviations."""

    run: int
    symbol: str
    lab: bool
    count: int
    rms: float
    scatter: float
    memory: float  # how many values in a row count as one

    @property
    def significant(self) -> bool:
        """Whether it is more, or more lasting, than chance would leave."""
        return self.scatter > 1 + 2 / np.sqrt(self.count) or self.memory > 2


@dataclass(frozen=True)
class Fit:
    findings: list[Finding]
    correlations: Floats
    remainders: list[Remainder]
    agreeing_starts: int
    rivals: int  # other minima that fit about as well; the intervals take them in


@dataclass(frozen=True)
class _Minimum:
    loss: float
    at: Floats
    covariance: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    def holds(self, other: "_Minimum") -> bool:
        return bool(np.all(np.abs(other.at - self.at) < self.sd))


@np.errstate(all="ignore")  # a wild trial overflows, and is then turned down
def fit(
    experiment: Experiment,
    recordings: Sequence[Recording],
    unknowns: list[Unknown],
    starts: int = 8,
    seed: int = 0,
    advance: Callable[[float], None] = lambda share: None,
) -> Fit:
    residuals = Residuals(experiment, recordings, unknowns)

    def descend_all(points: Sequence[Floats], evaluations: int, share: float) -> list[_Minimum]:
        minima = []
        for point in points:
            minima.append(_descend(residuals, unknowns, point, evaluations))
            advance(share / len(points))
        if not any(minima):
            raise HilError("the model cannot be integrated from any start; check its equations and intervals")
        return sorted(filter(None, minima), key=lambda minimum: minimum.loss)

    spread = 2 * qmc.LatinHypercube(len(unknowns), seed=seed).random(starts - 1) - 1
    rough = descend_all([np.zeros(len(unknowns)), *spread], 25, 0.65)
    best = rough[0]
    for _ in range(ROUNDS):
        residuals.reweigh(best.at)
        (best,) = descend_all([best.at], 40, 0.15 / ROUNDS)
    # The first descents weighed the signals otherwise, so they are ranked again under the final weights.
    distinct = [other for n, other in enumerate(rough) if not any(one.holds(other) for one in rough[:n])]
    minima = descend_all([best.at, *(other.at for other in distinct[1:])], 25, 0.2)
    best = minima[0]
    rivals = [other for other in minima if other.loss < best.loss + _RIVAL_LOSS and not best.holds(other)]
    return Fit(
        [_finding(unknown, index, best, rivals) for index, unknown in enumerate(unknowns)],
        best.covariance / np.outer(best.sd, best.sd),
        list(_remainders(residuals, best.at)),
        max(sum(map(rough[0].holds, rough)), sum(map(best.holds, minima))),
        len(rivals),
    )


def _remainders(residuals: Residuals, at: Floats) -> Iterator[Remainder]:
    for series, (predicted, _) in zip(residuals.series, residuals.predict(at), strict=True):
        rms = float(np.sqrt(np.mean((predicted - series.values) ** 2)))
        yield Remainder(
            series.run, series.symbol, series.lab, len(predicted), rms, series.scatter, series.memory
        )


def _descend(
    residuals: Residuals, unknowns: list[Unknown], start: Floats, evaluations: int
) -> _Minimum | None:
    @lru_cache(maxsize=1)
    def evaluate(key: bytes) -> tuple[Floats, Floats]:
        at = np.frombuffer(key)
        prior, slope = _prior(at, np.array([unknown.run is None for unknown in unknowns]))
        try:
            errors, jacobian = residuals(at)
        except ArithmeticError:  # the solver answers a step into NaN by trying a shorter one
            count = sum(len(series.rows) for series in residuals.series)
            errors, jacobian = np.full(count, np.nan), np.zeros((count, len(at)))
        return np.concatenate([errors, prior]), np.vstack([jacobian, np.diag(slope)])

    lower = [unknown.coordinate(unknown.limits.lower) for unknown in unknowns]
    upper = [unknown.coordinate(unknown.limits.upper) for unknown in unknowns]
    try:
        result = least_squares(
            lambda at: evaluate(at.tobytes())[0],
            start,
            lambda at: evaluate(at.tobytes())[1],
            (lower, upper),
            ftol=1e-5,
            max_nfev=evaluations,
        )
        return _Minimum(2 * result.cost, result.x, _covariance(result.jac))
    except (ValueError, np.linalg.LinAlgError):  # not finite at the start
        return None


def _prior(at: Floats, is_parameter: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The signed root of its loss, and the derivative.

    People know what they put in the vessel better than they know their strain. So a parameter gets the
    tails of a Cauchy distribution, and gives way before an initial value does.
    """
    squares = np.maximum(at**2, 1e-12)
    shrink = np.sqrt(np.log1p(squares) / squares)
    cauchy = Z_95 * at * shrink, Z_95 / ((1 + squares) * shrink)
    root, slope = soften(Z_95 * at)
    return np.where(is_parameter, cauchy[0], root), np.where(is_parameter, cauchy[1], Z_95 * slope)


def _covariance(jacobian: Floats) -> Floats:
    _, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
    covariance: Floats = (directions.T / sizes**2) @ directions
    return covariance


def _finding(unknown: Unknown, index: int, best: _Minimum, rivals: list[_Minimum]) -> Finding:
    ends = []
    for minimum in (best, *rivals):
        reach = np.sqrt(_RIVAL_LOSS - (minimum.loss - best.loss)) * minimum.sd[index]
        ends += [unknown.value(float(minimum.at[index] + sign * reach)) for sign in (-1, 1)]
    interval = Interval(min(ends), max(ends))
    return Finding(unknown, unknown.value(float(best.at[index])), interval, float(Z_95 * best.sd[index]))
