"""What the Kalman filters share: a Gaussian belief about the unknowns z, and its update.

A forecast gives the mean m and covariance C of z and the outputs together. Measurements are independent,
so they are used one at a time. For one of row r, with value y and standard deviation s:

    K = C[:, r] / (C[r, r] + s^2),    m <- m + K (y - m[r]),    C <- C - K C[r, :]

An uncertain parameter that is not estimated still belongs to z, but gets its mean and variance back
(Schmidt's filter). Its doubt thus reaches the standard deviations of the states. The outputs are those of z
before that, and their variance takes in how far they then lie from the linear update.

If z crosses a bound, it moves to the likeliest point within the bounds. Clipping would leave the variables
correlated with it wrong. The algebra is symbolic, because numpy's overhead would be most of its cost.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from observers.arrays import Array
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.flow import Flow, uncertain
from observers.numerics.limits import Limits
from observers.numerics.nodes import Measurement
from observers.numerics.qp import Solver, cholesky
from observers.numerics.symbolic import Compiled, symmetric
from observers.shell import Step
from observers.tracking.drift import Choice, DriftSettings, drift_rates, estimated
from observers.tracking.screening import Guess
from observers.tracking.tracker import Track, Tracker


class KalmanSettings(DriftSettings):
    """Settings of `ekf` and `ukf`."""

    estimate: Choice = "none"
    """The parameters and inputs to estimate with the state. "all" means all that have an interval."""


class Belief(NamedTuple):
    """The mean of the unknowns, their covariance flattened, and how far the bounds have held z back."""

    z: Array
    P: Array
    held: Array = np.zeros(1)


@dataclass(slots=True)
class _Work:
    moments: Array
    step: Step
    held: Array


class Kalman(Tracker[KalmanSettings, Belief, _Work]):
    """A Tracker, given a way to carry a Gaussian through the model."""

    Settings = KalmanSettings
    Memory = Track[Belief]
    needs_slopes: ClassVar[bool]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: KalmanSettings) -> None:
        flow = Flow(model, uncertain(model), sensitivities=self.needs_slopes, logarithms=True)
        super().__init__(model, noise, settings, flow, estimated(model, settings))
        self.rates = drift_rates(model, flow, settings)
        self.count = len(flow.unknowns)
        self._moving = [row for row, name in enumerate(flow.unknowns) if name in self.variables]
        self._update = self._compile_update()
        self._solver = Solver()

    @abstractmethod
    def predict(self, belief: Belief, step: Step) -> Array:
        """m and then C at the end of the step, flattened."""

    def begin(self, z: Array, P: Array) -> Belief:
        """Just z and P."""
        return Belief(z, P.ravel())

    def forecast(self, belief: Belief, step: Step) -> tuple[Guess, _Work]:
        """The prediction."""
        moments, rows = self.predict(belief, step), self.flow.row_count
        guess = Guess(moments[:rows].tolist(), moments[rows :: rows + 1].tolist())
        return guess, _Work(moments, step, belief.held)

    def covariance(self, work: _Work) -> Array:
        """The corner of C."""
        rows = self.flow.row_count
        return work.moments[rows:].reshape(rows, rows)[: self.count, : self.count]

    def correct(self, work: _Work, measurements: tuple[Measurement, ...]) -> tuple[Guess, Belief]:
        """The update."""
        rows, count = self.flow.row_count, self.count
        given = np.zeros(2 * rows)
        for row, value, sd in measurements:
            given[row], given[rows + row] = value, sd**-2
        result = self._update(work.moments, work.held, given, self.flow.inputs(work.step.inputs))
        end = 2 * rows + count
        numbers = result[:end].tolist()
        guess = Guess(numbers[:rows], numbers[rows : 2 * rows], numbers[2 * rows :])
        belief = Belief(result[:count], result[end + count : -1], result[end : end + count])
        if result.item(-1):
            z = self._within_bounds(belief)
            guess.values[:count], belief = z.tolist(), Belief(z, belief.P, result[2 * rows : end] - z)
        return guess, belief

    def _compile_update(self) -> Compiled:
        """Gives the rows, their variances, z without bounds, `held`, P, and whether z is still out of bounds.

        A weight is 1 / s^2, or 0.
        """
        flow, rows, count = self.flow, self.flow.row_count, self.count
        moments, held = ca.SX.sym("moments", rows * (1 + rows)), ca.SX.sym("held", count)
        given, u = ca.SX.sym("given", 2 * rows), ca.SX.sym("u", len(self.model.inputs))
        y, weights = ca.vertsplit(given, rows)
        m, C = m_before, C_before = moments[:rows], symmetric(ca.reshape(moments[rows:], rows, rows))
        for r in (flow.rows[name] for name in (*self.model.states, *self.model.outputs)):
            K = C[:, r] * (weights[r] / (weights[r] * C[r, r] + 1))
            m, C = m + K * (y[r] - m[r]), symmetric(C - K @ C[r, :])
        z, P = m[:count], C[:count, :count]
        # What the bounds held back earlier fades as a prior does.
        unbounded = z + held * ca.diag(P) / ca.fmax(ca.diag(C_before)[:count], 1e-200)
        if kept := [row for row in range(count) if row not in self._moving]:
            z[kept], P[kept, kept] = m_before[kept], C_before[kept, kept]
        inside, trespassing = self._onto_worst_bound(z, P)
        explaining = ca.fmin(ca.fmax(inside + m[:count] - z, flow.lower), flow.upper)
        outputs = flow.symbolic_rows(explaining, u)[count:, 0]
        variances = ca.diag(C) + ca.vertcat(ca.SX(count, 1), (outputs - m[count:, 0]) ** 2)
        shown = ca.vertcat(ca.if_else(trespassing, z, inside), outputs)
        results = [shown, variances, unbounded, unbounded - inside, P, trespassing]
        return Compiled([moments, held, given, u], results)

    def _onto_worst_bound(self, z: Any, P: Any) -> tuple[Any, Any]:
        """The likeliest point on the bound that z crosses furthest, and whether that crosses another."""
        lower, upper, variances = self.flow.lower, self.flow.upper, ca.fmax(ca.diag(P), 1e-200)
        way_back = ca.fmin(ca.fmax(z, lower), upper) - z
        distances = way_back**2 / variances
        shift = P @ ((distances == ca.mmax(distances)) * way_back / variances)
        z = z + shift * np.isin(range(self.count), self._moving).astype(float)
        inside = ca.fmin(ca.fmax(z, lower), upper)
        return inside, ca.mmax((z - inside) ** 2 / variances) > 1e-12

    def _within_bounds(self, belief: Belief) -> Array:
        moving, z = self._moving, belief.z.copy()
        P = belief.P.reshape(self.count, self.count)[moving][:, moving]
        L = cholesky(P + np.diag(1e-12 * self.initial_variances[moving]))
        limits = Limits(L, (self.flow.lower - z)[moving], (self.flow.upper - z)[moving])
        z[moving] += L @ self._solver.nearest(limits)
        return self.flow.clip(z)
