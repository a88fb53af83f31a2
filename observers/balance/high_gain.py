"""`high-gain`: the baseline of Mata-Machuca, Martínez-Guerra and Aguilar-López, which trusts the model.

For S' = a(S) + b(S) X and X' = r(S) X with y = S, and b and its slope b' taken at S_hat:

    S_hat' = a + b X_hat + 2 theta (y - S_hat)
    X_hat' = r X_hat + K2 (y - S_hat),        K2 = (theta^2 - 2 theta b' X_hat) / b

K2 is infinite where b = 0, since X has no effect on S there. The correction of X stops near such a point.
"""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np
from pydantic import Field

from observers.balance.nominal import nominal_form
from observers.balance.substrate import find_culture
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.probe import Probe
from observers.numerics.held_inputs import Segment
from observers.numerics.runge_kutta import runge_kutta
from observers.numerics.symbolic import BoundCall, equations
from observers.settings import Settings
from observers.shell import Step
from observers.tracking.driven import Drive, Driven, Floats, unless_negative


class HighGainSettings(Settings):
    """Settings of `high-gain`."""

    theta: float | None = Field(None, gt=0)
    """The rate at which errors decay. More is faster and noisier. By default, the greatest growth rate."""
    guard: float = Field(0.02, ge=0, lt=1)
    """Biomass is not corrected while its effect on the substrate is below this share of the greatest."""
    start: float | None = None
    """The first S_hat. By default the first reading, which avoids a large swing in the biomass."""


class HighGain(Driven[HighGainSettings, Floats]):
    """Its state is S_hat, X_hat and the time since it began."""

    Settings = HighGainSettings
    Memory = Drive[Floats]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: HighGainSettings) -> None:
        culture = find_culture(nominal_form(model), noise)
        super().__init__(model, noise, settings, [culture.S])
        self.variables = S, X = culture.S, culture.X
        probe = Probe(model)
        without, one = (probe({S: probe.points[S], X: amount}) for amount in (0.0, 1.0))
        self._least_b = settings.guard * float(np.abs(one[S] - without[S]).max())
        self._theta = settings.theta or float(np.abs(one[X]).max()) or 1.0

        given = ca.SX.sym("given", 2 + len(model.inputs))
        values = {name: ca.SX(p.value.nominal) for name, p in model.parameters.items()}
        values |= {name: ca.SX(state.value.nominal) for name, state in model.states.items()}
        values |= dict(zip((S, X, *model.inputs), ca.vertsplit(given), strict=True))
        f = dict(zip(model.states, ca.vertsplit(equations(model, values)[0]), strict=True))
        b = ca.jacobian(f[S], values[X])
        results = ca.densify(ca.vertcat(f[S], f[X], b, ca.jacobian(b, values[S])))
        self._given, self._results = np.zeros(given.size1()), np.zeros(4)
        self._call = BoundCall(ca.Function("f", [given], [results]), [self._given], self._results)

    def _equations(self, S: float, X: float) -> list[float]:
        """S', X', b and b', with the inputs last set."""
        self._given[0], self._given[1] = max(S, self.model.states[self.signals[0]].bounds.lower), X
        self._call.run()
        results: list[float] = self._results.tolist()
        return results

    def begin(self, y: Floats, inputs: Floats) -> Floats:
        """The first reading, and the nominal initial biomass."""
        start = self.settings.start
        return y[0] if start is None else start, self.model.states[self.variables[1]].value.nominal, 0.0

    def follow(self, state: Floats, before: Floats, after: Floats, segment: Segment) -> Floats:
        """Runge-Kutta steps."""
        theta, self._given[2:] = self._theta, segment.inputs

        def slope(S: float, X: float, y: float) -> tuple[float, float]:
            dS, dX, b, db = self._equations(S, X)
            K2 = (theta * theta - 2 * theta * db * X) / b if abs(b) > self._least_b else 0.0
            return dS + 2 * theta * (y - S), dX + K2 * (y - S)

        uptake = max(abs(self._equations(S, state[1])[3] * state[1]) for S in (state[0], after[0]))
        rate = 2 * theta + uptake + max(map(abs, self._dilutions(segment.inputs)), default=0.0)
        S, X = runge_kutta(slope, (state[0], state[1]), (before[0], after[0]), segment.duration, rate)
        return S, X, state[2] + segment.duration

    def _dilutions(self, inputs: Floats) -> list[float]:
        return [
            u for u, entry in zip(inputs, self.model.inputs.values(), strict=True) if entry.role == "dilution"
        ]

    def report(self, state: Floats, y: Floats, step: Step) -> Estimate:
        """S_hat and X_hat."""
        (S, X), self._given[2:] = self.variables, step.inputs
        status, message = Status.OK, ""
        if not abs(self._equations(state[0], state[1])[2]) > self._least_b:
            status, message = Status.UNCONVERGED, f"{X} hardly affects {S} here, so it is not corrected"
        elif math.exp(-self._theta * state[2]) > 0.005:
            status, message = Status.UNCONVERGED, f"not yet converged: it still rests on the initial {X}"
        values, residuals = {S: state[0], X: state[1]}, {S: y[0] - state[0]}
        return unless_negative(Estimate(step.time, values, status, message, residuals=residuals), self.model)
