"""The horizon observers' problems as cvxpy states them: the definition, and the resort when OSQP gives up."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from observers.arrays import Array
from observers.errors import NumericalError
from observers.numerics.limits import Limits, corners


def least_squares(A: Array, e: Array, limits: Limits) -> Array:
    """The Gauss-Newton step of `mhe` and `joint-mhe`."""
    w = cp.Variable(A.shape[1])
    return _minimise(cp.sum_squares(w) + cp.sum_squares(A @ w - e), w, limits)


def worst_corner(A: Array, e: Array, H: Array, limits: Limits) -> Array:
    """The box form of `robust-mhe`: min over w, max over |v_i| <= 1, of |w|^2 + |A w - e + H v|^2."""
    w = cp.Variable(A.shape[1])
    shifts = corners(H.shape[1]) @ H.T
    worst = cp.max(2 * shifts @ (A @ w - e) + (shifts**2).sum(axis=1))
    return _minimise(cp.sum_squares(w) + cp.sum_squares(A @ w - e) + worst, w, limits)


def _minimise(cost: Any, w: Any, limits: Limits) -> Array:
    C, lower, upper = limits
    constraints = [C[i] @ w >= lower[i] for i in np.flatnonzero(np.isfinite(lower))]
    constraints += [C[i] @ w <= upper[i] for i in np.flatnonzero(np.isfinite(upper))]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            problem.solve(solver=cp.CLARABEL)
    except (cp.SolverError, ValueError) as error:
        raise NumericalError("the estimation problem could not be solved") from error
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise NumericalError(f"the estimation problem is {problem.status}")
    return np.array(w.value, dtype=float)
