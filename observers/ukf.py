"""`ukf`: the unscented Kalman filter, with scaled sigma points (kappa = 0, beta = 2).

For n unknowns, the points are z and z +- c L_i, with c = alpha sqrt(n). We take c = sqrt(3) at most, which
reaches just the ends of an interval. If Y_0 is the image of z, and D_i = Y_i - Y_0 those of the others,

    d = sum D_i / (2 c^2),    mean = Y_0 + d,    covariance = sum D_i D_i' / (2 c^2) + (beta - alpha^2) d d'.

This is the usual transform, regrouped so that no weight is negative. The model sees each point clipped
to the bounds. A row that the model merely passes on keeps the point's own value, and so its variance.
"""

import math
from collections.abc import Callable

import numpy as np

from observers.arrays import Array
from observers.kalman import Belief, Kalman
from observers.qp import cholesky
from observers.shell import Step
from observers.tracker import Guess

_BETA = 2


class Ukf(Kalman):
    """Needs no derivatives, and sees curvature that `ekf` misses."""

    needs_slopes = False

    def predict(self, belief: Belief, step: Step) -> Belief:
        """One integration for each point."""
        if not step.segments:
            return belief
        L = cholesky(self.drift.add(belief.P, belief.z, 0.0))
        passed_on = slice(self.flow.state_count, self.count)
        mean, root = self._transform(lambda z: self.flow.run(z, (step,))[0][0], belief.z, L, passed_on)
        return Belief(self.flow.clip(mean[: self.count]), root[: self.count] @ root[: self.count].T)

    def observe(self, z: Array, L: Array, step: Step) -> Guess:
        """Fresh points, which include the process noise."""
        return self._transform(lambda point: self.flow.read(point, step.inputs)[0], z, L, slice(self.count))

    def _transform(self, function: Callable[[Array], Array], z: Array, L: Array, passed_on: slice) -> Guess:
        c = math.sqrt(min(self.count, 3))
        points = np.vstack([z, z + c * L.T, z - c * L.T])
        Y = np.array([function(point) for point in self.flow.clip(points)])
        Y[:, passed_on] = points[:, passed_on]
        D = Y[1:] - Y[0]
        d = D.sum(axis=0) / (2 * c**2)
        return Guess(
            Y[0] + d, np.column_stack([D.T / (math.sqrt(2) * c), math.sqrt(_BETA - c**2 / self.count) * d])
        )
