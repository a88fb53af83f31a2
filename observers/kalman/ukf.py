"""`ukf`: the unscented Kalman filter, with scaled sigma points (kappa = 0, beta = 2).

For n unknowns, the points are z and z +- c L_i, with c = alpha sqrt(n). We take c = sqrt(3) at most, which
reaches just the ends of an interval. If Y_0 is the image of z, and D_i = Y_i - Y_0 those of the others,

    d = sum D_i / (2 c^2),    mean = Y_0 + d,    covariance = sum D_i D_i' / (2 c^2) + (beta - alpha^2) d d'.

This is the usual transform, regrouped so that no weight is negative. It is applied twice: to the model's
solution and, after adding process noise, to its outputs. The model sees each point clipped to the bounds,
but what it merely passes on keeps the point's own value, and so its variance.
"""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from observers.arrays import Array
from observers.interface import Noise
from observers.kalman.filter import Belief, Kalman, KalmanSettings
from observers.model.definition import Model
from observers.numerics.qp import cholesky
from observers.numerics.symbolic import Compiled
from observers.shell import Step
from observers.tracking.drift import with_drift

_BETA = 2


class Ukf(Kalman):
    """Needs no derivatives, and sees curvature that `ekf` misses."""

    needs_slopes = False

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: KalmanSettings) -> None:
        super().__init__(model, noise, settings)
        flow, count = self.flow, self.count
        self._c = math.sqrt(min(count, 3))
        P, z, duration = ca.SX.sym("P", count, count), ca.SX.sym("z", count), ca.SX.sym("duration")
        self._drift = Compiled([P, z, duration], [with_drift(flow, self.rates, P, z, duration)])
        points, u = ca.SX.sym("points", 2 * count + 1, count), ca.SX.sym("u", len(model.inputs))
        rows = [flow.symbolic_rows(point.T, u) for point in ca.vertsplit(points)]
        self._rows = Compiled([points, u], rows)

    def predict(self, belief: Belief, step: Step) -> Array:
        """One integration for each point."""
        flow, z, P = self.flow, belief.z, belief.P.reshape(self.count, self.count)
        if step.segments:
            points = self._points(z, P, 0.0)
            for point, inside in zip(points, flow.clip(points), strict=True):
                point[: flow.state_count] = flow.carry(inside, step.segments)
            z, P = self._moments(points)
        points = self._points(flow.clip(z), P, step.duration)
        Y = self._rows(flow.clip(points).ravel(), step.inputs).reshape(len(points), -1)
        Y[:, : self.count] = points
        return np.append(*self._moments(Y))

    def _points(self, z: Array, P: Array, duration: float) -> Array:
        spread = self._c * cholesky(self._drift(P.ravel(), z, duration).reshape(P.shape)).T
        return np.concatenate([z[None], z + spread, z - spread])

    def _moments(self, Y: Array) -> tuple[Array, Array]:
        D, c = Y[1:] - Y[0], self._c
        d = D.sum(axis=0) / (2 * c**2)
        return Y[0] + d, D.T @ D / (2 * c**2) + (_BETA - c**2 / self.count) * d[:, None] * d
