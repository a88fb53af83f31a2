"""The quadratic programs of the horizon observers, in the form that OSQP solves every sample.

Both have a prior term |w|^2, a data term in A w - e, and limits lower <= C w <= upper. With

    I + A'A = R'R,    w0 = (R'R)^-1 A' e,    v = R (w - w0),

|w|^2 + |A w - e|^2 is |v|^2 plus a constant. So OSQP always sees an identity Hessian, which is what
makes a first-order method converge in few iterations. `qp_statements` has the same problems in cvxpy.
"""

from typing import Any

import numpy as np
import scipy  # its parts load when they are first used

from observers.arrays import Array
from observers.errors import NumericalError
from observers.numerics.limits import Limits, corners

MAX_BOX_DIMENSION = 14
_CORNERS_AT_ONCE = 16
_MAX_ITERATIONS = 4000
_RHO = 3.0
_FAR = 1e20


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L' = matrix."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        raise NumericalError("a covariance is no longer positive definite")
    return np.ascontiguousarray(factor)


def whiten(A: Array, e: Array) -> tuple[Array, Array]:
    """The w0 that minimises |w|^2 + |A w - e|^2, and T = R^-1. The covariance of w0 is T T'."""
    hessian = A.T @ A
    hessian.flat[:: len(hessian) + 1] += 1
    T = scipy.linalg.lapack.dtrtri(cholesky(hessian).T)[0]
    return T @ (e @ A @ T), T


class Solver:
    """Keeps a standing OSQP problem of each size. No result depends on those before it."""

    def __init__(self) -> None:
        self._standing: dict[tuple[int, int, int], Any] = {}

    def least_squares(self, A: Array, e: Array, limits: Limits) -> tuple[Array, Array]:
        """Minimise |w|^2 + |A w - e|^2 within the limits. Also gives the T of `whiten`."""
        w0, T = whiten(A, e)
        centre = limits.C @ w0
        if ((limits.lower <= centre) & (centre <= limits.upper)).all():
            return w0, T
        return w0 + T @ self.nearest(Limits(limits.C @ T, limits.lower - centre, limits.upper - centre)), T

    def nearest(self, limits: Limits) -> Array:
        """Minimise |v|^2 within the limits."""
        C, lower, upper = _with_unit_rows(limits)
        shortfall = np.clip(0.0, lower, upper)
        worst = np.abs(shortfall).argmax()
        # One limit is usually all that binds, and then the nearest point on it is the answer.
        reached, distance = C @ C[worst] * shortfall[worst], abs(shortfall[worst])
        if ((lower - 1e-12 * distance <= reached) & (reached <= upper + 1e-12 * distance)).all():
            return np.asarray(C[worst] * shortfall[worst])
        v = self._solve(C.shape[1], C, lower / distance, upper / distance)
        if v is None:
            return np.asarray(_statements().least_squares(np.zeros((1, C.shape[1])), np.zeros(1), limits))
        return np.asarray(v * distance)

    def worst_corner(self, A: Array, e: Array, H: Array, limits: Limits) -> Array:
        """Minimise the largest |w|^2 + |A w - e + H c|^2 over the corners c, within the limits.

        In v that is |v|^2 + t, with t >= g_c' v + h_c for every corner. Corners join as they are needed.
        """
        w0, T = whiten(A, e)
        centre = limits.C @ w0
        shifted = _with_unit_rows(Limits(limits.C @ T, limits.lower - centre, limits.upper - centre))
        c = corners(H.shape[1])
        g = 2 * c @ (H.T @ A @ T)
        h = 2 * c @ (H.T @ (A @ w0 - e)) + ((c @ (H.T @ H)) * c).sum(axis=1)
        if np.abs(g).max() < 1e-5:  # no corner pulls on w
            return self.least_squares(A, e, limits)[0]
        size = max(np.abs(g).max(), shifted.lower.max(), -shifted.upper.min())
        g, h = g / size, (h - h.max()) / size**2
        scaled = Limits(shifted.C, shifted.lower / size, shifted.upper / size)
        working = np.argsort(-h, kind="stable")[:_CORNERS_AT_ONCE]
        while (v := self._epigraph(g[working], h[working], scaled)) is not None:
            costs = g @ v + h
            if costs.max() <= costs[working].max() + 1e-9:
                return np.asarray(w0 + T @ v * size)
            costs[working] = -np.inf
            working = np.concatenate([working, np.argsort(-costs, kind="stable")[:_CORNERS_AT_ONCE]])
        return np.asarray(_statements().worst_corner(A, e, H, limits))

    def _epigraph(self, g: Array, h: Array, limits: Limits) -> Array | None:
        count, n = g.shape
        rows = np.zeros((count + len(limits.C), n + 1))
        rows[:count, :n], rows[:count, n], rows[count:, :n] = -g, 1, limits.C
        upper = np.concatenate([np.full(count, np.inf), limits.upper])
        return self._solve(n, rows, np.concatenate([h, limits.lower]), upper)

    def _solve(self, n: int, rows: Array, lower: Array, upper: Array) -> Array | None:
        """Minimise the squares of the first n variables plus the others, or give None."""
        if not np.isfinite(rows.sum()) or not (lower <= upper).all():
            raise NumericalError("the estimation problem has no finite solution")
        key = (n, rows.shape[0], rows.shape[1])
        if key not in self._standing:
            self._standing[key] = _set_up(*key)
        problem = self._standing[key]
        problem.update(Ax=rows.ravel(order="F"), l=lower.clip(-_FAR, _FAR), u=upper.clip(-_FAR, _FAR))
        result = problem.solve(raise_error=False)
        if result.info.rho_updates:
            problem.update_settings(rho=_RHO)
        # Corners that nearly coincide make the last digits come slowly, and those do not matter.
        close = max(result.info.prim_res, result.info.dual_res) < 1e-4
        solved = result.info.status == "solved"
        return np.array(result.x[:n]) if solved or (close and result.info.iter == _MAX_ITERATIONS) else None


def _with_unit_rows(limits: Limits) -> Limits:
    lengths = np.sqrt((limits.C * limits.C).sum(axis=1))
    return Limits(limits.C / lengths[:, None], limits.lower / lengths, limits.upper / lengths)


def _set_up(squared: int, constraints: int, variables: int) -> Any:
    import osqp  # here, so that a process which only checks settings need not load it

    is_squared = np.arange(variables) < squared
    problem = osqp.OSQP()
    # Warm starts, rescaling and adapting rho by the clock would each make a restored observer differ.
    problem.setup(
        scipy.sparse.csc_matrix(np.diag(2.0 * is_squared)),
        1.0 - is_squared,
        scipy.sparse.csc_matrix(np.ones((constraints, variables))),
        -np.ones(constraints),
        np.ones(constraints),
        warm_starting=False,
        scaling=0,
        rho=_RHO,
        adaptive_rho_interval=50,
        eps_abs=1e-7,
        eps_rel=1e-7,
        check_termination=10,
        max_iter=_MAX_ITERATIONS,
        verbose=False,
    )
    return problem


def _statements() -> Any:
    """Imported only when OSQP gives up, as cvxpy takes a second to load."""
    from observers.numerics import qp_statements

    return qp_statements
