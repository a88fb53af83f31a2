"""`joint-mhe`: a moving horizon that estimates the parameters together with the state.

z is the state at the window's start and the uncertain parameters. Its prior has mean zb and covariance
P = L L'. With z = zb + L w, and e(z) the residuals in standard deviations, each sample solves

    minimise |w|^2 + |e(z)|^2    with z within the states' bounds and the parameters' intervals

by Gauss-Newton steps, each a bounded QP in A = -(de/dz) L. The estimate is z run forward to now, and its
covariance is L (I + A'A)^-1 L' carried along the same path.

A sample that leaves the window is folded into the prior by a Kalman update. The prior then moves on to
the next sample, linearised along the best path, and gains process noise. Within the window the model is
taken as exact.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
from pydantic import Field

from observers.arrays import Array
from observers.horizon.gauss_newton import Fit
from observers.horizon.window import Data, Path, Window
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.nodes import Measurement
from observers.numerics.qp import Solver, cholesky, whiten
from observers.numerics.symbolic import Compiled
from observers.shell import Step
from observers.tracking.drift import DriftSettings, drift_rates, estimated, exact_for, with_drift
from observers.tracking.screening import Guess
from observers.tracking.tracker import Track, Tracker


class JointMheSettings(DriftSettings):
    """Settings of `joint-mhe`."""

    horizon: int = Field(16, ge=1, le=1000)
    """The window holds this many samples and one more."""
    iterations: int = Field(2, ge=1, le=100)
    """The most Gauss-Newton steps for one sample."""


@dataclass(frozen=True, slots=True)
class Belief:
    """The prior (zb, L), the best z so far, and a root of its covariance."""

    window: Window
    zb: Array
    L: Array
    z: Array
    root: Array


class _Work(NamedTuple):
    belief: Belief
    window: Window
    path: Path


class JointMhe(Tracker[JointMheSettings, Belief, _Work]):
    """The default observer."""

    Settings = JointMheSettings
    Memory = Track[Belief]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: JointMheSettings) -> None:
        learnt = estimated(model, settings)
        super().__init__(model, noise, settings, Flow(model, learnt, logarithms=True), learnt)
        count = len(self.flow.unknowns)
        P, z, duration = ca.SX.sym("P", count, count), ca.SX.sym("z", count), ca.SX.sym("duration")
        rates = drift_rates(model, self.flow, settings)
        self._drift = Compiled([P, z, duration], [with_drift(self.flow, rates, P, z, duration)])
        self._longest = exact_for(model, settings)
        self._solver = Solver()

    def begin(self, z: Array, P: Array) -> Belief:
        """An empty window."""
        L = cholesky(P)
        return Belief(Window(), z, L, z, L)

    def forecast(self, belief: Belief, step: Step) -> tuple[Guess, _Work]:
        """The best path so far, run on to now."""
        window = belief.window.reaching(step)
        path = window.follow(self.flow, belief.z)
        work = _Work(belief, window, path)
        span = sum(node.duration for node in window.nodes)
        # If it is too long to take the model as exact, the whole window goes into the prior.
        if step.gap or span > self._longest:
            z = path.rows[-1, : len(belief.z)].copy()
            P = self._drifted(self.covariance(work), z, span)
            return self.forecast(self.begin(z, P), step.arrived())
        return Guess.from_root(path.rows[-1], path.G[-1] @ belief.root), work

    def covariance(self, work: _Work) -> Array:
        """Carried along the best path."""
        root = work.path.G[-1, : len(work.path.z)] @ work.belief.root
        return root @ root.T

    def correct(self, work: _Work, measurements: tuple[Measurement, ...]) -> tuple[Guess, Belief]:
        """Fit the window, and then move it on if it is full."""
        prior, window = work.belief, work.window.measured(measurements)
        path, root, unbounded = work.path, prior.root, None
        full = len(window.nodes) > self.settings.horizon
        if measurements:
            fit = Fit(self.flow, self._solver, window, prior.zb, prior.L, full=full)
            path, root = fit.descend(path, self.settings.iterations)
            unbounded = fit.unbounded(path)
        guess = Guess.from_root(path.rows[-1], path.G[-1] @ root, unbounded)
        if not full:
            return guess, Belief(window, prior.zb, prior.L, path.z, root)
        return guess, self._move_on(prior, window, path, root)

    def _drifted(self, P: Array, z: Array, duration: float) -> Array:
        return self._drift(P.ravel(), z, duration).reshape(P.shape)

    def _move_on(self, prior: Belief, window: Window, path: Path, root: Array) -> Belief:
        count, leaving = len(path.z), Data(window.nodes[:1])
        C = leaving.sensitivities(path)
        w, T = whiten(C @ prior.L, leaving.residuals(path) + C @ (path.z - prior.zb))
        z, Phi = path.rows[1, :count], path.G[1, :count]
        zb = z + Phi @ (prior.zb + prior.L @ w - path.z)
        moved = Phi @ prior.L @ T
        P = self._drifted(moved @ moved.T, z, window.nodes[0].duration + window.nodes[1].duration)
        return Belief(window.moved_on(), zb, cholesky(P), z, Phi @ root)
