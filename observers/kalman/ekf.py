"""`ekf`: the extended Kalman filter, for a continuous model and sampled measurements.

The mean follows the model, and the covariance its linearisation. With Phi = dz(t + h)/dz(t) integrated
beside the state, and H the slopes of the rows at the predicted mean:

    P <- Phi P Phi' + Q,    C = H P H'
"""

from collections.abc import Mapping

import casadi as ca

from observers.arrays import Array
from observers.interface import Noise
from observers.kalman.filter import Belief, Kalman, KalmanSettings
from observers.model.definition import Model
from observers.numerics.symbolic import Compiled
from observers.shell import Step
from observers.tracking.drift import with_drift


class Ekf(Kalman):
    """The fastest of the observers that integrate the model."""

    needs_slopes = True

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: KalmanSettings) -> None:
        super().__init__(model, noise, settings)
        n, count = self.flow.state_count, self.count
        carried, before = ca.SX.sym("carried", n * (1 + count)), ca.SX.sym("before", count)
        P, step = ca.SX.sym("P", count * count), ca.SX.sym("step", 1 + len(model.inputs))
        z = ca.vertcat(carried[:n], before[n:, 0])
        Phi = ca.vertcat(ca.reshape(carried[n:], n, count), ca.SX.eye(count)[n:, :])
        moved = with_drift(self.flow, self.rates, Phi @ ca.reshape(P, count, count) @ Phi.T, z, step[0])
        m = self.flow.symbolic_rows(z, step[1:, 0])
        H = ca.jacobian(m, z)
        self._moments = Compiled([carried, before, P, step], [m, H @ moved @ H.T])

    def predict(self, belief: Belief, step: Step) -> Array:
        """One integration."""
        carried = self.flow.carry(belief.z, step.segments)
        return self._moments(carried, belief.z, belief.P, (step.duration, *step.inputs))
