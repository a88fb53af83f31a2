"""Fitting a window: minimise |w|^2 + |e(z)|^2, where z = zb + L w stays within its bounds.

e is the residuals in standard deviations. Each step is a bounded QP in A = -(de/dz) L, halved until the
true cost falls.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy  # its parts load when they are first used

from observers.arrays import Array
from observers.errors import NumericalError
from observers.horizon.window import Data, Path, Window
from observers.numerics.flow import Flow
from observers.numerics.limits import Limits
from observers.numerics.qp import Solver, whiten

_HALVINGS = 6
# The cost counts squared standard deviations, and a step that promises less than this is not worth taking.
NEGLIGIBLE = 0.01

T = TypeVar("T")


class Fit:
    """One window, and a prior whose root L is lower triangular. A `full` window is about to move on."""

    def __init__(
        self, flow: Flow, solver: Solver, window: Window, zb: Array, L: Array, *, full: bool = False
    ) -> None:
        self._flow, self._solver, self._zb, self._L = flow, solver, zb, L
        self._follow = window.follow_to_move_on if full else window.follow
        self._data = Data(window.nodes)
        self._limits = Limits(L, flow.lower - zb, flow.upper - zb)

    def descend(self, path: Path, iterations: int) -> tuple[Path, Array]:
        """A better path than the one given, and a root of the covariance of its z."""
        w = scipy.linalg.lapack.dtrtrs(self._L, path.z - self._zb, lower=True)[0]
        for _ in range(iterations):
            e, A = self._data.residuals(path), self._data.sensitivities(path) @ self._L
            best, T = self._solver.least_squares(A, e + A @ w, self._limits)
            cost = squares(w) + squares(e)
            if cost - squares(best) - squares(e - A @ (best - w)) < NEGLIGIBLE:
                break
            if (found := halve_until_better(self._try, w, best, cost)) is None:
                break
            w, path = found
        return path, self._L @ T

    def unbounded(self, path: Path) -> list[float] | None:
        """Where one more step would take z if it had no bounds. None unless a parameter is at one."""
        flow, n = self._flow, self._flow.state_count
        if (np.abs(path.z[n:] - flow.middle[n:]) < 0.999 * flow.half_widths[n:]).all():
            return None
        C = self._data.sensitivities(path)
        w = whiten(C @ self._L, self._data.residuals(path) + C @ (path.z - self._zb))[0]
        return list((self._zb + self._L @ w).tolist())

    def _try(self, w: Array) -> tuple[float, Path]:
        path = self._follow(self._flow, self._flow.clip(self._zb + self._L @ w))
        return squares(w) + squares(self._data.residuals(path)), path


def halve_until_better(
    trial: Callable[[Array], tuple[float, T]], start: Array, goal: Array, cost: float
) -> tuple[Array, T] | None:
    """Go all, half, a quarter... of the way to `goal` until a trial costs less. Gives it and its result."""
    for halvings in range(_HALVINGS):
        point = start + (goal - start) / 2**halvings
        try:
            new_cost, result = trial(point)
        except NumericalError:
            continue
        if new_cost < cost:
            return point, result
    return None


def squares(vector: Array) -> float:
    """|vector|^2"""
    return float(vector.dot(vector))
