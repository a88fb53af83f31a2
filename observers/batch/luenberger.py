"""`luenberger` and `luenberger-log`: the baselines of Rapaport and Dochain (2020, section 6).

With y = q / c, xe = max(x_hat, floor, y / sup mu) and m = y / xe, the gas flow grows at the rate
phi = m - xe mu'(mu^-1(m)) / Y, on the rising branch of mu. The observers are

    x_hat' = y + G1 (y_hat - y)        y_hat' = phi y + G2 (y_hat - y)
    x_hat' = y + G1 (w_hat - ln y)     w_hat' = phi + G2 (w_hat - ln y).

G1 must be positive, unlike the paper's in the first. That one keeps an offset, as y fades.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from observers.batch.kinetics import find_batch
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.probe import size
from observers.numerics.held_inputs import Segment
from observers.numerics.runge_kutta import runge_kutta
from observers.settings import Settings
from observers.shell import Step
from observers.tracking.driven import Drive, Driven, Floats, unless_negative

_Negative = Annotated[float, Field(lt=0)]


class LuenbergerSettings(Settings):
    """Settings of `luenberger` and `luenberger-log`."""

    poles: tuple[_Negative, _Negative] | None = None
    """Two negative rates at which the error should decay. By default, twice the greatest growth rate."""
    gains: tuple[float, float] | None = None
    """G1 and G2 themselves, in place of `poles`."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.poles and self.gains:
            raise ValueError("give either poles or gains, not both")
        return self


class Luenberger(Driven[LuenbergerSettings, Floats]):
    """The observer on y. Its state is x_hat, y_hat and the greatest y so far."""

    Settings = LuenbergerSettings
    Memory = Drive[Floats]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: LuenbergerSettings) -> None:
        self._batch = batch = find_batch(model, noise)
        super().__init__(model, noise, settings, [batch.gas])
        self.variables = (batch.x,)
        self._mu, self._slopes = batch.rising_branch()
        self._sup, self._steepest = float(self._mu[-1]), float(self._slopes.max()) / batch.Y
        self._floor = 1e-3 * (model.states[batch.x].value.nominal or size(model, batch.x))
        first, second = settings.poles or (-2 * self._sup, -2 * self._sup)
        self._gains = settings.gains or (first * second / self._steepest, first + second)

    def begin(self, y: Floats, inputs: Floats) -> Floats:
        """The nominal start, and the first reading."""
        flow = y[0] / self._batch.c
        return self.model.states[self._batch.x].value.nominal, self._watched(flow), flow

    def follow(self, state: Floats, before: Floats, after: Floats, segment: Segment) -> Floats:
        """Runge-Kutta steps."""
        y = before[0] / self._batch.c, after[0] / self._batch.c
        peak = max(state[2], *y)
        if not self._can_correct(min(y)):
            return state[0] + segment.duration * sum(y) / 2, self._watched(y[1]), peak
        G1, G2 = self._gains

        def slope(x_hat: float, watched: float, flow: float) -> tuple[float, float]:
            xe = max(x_hat, self._floor, flow / self._sup)
            phi = flow / xe - xe * float(np.interp(flow / xe, self._mu, self._slopes)) / self._batch.Y
            error = watched - self._watched(flow)
            return flow + G1 * self._gain_scale(peak) * error, self._drift(phi, flow) + G2 * error

        rate = max(abs(G2), math.sqrt(abs(G1 * self._gain_scale(peak) * self._drift(self._steepest, peak))))
        return *runge_kutta(slope, (state[0], state[1]), y, segment.duration, rate), peak

    def report(self, state: Floats, y: Floats, step: Step) -> Estimate:
        """x_hat."""
        status, message = Status.OK, ""
        if self._batch.is_fed(step.inputs):
            status, message = Status.UNCONVERGED, "the vessel is fed, and this method holds only for a batch"
        elif y[0] / self._batch.c > 0.1 * state[2]:
            status, message = Status.UNCONVERGED, "not yet converged: the gas flow has still to die down"
        return unless_negative(Estimate(step.time, {self._batch.x: state[0]}, status, message), self.model)

    def _watched(self, flow: float) -> float:
        return flow

    def _drift(self, phi: float, flow: float) -> float:
        return phi * flow

    def _gain_scale(self, peak: float) -> float:
        """The correction is proportional to y, so poles are placed for its peak."""
        return 1.0 if self.settings.gains or peak <= 0 else 1 / peak

    def _can_correct(self, flow: float) -> bool:
        return True


class LogLuenberger(Luenberger):
    """The observer on ln y, whose poles stay where they are put."""

    def _watched(self, flow: float) -> float:
        return math.log(max(flow, 1e-300))

    def _drift(self, phi: float, flow: float) -> float:
        return phi

    def _gain_scale(self, peak: float) -> float:
        return 1.0

    def _can_correct(self, flow: float) -> bool:
        """The logarithm of a reading within the noise of zero says nothing."""
        return flow * self._batch.c > 3 * self.noise[self._batch.gas].floor
