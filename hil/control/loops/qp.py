"""The quadratic program of one pass of model-predictive control, and its direct form for OSQP.

The rates u, as shares of the greatest, and the slacks s solve

    minimise    |A u + e|^2 + calm^2 |du|^2 + STIFFNESS |s|^2
    subject to  least <= u <= 1,    |du| <= change,    C u + c <= s,

where du are the moves, the first from the rate in force. A u + e is the predicted error and C u + c the
predicted excess over each limit. The slacks keep it feasible when the culture is already past a limit.
"""

from dataclasses import dataclass

import numpy as np
import osqp
from scipy import sparse

from observers.arrays import Array

STIFFNESS = 1e3
_MOST_ITERATIONS = 20_000


@dataclass(frozen=True)
class Program:
    A: Array
    e: Array
    C: Array
    c: Array
    calm: float
    now: float
    least: float
    change: float

    def cost(self, u: Array) -> float:
        excess = np.maximum(self.C @ u + self.c, 0)
        error, moves = self.A @ u + self.e, self.calm * np.diff(u, prepend=self.now)
        return float(error @ error + moves @ moves + STIFFNESS * excess @ excess)

    def solve(self) -> Array:
        """Raises ArithmeticError if OSQP does not converge."""
        n, m = self.A.shape[1], len(self.c)
        if not all(np.isfinite(part).all() for part in (self.A, self.e, self.C, self.c)):
            raise ArithmeticError("the prediction is not finite")
        differences, first = np.eye(n) - np.eye(n, k=-1), self.now * np.eye(n)[0]
        hessian = np.eye(n + m)  # the slacks are scaled by the root of their weight
        hessian[:n, :n] = self.A.T @ self.A + self.calm**2 * differences.T @ differences
        gradient = np.concatenate([self.A.T @ self.e - self.calm**2 * first, np.zeros(m)])
        rows = np.zeros((2 * n + m, n + m))
        rows[:, :n] = np.vstack([np.eye(n), differences, STIFFNESS**0.5 * self.C])
        rows[2 * n :, n:] = -np.eye(m)
        problem = osqp.OSQP()
        problem.setup(
            sparse.csc_matrix(np.triu(hessian)),
            gradient,
            sparse.csc_matrix(rows),
            np.concatenate([np.full(n, self.least), first - self.change, np.full(m, -np.inf)]),
            np.concatenate([np.ones(n), first + self.change, -(STIFFNESS**0.5) * self.c]),
            adaptive_rho_interval=50,  # by default it goes by the clock, and a seed would not repeat
            eps_abs=1e-6,
            eps_rel=1e-6,
            max_iter=_MOST_ITERATIONS,
            verbose=False,
        )
        result = problem.solve(raise_error=False)
        if result.info.status_val not in (
            osqp.SolverStatus.OSQP_SOLVED,
            osqp.SolverStatus.OSQP_SOLVED_INACCURATE,
        ):
            raise ArithmeticError(f"OSQP reports: {result.info.status}")
        return np.array(result.x[:n])
