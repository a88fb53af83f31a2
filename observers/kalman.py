"""What the Kalman filters share: a Gaussian belief about the unknowns z, and its update.

A forecast gives every row as mean + R w, with w standard normal. With e the residuals and A the measured
rows of R, both in standard deviations, the usual update takes a form that keeps P positive:

    w = (I + A'A)^-1 A' e,    z <- z + R w,    P <- R (I + A'A)^-1 R'.

If that would cross a bound, w is the likeliest point within the bounds. Clipping z would leave the
variables correlated with it wrong.

An uncertain parameter that is not estimated still belongs to z, but keeps its mean and variance
(Schmidt's filter). Its doubt thus reaches the standard deviations of the states.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from observers.arrays import Array
from observers.drift import Drift, DriftSettings, estimated
from observers.flow import Flow, uncertain
from observers.interface import Noise
from observers.model import Model
from observers.qp import Limits, Solver, cholesky
from observers.shell import Step
from observers.tracker import Guess, Measurement, Track, Tracker


class KalmanSettings(DriftSettings):
    """Settings of `ekf` and `ukf`."""

    estimate: Literal["all", "none"] | list[str] = "none"
    """The parameters and inputs to estimate with the state. "all" means all that have an interval."""


@dataclass(frozen=True, slots=True)
class Belief:
    """The mean and covariance of the unknowns."""

    z: Array
    P: Array


class Kalman(Tracker[KalmanSettings, Belief, tuple[Guess, Step]]):
    """A Tracker, given a way to carry a Gaussian through the model: `predict` and `observe`."""

    Settings = KalmanSettings
    Memory = Track[Belief]
    needs_slopes: ClassVar[bool]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: KalmanSettings) -> None:
        flow = Flow(model, uncertain(model), sensitivities=self.needs_slopes)
        super().__init__(model, noise, settings, flow)
        chosen = estimated(model, settings)
        self.variables = (*model.states, *model.outputs, *chosen)
        self.count = len(flow.unknowns)
        self.drift = Drift(flow, settings)
        self._solver = Solver()
        self._moves = np.array([name in self.variables for name in flow.unknowns])
        self._kept = np.outer(~self._moves, ~self._moves)
        self._lower = np.where(self._moves, flow.lower, -np.inf)
        self._upper = np.where(self._moves, flow.upper, np.inf)

    @abstractmethod
    def predict(self, belief: Belief, step: Step) -> Belief:
        """The belief at the end of the step, without process noise."""

    @abstractmethod
    def observe(self, z: Array, L: Array, step: Step) -> Guess:
        """Every row, for unknowns of mean z and covariance L L'."""

    def begin(self, z: Array, P: Array) -> Belief:
        """Just z and P."""
        return Belief(z, P)

    def forecast(self, belief: Belief, step: Step) -> tuple[Guess, tuple[Guess, Step]]:
        """Predict, add process noise, and observe."""
        moved = self.predict(belief, step)
        guess = self.observe(moved.z, cholesky(self.drift.add(moved.P, moved.z, step.duration)), step)
        return guess, (guess, step)

    def correct(
        self, work: tuple[Guess, Step], measurements: tuple[Measurement, ...]
    ) -> tuple[Guess, Belief]:
        """The update."""
        (values, root), step = work
        z, R = values[: self.count], root[: self.count]
        P = R @ R.T
        if measurements:
            A = np.array([root[row] / sd for row, _, sd in measurements])
            e = np.array([(value - values.item(row)) / sd for row, value, sd in measurements])
            w, T = self._solver.least_squares(A, e, Limits(R, self._lower - z, self._upper - z))
            z, root = z + self._moves * (R @ w), root @ T
            R = root[: self.count]
            P = np.where(self._kept, P, R @ R.T)
        z = self.flow.clip(z)
        return Guess(self.flow.read(z, step.inputs)[0], root), Belief(z, P)
