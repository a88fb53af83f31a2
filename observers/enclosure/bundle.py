"""`interval-bundle`: the interval observer of Moisan and Bernard (2005), corrected, for many gains at once.

For the chemostat of `chemostat.py`, with yl <= x <= yu and rb(a, b) = a / (a + ks + a b / ki):

    r+ = mu0+ rb(s+, s-) yu                       r- = mu0- rb(s-, s+) yl
    x+' = -loss x+ + r+ + th1 (x+ - yu)           s+' = supply+ - D s+ - k r- + th2 (x+ - yl)
    x-' = -loss x- + r- + th1 (x- - yl)           s-' = supply- - D s- - k r+ + th2 (x- - yu)

yl and yu swap in the th1 terms if th1 > 0. Between samples they spread from the last reading as fast as x
can change. Decoupled, each bound of s takes rho at itself, which is sound because it only has to outrun s
where they touch. Every pair of gains gives valid bounds, so the bundle reports their intersection, and from
time to time restarts every member from it. The bounds are as sound as the Runge-Kutta steps are accurate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.enclosure.arithmetic import Pair, exp
from observers.enclosure.boxes import Box
from observers.enclosure.chemostat import recognise
from observers.enclosure.reach import true_inputs
from observers.enclosure.readings import bounded_readings, contradicted, enclosed, require_bound, wide_box
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.normal_form import NormalForm
from observers.numerics.held_inputs import Segment
from observers.settings import Settings
from observers.shell import Shell, Step

_MAX_STEPS = 2000  # for one segment
_LEAST_S = np.array([[-math.inf], [-math.inf], [0.0], [-math.inf]])


class BundleSettings(Settings):
    """Settings of `interval-bundle`."""

    theta1: list[float] | None = Field(None, min_length=1, max_length=100)
    """The gains on biomass. By default seven, from -13.5 to 2.7 times mu0."""
    theta2: list[Annotated[float, Field(ge=0)]] | None = Field(None, min_length=1, max_length=100)
    """The gains on substrate. By default eleven, from 0 to k mu0 / 2."""
    restart_every: float | None = Field(None, gt=0, allow_inf_nan=True)
    """How often all members restart from their intersection. By default 0.74 / mu0; inf is never."""
    decoupled: bool = True
    """Take the rate at each bound of the substrate itself. The paper's coupled form is far looser."""


@dataclass(frozen=True, slots=True)
class Members:
    """Rows x-, x+, s-, s+ with a column for each member; yl and yu; and the time since the last restart."""

    bounds: Array
    y: Pair
    age: float = 0.0


