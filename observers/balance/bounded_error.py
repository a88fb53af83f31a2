"""`bounded-error`: biomass from the measured substrate, with kinetics that are only roughly known.

It tracks z = X + k S, which needs no derivative of y = S. The model gives z' = A(S) - rate(S) X, so

    z_hat' = A(y) - rate(y) (z_hat - k y),        X_hat = z_hat - k y.

For Haldane growth with decay, A = k D (S_in - y) and rate = D + kd (1 - k) + (k / Y - 1) mu. At k = Y the
kinetics drop out. A larger k forgets the start sooner, and lets in more of their error and of the noise.
If A and rate can be wrong by dA and dR, and y by eps, then |X - X_hat| <= E + k eps, where

    E' = -rate E + dA + dR (|X_hat| + E + k eps) + |rate| k eps.

Source: Mata-Machuca, Martínez-Guerra and Aguilar-López. Their ultimate bound fails for small Y. This is the
corrected one, with its constants replaced by their values along the way.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from pydantic import Field

from observers.balance.nominal import nominal_form, value_of
from observers.balance.substrate import find_culture, linear_parts
from observers.enclosure.arithmetic import Pair, exp, relax
from observers.enclosure.ranges import range_of
from observers.enclosure.reach import true_inputs
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import Polynomial
from observers.numerics.held_inputs import Segment
from observers.settings import Settings
from observers.shell import Step
from observers.tracking.driven import Drive, Driven, Floats, unless_negative


class BoundedErrorSettings(Settings):
    """Settings of `bounded-error`."""

    k: float | None = Field(None, gt=0)
    """The weight of the substrate, from the yield Y upwards. By default Y, which needs no kinetics."""


class Sum(NamedTuple):
    """z_hat, the bound E on its error, and what is left of the doubt in the initial biomass."""

    z: float
    E: float
    unforgotten: float


class BoundedError(Driven[BoundedErrorSettings, Sum]):
    """The biomass. It comes with bounds if the substrate's noise has one."""

    Settings = BoundedErrorSettings
    Memory = Drive[Sum]
    gives_bounds = True

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: BoundedErrorSettings) -> None:
        nominal, uncertain = nominal_form(model), NormalForm(model)
        self._culture = culture = find_culture(nominal, noise)
        super().__init__(model, noise, settings, [culture.S])
        self.variables = (culture.X,)
        if (k := settings.k or culture.Y) is None:
            raise ObserverError(
                f"k: {culture.X} has no constant yield on {culture.S} to take it from; set it"
            )
        self._k, self._eps = k, None if noise[culture.S].relative_bound else noise[culture.S].bound
        self._A, self._rate = (value_of(nominal, part) for part in self._balance(nominal))
        self._ranges = [range_of(uncertain, part) for part in self._balance(uncertain)]

    def _balance(self, form: NormalForm) -> tuple[Polynomial, Polynomial]:
        S, X = self._culture.S, self._culture.X
        parts = linear_parts(form, form.derivatives[X] + Polynomial.number(self._k) * form.derivatives[S], X)
        if parts is None or form.symbols(parts[0] + parts[1]) & form.model.states.keys() - {S}:
            raise ObserverError(f"for some values of the parameters, the equations are not linear in {X}")
        return parts[0], -parts[1]

    def begin(self, y: Floats, inputs: Floats) -> Sum:
        """The middle of the initial interval."""
        start = self.model.states[self._culture.X].value
        E = start.half_width + self._k * (self._eps or 0.0)
        return Sum(start.mid + self._k * y[0], E, start.half_width)

    def restart(self, memory: Drive[Sum], step: Step) -> Drive[Sum]:
        """The initial interval no longer holds, so there are no bounds from here on."""
        return (
            Drive(self.begin(memory.y, step.inputs)._replace(E=math.inf), memory.y) if memory.y else Drive()
        )

    def follow(self, state: Sum, before: Floats, after: Floats, segment: Segment) -> Sum:
        """Both equations are linear. Solve them exactly over short steps, with y at the middle of each."""
        (z, E, unforgotten), k, S = state, self._k, self._culture.S
        values = {**dict(zip(self.model.inputs, segment.inputs, strict=True)), S: max(after[0], 0.0)}
        count = math.ceil(min(max(4, 100 * segment.duration * abs(self._rate(values))), 400))
        h, rise = segment.duration / count, (after[0] - before[0]) / count
        for index in range(count):
            y = before[0] + (index + 0.5) * rise
            values[S] = max(y, 0.0)
            A, rate = self._A(values), self._rate(values)
            old, z = z, relax(z, A + rate * k * y, rate, h)
            unforgotten *= exp(-rate * h)
            if self._eps is not None and math.isfinite(E):
                eps = self._eps + abs(rise) / 2
                dA, dR = self._deviations(segment, (max(y - eps, 0.0), max(y + eps, 0.0)), A, rate)
                X = max(abs(old - k * y), abs(z - k * y))
                E = relax(E, dA + dR * (X + k * eps) + abs(rate) * k * eps, rate - dR, h)
        return Sum(z, E, unforgotten)

    def _deviations(self, segment: Segment, S: Pair, A: float, rate: float) -> list[float]:
        values = true_inputs(self.model, segment.lowest, segment.highest)
        ranges = [each({**values, self._culture.S: S}) for each in self._ranges]
        return [
            max(upper - used, used - lower) for (lower, upper), used in zip(ranges, (A, rate), strict=True)
        ]

    def report(self, state: Sum, y: Floats, step: Step) -> Estimate:
        """X_hat and its bounds."""
        name, X = self._culture.X, state.z - self._k * y[0]
        status, message = Status.OK, ""
        if state.unforgotten > max(self.model.states[name].value.half_width, 1e-300) * (1 + 1e-9):
            status, message = Status.UNCONVERGED, "the error grows; lower k or raise the dilution rate"
        elif state.unforgotten > 0.05 * abs(X):
            status, message = Status.UNCONVERGED, f"not yet converged: it still rests on the initial {name}"
        lower, upper = {}, {}
        if self._eps is not None and (error := state.E + self._k * self._eps) < 1e30:
            lower, upper = {name: min(max(X - error, 0.0), X)}, {name: X + error}
        return unless_negative(Estimate(step.time, {name: X}, status, message, {}, lower, upper), self.model)
