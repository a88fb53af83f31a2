"""`ekf`: the extended Kalman filter, for a continuous model and sampled measurements.

The mean follows the model, and the covariance its linearisation. With Phi = dz(t + h)/dz(t) integrated
beside the state, and H the slopes of the rows at the predicted mean:

    P <- Phi P Phi' + N + Q,    C = H P H'

N is what the tangent J leaves out. Without it, a first guess on a flat stretch of a rate law blames the
parameters for its own error, and is sure of that. Each state is moved by d = +-sqrt(3) sd in turn:

    r = (I - h J)^-1 h (f(x + d) - f(x) - J d),    N = sum r r' / 6

An r is shortened so that it moves its own state by no more than d, or doubt would feed on itself.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import casadi as ca

from observers.arrays import Array
from observers.interface import Noise
from observers.kalman.filter import Belief, Kalman, KalmanSettings
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.symbolic import Compiled, symmetric
from observers.shell import Step
from observers.tracking.drift import with_drift


class Ekf(Kalman):
    """The fastest of the observers that integrate the model."""

    needs_slopes = True

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: KalmanSettings) -> None:
        super().__init__(model, noise, settings)
        n, count = self.flow.state_count, self.count
        carried, before = ca.SX.sym("carried", n * (1 + count)), ca.SX.sym("before", count)
        P, h, u = ca.SX.sym("P", count, count), ca.SX.sym("h"), ca.SX.sym("u", len(model.inputs))
        z = ca.vertcat(carried[:n], before[n:, 0])
        Phi = ca.vertcat(ca.reshape(carried[n:], n, count), ca.SX.eye(count)[n:, :])
        moved = Phi @ P @ Phi.T
        moved[:n, :n] += _beyond_tangent(self.flow, before, P, h, u)
        moved = symmetric(with_drift(self.flow, self.rates, moved, z, h))
        m = self.flow.symbolic_rows(z, u)
        H = ca.jacobian(m, z)
        self._moments = Compiled([carried, before, P, h, u], [m, symmetric(H @ moved @ H.T)])

    def predict(self, belief: Belief, step: Step) -> Array:
        """One integration."""
        carried = self.flow.carry(belief.z, step.segments)
        return self._moments(carried, belief.z, belief.P, step.duration, self.flow.inputs(step.inputs))


def _beyond_tangent(flow: Flow, z: Any, P: Any, h: Any, u: Any) -> Any:
    """N"""
    n, f = flow.state_count, flow.symbolic_slopes(z, u)
    J, N = ca.jacobian(f, z)[:, :n], ca.SX(n, n)
    relaxed = ca.solve(ca.SX.eye(n) - h * J, h * ca.SX.eye(n))
    for i, sign in product(range(n), (-1, 1)):
        point = ca.SX(z)
        point[i] = ca.fmin(ca.fmax(z[i] + sign * ca.sqrt(3 * ca.fabs(P[i, i])), flow.lower[i]), flow.upper[i])
        d = point[i] - z[i]
        r = relaxed @ (flow.symbolic_slopes(point, u) - f - J[:, i] * d)
        N += ca.fmin(d**2 / (r[i] ** 2 + 1e-200), 1) / 6 * r @ r.T
    # A law may have no value that far out, and then the tangent is all there is.
    return ca.if_else(ca.trace(N) < math.inf, N, 0)
