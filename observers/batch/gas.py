"""`batch-gas` and `batch-gas-robust`: the biomass of a batch from its gas flow, with no initial values.

With y = q / c = mu(s) x and v(t) its integral, x = x0 + v, and v / Y tends to s0 as the substrate runs out.
Since y(0) = mu(s0) x0, the plain observer is

    x_hat = y(0) / mu(v / Y) + v.

The robust one starts from every sample t_i of a window [0, T], with trapezoid weights w_i:

    v_i = max(v(t) - v(t_i), 0),    x_hat = (v(T) + sum w_i v_i mu(v_i / Y)) / sum w_i mu(v_i / Y).

Both are right only in the end. Source: Rapaport and Dochain (IEEE Trans. Autom. Control, 2020).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from observers.batch.kinetics import find_batch
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.numerics.held_inputs import Segment
from observers.settings import Settings
from observers.shell import Step
from observers.tracking.driven import Drive, Driven, Floats, unless_negative

_MAX_NODES = 100
_SMOOTHING = 0.3


class BatchGasSettings(Settings):
    """Settings of `batch-gas`."""

    converged_below: float = Field(0.1, gt=0, lt=1)
    """The estimate counts as converged once the gas flow has fallen to this share of its peak."""
    freeze_below: float = Field(0.0, ge=0, lt=1)
    """Stop for good at this share of the peak, so that a sensor's offset does not add up. 0 is never."""


class RobustBatchGasSettings(BatchGasSettings):
    """Settings of `batch-gas-robust`."""

    window: float | None = Field(None, gt=0)
    """The length T of the first stretch, well before the end. By default, half of 1 / the greatest rate."""


@dataclass(frozen=True, slots=True)
class Integral:
    """The integral v of y, y smoothed and its peak, and the starting points (t_i, v(t_i), inputs)."""

    first: float
    level: float
    peak: float
    nodes: tuple[Floats, ...]
    elapsed: float = 0.0
    v: float = 0.0
    fed: bool = False


SettingsT = TypeVar("SettingsT", bound=BatchGasSettings)


class _GasObserver(Driven[SettingsT, Integral], Generic[SettingsT]):
    Memory = Drive[Integral]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: SettingsT) -> None:
        self.batch = find_batch(model, noise)
        super().__init__(model, noise, settings, [self.batch.gas])
        self.variables = (self.batch.x,)

    def begin(self, y: Floats, inputs: Floats) -> Integral:
        """The first starting point."""
        first = y[0] / self.batch.c
        return Integral(first, first, first, ((0.0, 0.0, *inputs),))

    def follow(self, state: Integral, before: Floats, after: Floats, segment: Segment) -> Integral:
        """The trapezoid rule. Negative readings count, as clipping them would bias the integral."""
        if self.settings.freeze_below and self._has_fallen(state, self.settings.freeze_below):
            return state
        h, y = segment.duration, after[0] / self.batch.c
        level = state.level + _SMOOTHING * (y - state.level)
        v = state.v + h * (before[0] / self.batch.c + y) / 2
        fed = state.fed or self.batch.is_fed(segment.inputs)
        return Integral(state.first, level, max(state.peak, level), state.nodes, state.elapsed + h, v, fed)

    def _has_fallen(self, state: Integral, share: float) -> bool:
        """Whether the flow is down to a share of its peak, and that peak was more than noise."""
        noise = self.noise[self.batch.gas]
        is_clear = state.peak * self.batch.c > max(5 * noise.floor, 2 * (noise.bound or 0.0))
        return is_clear and state.level < share * state.peak

    def _estimate(self, above: float, below: float, state: Integral, step: Step) -> Estimate:
        if not (above > 0 and below > 0):
            return Estimate(step.time, {}, Status.STARTING, "too little gas so far")
        status, message = Status.OK, ""
        if state.fed:
            status, message = Status.UNCONVERGED, "the vessel was fed, and this method holds only for a batch"
        elif not self._has_fallen(state, self.settings.converged_below):
            status, message = Status.UNCONVERGED, "not yet converged: the gas flow has still to die down"
        return unless_negative(
            Estimate(step.time, {self.batch.x: above / below}, status, message), self.model
        )


class BatchGas(_GasObserver[BatchGasSettings]):
    """The plain observer, whose error rests on the first reading alone."""

    Settings = BatchGasSettings

    def report(self, state: Integral, y: Floats, step: Step) -> Estimate:
        """x_hat, once v is positive."""
        mu = float(self.batch.mu(max(state.v, 0.0) / self.batch.Y, state.nodes[0][2:]))
        return self._estimate(state.first + state.v * mu, mu, state, step)


class RobustBatchGas(_GasObserver[RobustBatchGasSettings]):
    """The observer that averages over its first readings."""

    Settings = RobustBatchGasSettings

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: RobustBatchGasSettings) -> None:
        super().__init__(model, noise, settings)
        # Just short of T, so that the sample at T closes the window whatever the rounding.
        self._window = (settings.window or 0.5 / float(self.batch.rising_branch()[0][-1])) * (1 - 1e-6)

    def follow(self, state: Integral, before: Floats, after: Floats, segment: Segment) -> Integral:
        """Also note a starting point, while the window is open."""
        state, last = super().follow(state, before, after, segment), state.nodes[-1][0]
        if last < self._window and state.elapsed >= min(last + self._window / _MAX_NODES, self._window):
            return replace(state, nodes=(*state.nodes, (state.elapsed, state.v, *segment.inputs)))
        return state

    def report(self, state: Integral, y: Floats, step: Step) -> Estimate:
        """x_hat, once the window has closed."""
        if not self._window <= state.nodes[-1][0] < state.elapsed:
            return Estimate(step.time, {}, Status.STARTING, "the first window is still open")
        nodes = np.array(state.nodes).T
        spans = np.diff(nodes[0], prepend=0.0, append=nodes[0, -1])
        v_i = np.maximum(state.v - nodes[1], 0.0)
        weights = (spans[:-1] + spans[1:]) / 2 * self.batch.mu(v_i / self.batch.Y, nodes[2:])
        return self._estimate(float(nodes[1, -1] + weights @ v_i), float(weights.sum()), state, step)
