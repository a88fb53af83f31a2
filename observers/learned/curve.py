"""A linear filter followed by a monotone curve, and the convex problem that fits both.

    r_hat = Gamma^-1(L' Z),      Gamma = B(eta) m,      eta = (r - r_min) / (r_max - r_min)

    minimise over L and m    the mean of (B(eta) m - Z L)^2, with both sides centred
    subject to               B'(eta) m >= eps on a grid,      cov(Gamma, eta) = var(eta)

The last constraint fixes Gamma's scale. It replaces equation 14 of Alamir (2013), which does not, and under
which the fit depends on the origin of r. With n_m = 1, Gamma is a line and this is plain least squares.
"""

from functools import cached_property

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from observers.arrays import Array
from observers.errors import NumericalError

MAX_SIZE = 12
MAX_BETA = 4.0
_LEAST_SLOPE = 0.1
_CHECKED = np.linspace(0, 1, 201)
_TABULATED = np.linspace(0, 1, 4001)


def basis(eta: Array, size: int, beta: float) -> tuple[Array, Array]:
    """The 2 n_m - 1 functions at each eta, and their slopes."""
    a, eta = np.expm1(-beta * np.arange(size)), eta[:, None]
    first, second = 1 + a[1:] * eta, 1 + a - a * eta
    values = np.hstack([(1 + a[1:]) * eta / first, eta / second])
    return values, np.hstack([(1 + a[1:]) / first**2, (1 + a) / second**2])


class Curve(BaseModel):
    """The map for one target. Z holds the newest sample's signals, then the one before, and so on."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    weights: list[float] = Field(min_length=1)  # L
    offset: float
    beta: float = Field(gt=0, le=MAX_BETA)
    shape: list[float] = Field(min_length=1, max_length=2 * MAX_SIZE - 1)  # m
    lowest: float
    highest: float
    error: float = Field(default=0.0, ge=0)  # RMS, on trajectories that the fit did not see

    @property
    def size(self) -> int:
        """n_m."""
        return (len(self.shape) + 1) // 2

    @cached_property
    def gamma(self) -> Array:
        """Gamma on an even grid from the lowest to the highest target."""
        table: Array = basis(_TABULATED, self.size, self.beta)[0] @ np.array(self.shape)
        return table

    @model_validator(mode="after")
    def _increases(self) -> "Curve":
        if len(self.shape) % 2 == 0 or self.lowest >= self.highest or not self.gamma[-1] > self.gamma[0]:
            raise ValueError("its curve does not increase")
        return self

    def __call__(self, Z: Array) -> tuple[Array, Array]:
        """The estimates for rows of Z, and how far each was clipped, as a share of the curve's range."""
        gamma, filtered = self.gamma, Z[..., : len(self.weights)] @ np.array(self.weights) + self.offset
        eta = np.interp(filtered, gamma, _TABULATED)
        beyond = np.maximum(np.maximum(gamma[0] - filtered, filtered - gamma[-1]), 0.0)
        return self.lowest + eta * (self.highest - self.lowest), beyond / (gamma[-1] - gamma[0])


def fit_curve(Z: Array, r: Array, size: int, beta: float) -> Curve:
    """Fit to rows of Z and their targets r, which must vary. Raises NumericalError if the solver fails."""
    lowest, highest = float(r.min()), float(r.max())
    eta = (r - lowest) / (highest - lowest)
    spread = Z.std(axis=0)
    scale = np.where(spread > 1e-12 * np.abs(Z).max(axis=0), spread, np.inf)  # a constant column drops out
    scaled = (Z - Z.mean(axis=0)) / scale
    B = basis(eta, size, beta)[0]
    centred = B - B.mean(axis=0)
    W = np.linalg.lstsq(scaled, centred, rcond=None)[0]
    slopes = basis(_CHECKED, size, beta)[1]
    m = _solve(centred, centred - scaled @ W, slopes, eta - eta.mean()) if size > 1 else np.ones(1)
    L = W @ m / scale
    offset = float(B.mean(axis=0) @ m - Z.mean(axis=0) @ L)
    return Curve(
        weights=L.tolist(), offset=offset, beta=beta, shape=m.tolist(), lowest=lowest, highest=highest
    )


def _solve(B: Array, residuals: Array, slopes: Array, eta: Array) -> Array:
    """The basis is nearly dependent, so the problem is stated in an orthonormal one: m = T c."""
    import cvxpy as cp  # slow to import, and a run has no use for it

    _, singular, directions = np.linalg.svd(B / np.sqrt(len(B)), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    T = directions[kept].T / singular[kept]
    cost = residuals @ T / np.sqrt(len(B))
    rises, covariance = slopes @ T, eta @ B @ T / len(B)
    lengths, length = np.linalg.norm(rises, axis=1), np.linalg.norm(covariance)
    c = cp.Variable(T.shape[1])
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(c, cp.psd_wrap(cost.T @ cost))),
        [
            rises / lengths[:, None] @ c >= _LEAST_SLOPE / lengths,
            covariance / length @ c == eta.var() / length,
        ],
    )
    # Solved by hand from here, as `Problem.solve` would turn a hard case into a warning.
    data, chain, inverse = problem.get_problem_data(cp.OSQP)
    options = {"eps_abs": 1e-8, "eps_rel": 1e-8, "polishing": True, "max_iter": 50_000}
    solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    # A nearly exact fit can stall just short of the tolerance. It will do if the curve increases.
    if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise NumericalError(f"the fit ended as {solution.status}")
    m: Array = T @ solution.primal_vars[c.id]
    if not (slopes @ m > 0).all():
        raise NumericalError("the fitted curve does not increase")
    return m