class Bundle(Shell[BundleSettings, Members]):
    """Bounds on biomass and substrate from measured biomass."""

    Settings = BundleSettings
    Memory = Members
    gives_bounds = True
    max_segments = 64
    merge_tolerance = 0.0

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: BundleSettings) -> None:
        if (plant := recognise(NormalForm(model))) is None:
            raise ObserverError(
                f"{model.name} is not one culture on one substrate with Haldane or Monod growth: "
                "x' = (mu(s) - alpha D) x and s' = D (s_in - s) - k mu(s) x; use interval instead"
            )
        if plant.x not in noise:
            raise ObserverError(
                f"this method needs a sensor for the biomass {plant.x}; add one, or use interval"
            )
        require_bound({plant.x: noise[plant.x]})
        super().__init__(model, noise, settings)
        self.variables, self._plant = tuple(model.states), plant
        mu0, k = sum(plant.mu0) / 2, sum(plant.k) / 2
        theta1 = settings.theta1 or np.linspace(-13.5, 2.7, 7) * mu0
        theta2 = settings.theta2 or np.linspace(0, 0.5, 11) * k * mu0
        self._th1, self._th2 = (grid.ravel() for grid in np.meshgrid(theta1, theta2))
        self._restart_every = (settings.restart_every or 0.74 / mu0) * (1 - 1e-9)

    def start(self) -> Members:
        """Every member at the declared initial box."""
        return self._from({name: (s.value.lower, s.value.upper) for name, s in self.model.states.items()})

    def recover(self, memory: Members, step: Step) -> Members:
        """A wide box, as after a contradiction."""
        return self._from(wide_box(self.model, self._intersection(memory.bounds), {}))

    def advance(self, memory: Members, step: Step) -> tuple[Members, Estimate]:
        """Integrate every member, check the reading against their intersection, and restart if it is time."""
        members: Members | None = memory
        for segment in step.segments:
            members = members and self._integrate(members, segment)
        allowed, last = bounded_readings(self.model, step), members or memory
        box, y = self._intersection(last.bounds), allowed.get(self._plant.x, last.y)
        if members is None:
            wide = wide_box(self.model, box, allowed)
            message = "too long without a reading for these gains; restarting from a wide box"
            estimate = Estimate(step.time, enclosed(step, allowed, box, wide).values, Status.GAP, message)
            members, y = self._from(wide), allowed.get(self._plant.x, wide[self._plant.x])
        elif self.clashes(box, y):
            wide = wide_box(self.model, box, allowed)
            return self._from(wide), contradicted(step, allowed, box, wide)
        else:
            estimate = enclosed(step, allowed, box, box)
            members = self._from(box) if members.age >= self._restart_every else members
        return replace(members, y=(max(y[0], 0.0), y[1])), estimate

    def clashes(self, box: Box, y: Pair) -> bool:
        """Whether the members rule out each other, or the reading."""
        x = box[self._plant.x]
        return any(lower > upper for lower, upper in box.values()) or y[0] > x[1] or y[1] < x[0]

    def slopes(self, bounds: Array, y: Pair, inputs: Box) -> Array:
        """The right-hand side, for every member."""
        plant, th1, th2 = self._plant, self._th1, self._th2
        mu0, ks, c, k = plant.mu0, plant.ks, plant.inhibition, plant.k
        loss, supply, D = plant.loss(inputs), plant.supply(inputs), plant.D(inputs)
        (x_low, x_high), (s_low, s_high), (yl, yu) = bounds[:2], np.maximum(bounds[2:], 0.0), y
        r_low = least = mu0[0] * yl * s_low / (s_low + ks[1] + c[1] * s_low * s_high)
        r_high = most = mu0[1] * yu * s_high / (s_high + ks[0] + c[0] * s_high * s_low)
        if self.settings.decoupled:
            least = mu0[0] * yl * s_high / (s_high + ks[1] + c[1] * s_high * s_high)
            most = mu0[1] * yu * s_low / (s_low + ks[0] + c[0] * s_low * s_low)
        return np.array(
            [
                (th1 - loss[1]) * x_low + r_low - np.maximum(th1 * yl, th1 * yu),
                (th1 - loss[0]) * x_high + r_high - np.minimum(th1 * yl, th1 * yu),
                supply[0] - D[1] * s_low - k[1] * most + th2 * (x_low - yu),
                supply[1] - D[0] * s_high - k[0] * least + th2 * (x_high - yl),
            ]
        )

    def spread(self, y: Pair, inputs: Box, time: float) -> Pair:
        """yl and yu some time later."""
        loss, fastest = self._plant.loss(inputs), self._plant.mu0[1] * self._plant.rho(0.0, 1e100)[1]
        return y[0] * exp(-loss[1] * time), y[1] * exp((fastest - loss[0]) * time)

    def _integrate(self, members: Members, segment: Segment) -> Members | None:
        """None if it would take too many steps."""
        plant, inputs = self._plant, true_inputs(self.model, segment.lowest, segment.highest)
        end = self.spread(members.y, inputs, segment.duration)
        uptake = plant.k[1] * plant.mu0[1] * max(members.y[1], end[1]) / plant.ks[0]
        rate = max(4 * float(np.abs(self._th1).max()), 2 * (plant.D(inputs)[1] + uptake))
        if not segment.duration * rate < _MAX_STEPS:
            return None
        bounds, count = members.bounds, max(math.ceil(segment.duration * rate - 1e-6), 1)
        h = segment.duration / count
        for index in range(count):
            first, middle, last = (self.spread(members.y, inputs, (index + part) * h) for part in (0, 0.5, 1))
            k1 = self.slopes(bounds, first, inputs)
            k2 = self.slopes(bounds + h / 2 * k1, middle, inputs)
            k3 = self.slopes(bounds + h / 2 * k2, middle, inputs)
            k4 = self.slopes(bounds + h * k3, last, inputs)
            bounds = np.maximum(bounds + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), _LEAST_S)
        return Members(bounds, end, members.age + segment.duration)

    def _intersection(self, bounds: Array) -> Box:
        """A member that has diverged to NaN has no say."""
        lower = np.fmax.reduce(bounds[::2], axis=1, initial=0.0).tolist()
        upper = np.fmin.reduce(bounds[1::2], axis=1, initial=math.inf).tolist()
        return {self._plant.x: (lower[0], upper[0]), self._plant.s: (lower[1], upper[1])}

    def _from(self, box: Box) -> Members:
        x, s = box[self._plant.x], box[self._plant.s]
        return Members(np.tile(np.array([*x, *s])[:, None], len(self._th1)), x)
