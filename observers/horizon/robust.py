"""`robust-mhe`: the linearised min-max horizon of Goffaux and Vande Wouwer (2008, section 5).

Linearise once, around xb and the mid-interval parameters. In standard deviations of the measurements, e is
the residual, A its sensitivity to w, and H that to each uncertain parameter or input times its half-width.

    minimise over w, the maximum over v, of    |w|^2 + |A w - e + H v|^2

Over the box |v_i| <= 1 the worst v is a corner, which makes this a QP. Over the ball |v|^2 <= n around
that box, it is the paper's theorem 2: for l > |H'H| and W = I + H (l I - H'H)^-1 H', it equals

    the minimum over l and w of    |w|^2 + l n + (A w - e)' W (A w - e).
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.errors import ObserverError
from observers.horizon.receding import Horizon, HorizonSettings, Problem
from observers.horizon.window import Data, Path
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.flow import uncertain
from observers.numerics.limits import Limits
from observers.numerics.qp import MAX_BOX_DIMENSION, Solver


class RobustMheSettings(HorizonSettings):
    """Settings of `robust-mhe`."""

    form: Literal["box", "ball"] = "box"
    """Guard against the box of the intervals, or the ball around it, which suits many parameters."""
    prior_weight: float = Field(4.0, gt=0)
    """Larger trusts the model more and the measurements less."""
    offset_gain: float = Field(0.03, ge=0, le=1)
    """How fast, per sample, a measured variable's lasting residual is added to it. The paper has 0."""


class RobustMhe(Horizon[RobustMheSettings]):
    """Guards against the worst parameters without estimating them."""

    Settings = RobustMheSettings

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: RobustMheSettings) -> None:
        free = uncertain(model)
        if settings.form == "box" and len(free) > MAX_BOX_DIMENSION:
            raise ObserverError(
                f"form: the box takes {MAX_BOX_DIMENSION} uncertain parameters and inputs, "
                f'and there are {len(free)}; set form = "ball"'
            )
        super().__init__(model, noise, settings, free)

    def solve(self, problem: Problem, limits: Limits) -> Path:
        """One linearisation and one convex problem."""
        data = Data(problem.window.nodes)
        e, G = data.residuals(problem.path), data.sensitivities(problem.path)
        A, H = G[:, : self.n] * problem.L, G[:, self.n :] * self.flow.half_widths[self.n :]
        if not H.any():
            w = self.solver.least_squares(A, e, limits)[0]
        elif self.settings.form == "box":
            w = self.solver.worst_corner(A, e, H, limits)
        else:
            w = worst_in_ball(self.solver, A, e, H, limits)
        return self.follow(problem, w)


def worst_in_ball(solver: Solver, A: Array, e: Array, H: Array, limits: Limits) -> Array:
    """The ball form. Its cost is convex in l, so a search in log(l - |H'H|) finds the minimum."""
    from scipy.optimize import minimize_scalar  # slow to import, and the box form has no use for it

    U, s, _ = np.linalg.svd(H, full_matrices=False)

    def solve(log_excess: float) -> tuple[float, Array]:
        excess = s[0] ** 2 * np.exp(log_excess)
        multiplier = s[0] ** 2 + excess
        stretch = U * (np.sqrt(multiplier / (s[0] ** 2 - s**2 + excess)) - 1)  # W^1/2 = I + stretch U'
        WA, We = A + stretch @ (U.T @ A), e + stretch @ (U.T @ e)
        w = solver.least_squares(WA, We, limits)[0]
        return float(w @ w + multiplier * H.shape[1] + np.sum((WA @ w - We) ** 2)), w

    best = minimize_scalar(lambda x: solve(x)[0], bounds=(-14, 20), method="bounded", options={"xatol": 1e-3})
    return solve(best.x)[1]
