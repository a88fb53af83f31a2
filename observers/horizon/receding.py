"""The receding horizon of Goffaux and Vande Wouwer (2008), shared by `mhe`, `robust-mhe` and `minmax-mhe`.

Each estimates the state x at the window's start, at a cost (x - xb)' M (x - xb) for leaving the prior xb.
That prior is the last estimate, moved on one sample with the mid-interval parameters when the window
moves. The estimate reported is x run forward to now with the same parameters.

M = diag(prior_weight / scale^2). With x = xb + L w and L = M^-1/2, the prior's cost is |w|^2.

Wrong parameters leave a bias. Beyond the paper, a measured variable can be reported with the running mean
of its residuals added. That offset never enters the fit.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from pydantic import Field, PositiveFloat

from observers.arrays import Array
from observers.horizon.window import Path, Window
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.limits import Limits
from observers.numerics.nodes import Measurement
from observers.numerics.qp import Solver
from observers.settings import check_symbols
from observers.shell import Reading, Step
from observers.tracking.screening import Guess, TrackerSettings
from observers.tracking.tracker import Track, Tracker

_USUAL_SHARE = 0.04


class HorizonSettings(TrackerSettings):
    """For the horizon observers that keep the parameters fixed."""

    horizon: int = Field(5, ge=1, le=1000)
    """The window holds this many samples and one more."""
    prior_weight: float = Field(1.0, gt=0)
    """Larger trusts the model more and the measurements less."""
    scale: dict[str, PositiveFloat] = Field(default_factory=dict)
    """By state, the correction that costs `prior_weight`. By default, 4 % of the state's size."""
    offset_gain: float = Field(0.0, ge=0, le=1)
    """How fast, per sample, a measured variable's lasting residual is added to it. The paper has 0."""


SettingsT = TypeVar("SettingsT", bound=HorizonSettings)


@dataclass(frozen=True, slots=True)
class Belief:
    """The prior xb. `doubt` is variance added to M^-1 until the window first moves.

    `offsets` are in standard deviations of each sensor's noise, so that they shrink with the signal.
    """

    window: Window
    xb: Array
    doubt: Array
    offsets: dict[str, float]


class Problem(NamedTuple):
    """One sample's task: the path from xb, and the diagonal of L."""

    belief: Belief
    window: Window
    path: Path
    L: Array


class Horizon(Tracker[SettingsT, Belief, Problem]):
    """A Tracker, given `solve`. The flow's `free` symbols stay at the middle of their intervals."""

    Memory = Track[Belief]
    reports_sd = False

    def __init__(
        self, model: Model, noise: Mapping[str, Noise], settings: SettingsT, free: Sequence[str]
    ) -> None:
        super().__init__(model, noise, settings, Flow(model, free), ())
        check_symbols("scale", settings.scale, model.states, "a state")
        self.solver = Solver()
        self.n = len(model.states)
        self._scale = np.array([settings.scale.get(name, 0.0) for name in model.states])

    @abstractmethod
    def solve(self, problem: Problem, limits: Limits) -> Path:
        """The path from the best x = xb + L w, where `limits` keep x within its bounds."""

    def follow(self, problem: Problem, w: Array, free: Array | None = None) -> Path:
        """The path from xb + L w, by default with the mid-interval parameters."""
        x = problem.belief.xb + problem.L * w
        z = np.concatenate([x, self.flow.middle[self.n :] if free is None else free])
        return problem.window.follow(self.flow, self.flow.clip(z))

    def begin(self, z: Array, P: Array) -> Belief:
        """An empty window."""
        return Belief(Window(), z[: self.n], P.diagonal()[: self.n].copy(), dict.fromkeys(self.noise, 0.0))

    def forecast(self, belief: Belief, step: Step) -> tuple[Guess, Problem]:
        """The prior, run on to now."""
        window = belief.window.reaching(step)
        path = window.follow(self.flow, np.concatenate([belief.xb, self.flow.middle[self.n :]]))
        usual = _USUAL_SHARE * np.maximum(np.abs(belief.xb), self.flow.sizes[: self.n] / 2)
        scale = np.where(self._scale > 0, self._scale, usual)
        L = np.sqrt(scale**2 / self.settings.prior_weight + belief.doubt) * (self.movable[: self.n] + 1e-9)
        root = path.G[-1] * np.concatenate([L, self.flow.half_widths[self.n :]])
        return Guess.from_root(path.rows[-1], root), Problem(belief, window, path, L)

    def covariance(self, work: Problem) -> Array:
        """None is kept, and M stands in for it."""
        return np.zeros((len(self.flow.unknowns),) * 2)

    def correct(self, work: Problem, measurements: tuple[Measurement, ...]) -> tuple[Guess, Belief]:
        """Fit the window, and then move it on if it is full."""
        n, xb, window, path = self.n, work.belief.xb, work.window.measured(measurements), work.path
        if measurements:
            limits = Limits(np.diag(work.L), self.flow.lower[:n] - xb, self.flow.upper[:n] - xb)
            path = self.solve(work._replace(window=window), limits)
        offsets = self._learn(work.belief.offsets, path.rows[-1], measurements)
        guess = Guess.from_root(self._with_offsets(path.rows[-1], offsets), path.G[-1, :, :n] * work.L)
        if len(window.nodes) <= self.settings.horizon:
            return guess, Belief(window, path.z[:n], work.belief.doubt, offsets)
        return guess, Belief(window.moved_on(), path.rows[1, :n], np.zeros(n), offsets)

    def _learn(
        self, offsets: dict[str, float], rows: Array, measurements: Sequence[Measurement]
    ) -> dict[str, float]:
        residuals = {row: (value - rows.item(row)) / sd for row, value, sd in measurements}
        gain, index = self.settings.offset_gain, self.screen.sensor_rows
        return {name: old + gain * (residuals.get(index[name], old) - old) for name, old in offsets.items()}

    def _with_offsets(self, rows: Array, offsets: dict[str, float]) -> Array:
        shifted, count = rows.copy(), len(self.flow.unknowns)
        for name, offset in offsets.items():
            row = self.screen.sensor_rows[name]
            shifted[row] += offset * Reading(0.0, self.noise[name]).sd(rows.item(row))
        shifted[:count] = self.flow.clip(shifted[:count])
        return shifted
