"""FilterPy's Kalman filters, with scipy to integrate between samples.

They get exact Jacobians, evaluated by the same fast calls as ours. They are clipped to the bounds, and
begin again after a failure. `odeint` is scipy's older interface to LSODA, with less overhead per call.
"""

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.integrate import odeint, solve_ivp
from scipy.linalg import expm

from benchmarks.estimation.peers.contests import Knowledge
from observers import Estimate, Sample, Status
from observers.arrays import Array
from observers.numerics.symbolic import BoundCall

_NOISE = {"state_drift": [0.001, 0.004, 0.02, 0.1], "parameter_drift": [0.003, 0.013, 0.05]}
_TOLERANCE = 1e-4  # as ours


class _Filter:
    filter: Any

    def __init__(self, known: Knowledge, state_drift: float, parameter_drift: float, integrator: str) -> None:
        self.known, self._integrator = known, integrator
        self._state_drift = state_drift
        self._parameter_sd = parameter_drift * known.wander * known.half_widths[known.n :]
        self._u = np.zeros(len(known.model.inputs))
        self.z, self.u = ca.SX.sym("z", len(known.middle)), ca.SX.sym("u", len(self._u))
        inside = ca.fmax(self.z, known.lower)
        f, y = known.equations(self.z, self.u)
        self.f, self.J = (ca.substitute(g, self.z, inside) for g in (f, ca.jacobian(f, self.z)))
        self.measured = self.fast(self.z, ca.substitute(y, self.z, inside))
        self.measured_slopes = self.fast(self.z, ca.jacobian(y, self.z))
        self._started = False

    def fast(self, argument: Any, expression: Any) -> Callable[[Array], Array]:
        """A function of `argument` under the present inputs. A matrix comes out flat, by rows."""
        given, result = np.zeros(argument.numel()), np.zeros(expression.numel())
        function = ca.Function("f", [argument, self.u], [ca.densify(ca.vec(expression.T))], {"cse": True})
        call = BoundCall(function, (given, self._u), result)

        def evaluate(values: Array) -> Array:
            given[:] = values
            call.run()
            return result.copy()

        return evaluate

    def integrate(self, slope: Callable[[Array], Array], start: Array, atol: Array) -> Array:
        """Over one spacing."""
        span = (0, self.known.spacing)
        if self._integrator == "odeint":
            return odeint(lambda y, _: slope(y), start, span, rtol=_TOLERANCE, atol=atol, mxstep=5000)[-1]
        result = solve_ivp(lambda _, y: slope(y), span, start, "LSODA", rtol=_TOLERANCE, atol=atol)
        if not result.success:
            raise ArithmeticError(result.message)
        return result.y[:, -1]

    def update(self, sample: Sample) -> Estimate:
        """One predict and one update."""
        known, kalman, status = self.known, self.filter, Status.OK
        initial_P = np.diag(known.half_widths**2 / 3)
        if not self._started:
            kalman.x, kalman.P = known.middle.copy(), initial_P
        before = kalman.x.copy()
        try:
            with warnings.catch_warnings(action="error"):
                sd = np.append(
                    self._state_drift * (np.abs(before[: known.n]) + 1e-3 * known.typical), self._parameter_sd
                )
                kalman.Q = np.diag(sd**2 * known.spacing)
                self.predict(moving=self._started)
                self._u[:] = known.inputs(sample)
                self.correct(sample.measurements[known.sensor], known.sd(self.measured(kalman.x)[0]) ** 2)
                kalman.x = np.clip(np.asarray_chkfinite(kalman.x), known.lower, known.upper)
        except (ArithmeticError, ValueError, Warning):
            kalman.x, kalman.P, status = before, initial_P, Status.FAILED
        self._started = True
        return Estimate(sample.time, dict(zip(known.model.states, kalman.x.tolist(), strict=False)), status)

    def predict(self, moving: bool) -> None:
        raise NotImplementedError

    def correct(self, value: float, variance: float) -> None:
        raise NotImplementedError


class FilterPyEkf(_Filter):
    """The transition matrix comes from the variational equations, or from the exponential of one Jacobian."""

    GRID = {"estimate": [True, False], "transition": ["variational", "exponential"], **_NOISE}  # noqa: RUF012

    def __init__(
        self, known: Knowledge, transition: str, integrator: str = "solve_ivp", **noise: float
    ) -> None:
        super().__init__(known, integrator=integrator, **noise)
        n, count = known.n, len(known.middle)
        self.filter = ExtendedKalmanFilter(count, 1)
        self.filter.predict_x = lambda u=0: None  # scipy has moved the state already
        self._variational = transition == "variational"
        self._jacobian = self.fast(self.z, self.J)
        S = ca.SX.sym("S", n * count * self._variational)
        slopes = self.f
        if self._variational:
            whole = ca.vertcat(ca.reshape(S, count, n).T, ca.SX.eye(count)[n:, :])
            slopes = ca.vertcat(self.f, ca.vec((self.J @ whole).T))
        self._slopes = self.fast(ca.vertcat(self.z[:n], S, self.z[n:]), slopes)
        self._atol = np.append(1e-3 * _TOLERANCE * known.typical, np.full(S.numel(), 30 * _TOLERANCE))

    def predict(self, moving: bool) -> None:
        if not moving:
            return
        kalman, n = self.filter, self.known.n
        count, parameters = len(kalman.x), kalman.x[n:]
        start = np.append(kalman.x[:n], np.eye(n, count) if self._variational else ())
        end = self.integrate(lambda y: self._slopes(np.concatenate([y, parameters])), start, self._atol)
        kalman.x = np.append(end[:n], parameters)
        if self._variational:
            kalman.F[:n] = end[n:].reshape(n, count)
        else:
            J = np.zeros((count, count))
            J[:n] = self._jacobian(kalman.x).reshape(n, count)
            kalman.F = expm(J * self.known.spacing)
        kalman.predict()

    def correct(self, value: float, variance: float) -> None:
        self.filter.update(
            np.array([value]), lambda z: self.measured_slopes(z)[None], self.measured, variance
        )


class FilterPyUkf(_Filter):
    """With van der Merwe's scaled points."""

    GRID = {"estimate": [True, False], "alpha": [0.6, 0.1, 1.0], **_NOISE}  # noqa: RUF012

    def __init__(self, known: Knowledge, alpha: float, integrator: str = "solve_ivp", **noise: float) -> None:
        super().__init__(known, integrator=integrator, **noise)
        count = len(known.middle)
        self._slopes = self.fast(self.z, self.f)
        points = MerweScaledSigmaPoints(count, alpha=alpha, beta=2, kappa=0)
        self.filter = UnscentedKalmanFilter(count, 1, known.spacing, self.measured, self._move, points)

    def _move(self, z: Array, spacing: float) -> Array:
        if not spacing:
            return z
        known, n = self.known, self.known.n
        start, atol = np.maximum(z[:n], known.lower[:n]), 1e-3 * _TOLERANCE * known.typical
        return np.append(
            self.integrate(lambda x: self._slopes(np.concatenate([x, z[n:]])), start, atol), z[n:]
        )

    def predict(self, moving: bool) -> None:
        self.filter.predict(dt=self.known.spacing * moving)

    def correct(self, value: float, variance: float) -> None:
        self.filter.update(np.array([value]), variance)
