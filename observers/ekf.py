"""`ekf`: the extended Kalman filter, for a continuous model and sampled measurements.

The mean follows the model, and the covariance its linearisation: with Phi = dz(t + h)/dz(t) integrated
beside the state, P <- Phi P Phi' + Q. The outputs are linearised at the predicted mean.
"""

from observers.arrays import Array
from observers.kalman import Belief, Kalman
from observers.shell import Step
from observers.tracker import Guess


class Ekf(Kalman):
    """The fastest of the model-based observers."""

    needs_slopes = True

    def predict(self, belief: Belief, step: Step) -> Belief:
        """One integration."""
        rows, G = self.flow.run(belief.z, (step,))
        Phi = G[0, : self.count]
        return Belief(rows[0, : self.count], Phi @ belief.P @ Phi.T)

    def observe(self, z: Array, L: Array, step: Step) -> Guess:
        """One Jacobian."""
        rows, H = self.flow.read(z, step.inputs)
        return Guess(rows, H @ L)
