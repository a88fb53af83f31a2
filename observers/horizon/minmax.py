"""`minmax-mhe`: the nonlinear min-max horizon of Goffaux and Vande Wouwer (2008, section 4).

With e_c the residuals, in standard deviations, of the model at corner c of the box of intervals:

    minimise over w, the maximum over c, of    |w|^2 + |e_c(w)|^2

Each step linearises every corner's residuals, and minimises the largest of the resulting quadratics.
Every corner must be integrated, so the cost doubles with each uncertain parameter. It is the reference
for `robust-mhe`, which linearises once.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from observers.arrays import Array
from observers.errors import ObserverError
from observers.horizon.gauss_newton import NEGLIGIBLE, halve_until_better, squares
from observers.horizon.receding import Horizon, HorizonSettings, Problem
from observers.horizon.window import Data, Path
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.flow import uncertain
from observers.numerics.limits import Limits, corners

MAX_UNCERTAIN = 8


class MinmaxMheSettings(HorizonSettings):
    """Settings of `minmax-mhe`."""

    iterations: int = Field(5, ge=1, le=100)
    """The most linearisations for one sample."""


class MinmaxMhe(Horizon[MinmaxMheSettings]):
    """A published baseline. It is slower than `robust-mhe` and often worse."""

    Settings = MinmaxMheSettings

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: MinmaxMheSettings) -> None:
        free = uncertain(model)
        if len(free) > MAX_UNCERTAIN:
            raise ObserverError(
                f"this method takes {MAX_UNCERTAIN} uncertain parameters and inputs, "
                f"and there are {len(free)}; fix some, or use robust-mhe"
            )
        super().__init__(model, noise, settings, free)
        self._corners = self.flow.middle[self.n :] + corners(len(free)) * self.flow.half_widths[self.n :]

    def solve(self, problem: Problem, limits: Limits) -> Path:
        """Descend from the prior."""
        trial = partial(self._worst, problem, Data(problem.window.nodes))
        w: Array = np.zeros(self.n)
        e, A = trial(w)[1]
        for _ in range(self.settings.iterations):
            cost = _cost(w, e)
            best = _minimise_largest(A, e + A @ w, w, limits.lower / problem.L, limits.upper / problem.L)
            if cost - _cost(best, e - A @ (best - w)) < NEGLIGIBLE:
                break
            if (found := halve_until_better(trial, w, best, cost)) is None:
                break
            w, (e, A) = found
        return self.follow(problem, w)

    def _worst(self, problem: Problem, data: Data, w: Array) -> tuple[float, tuple[Array, Array]]:
        """The cost at w, and e and A = -de/dw at each corner."""
        paths = [self.follow(problem, w, corner) for corner in self._corners]
        e = np.array([data.residuals(path) for path in paths])
        A = np.array([data.sensitivities(path)[:, : self.n] for path in paths]) * problem.L
        return _cost(w, e), (e, A)


def _cost(w: Array, e: Array) -> float:
    return squares(w) + float((e * e).sum(axis=1).max())


def _minimise_largest(A: Array, e: Array, start: Array, lower: Array, upper: Array) -> Array:
    """Minimise |w|^2 + t, with t >= |A_c w - e_c|^2 for each c. Their Hessians differ, so it is no QP."""
    size = 1 + _cost(start, e - A @ start)

    def slack(x: Array) -> Array:
        return np.asarray(x[-1] - ((A @ x[:-1] - e) ** 2).sum(axis=1) / size)

    def slack_slopes(x: Array) -> Array:
        return np.column_stack([-2 * np.einsum("cm,cmn->cn", A @ x[:-1] - e, A) / size, np.ones(len(A))])

    result = minimize(
        lambda x: (squares(x[:-1]) / size + x[-1], np.append(2 * x[:-1] / size, 1)),
        np.append(start, 1),
        jac=True,
        method="SLSQP",
        bounds=[*zip(lower, upper, strict=True), (0, np.inf)],
        constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
        options={"ftol": 1e-8},
    )
    return np.asarray(result.x[:-1])
