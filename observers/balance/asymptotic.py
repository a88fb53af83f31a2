"""`asymptotic`: unmeasured states from mass balances alone, with yields but no kinetics.

In a reaction invariant such as z = s + k x the rates cancel, which leaves z' = gain - loss z with known
terms. So z can be integrated from a guess, and the one unmeasured state in it follows from the measured ones.
The guess is forgotten at the rate `loss`, which is about the dilution rate. It cannot be tuned, and in a
batch it is zero. Source: Bastin and Dochain, On-line Estimation and Adaptive Control of Bioreactors (1990).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from observers.balance.nominal import nominal_form, value_of
from observers.balance.substrate import linear_parts
from observers.enclosure.arithmetic import exp, relax
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.invariants import as_polynomial, invariants
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ZERO, factor
from observers.model.structure.probe import listed, size
from observers.numerics.held_inputs import Segment
from observers.settings import Settings
from observers.shell import Step
from observers.tracking.driven import Drive, Driven, Floats, between

_Term: TypeAlias = Callable[[Mapping[str, float]], float]


@dataclass(frozen=True)
class _Balance:
    """z = rest + weight state, and z' = gain - loss z."""

    state: str
    rest: _Term
    weight: _Term
    gain: _Term
    loss: _Term


@dataclass(frozen=True, slots=True)
class Sums:
    """For each balance, z and the share of its initial error that is left."""

    z: Floats
    left: Floats


class Asymptotic(Driven[Settings, Sums]):
    """Every unmeasured state that a mass balance ties to measured ones."""

    Memory = Drive[Sums]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: Settings) -> None:
        form, measured = nominal_form(model), [name for name in model.states if name in noise]
        self._balances, used = _balances(form, measured)
        if not used:
            raise ObserverError(
                f"no mass balance of {model.name} gives another state from {listed(measured)}; "
                "measure one state for each reaction, or use joint-mhe"
            )
        super().__init__(model, noise, settings, [name for name in measured if name in used])
        self.variables = tuple(balance.state for balance in self._balances)

    def begin(self, y: Floats, inputs: Floats) -> Sums:
        """The first readings, and the nominal start of the other states."""
        values = {name: state.value.nominal for name, state in self.model.states.items()}
        values |= zip(self.signals, y, strict=True)
        z = tuple(b.rest(values) + b.weight(values) * values[b.state] for b in self._balances)
        return Sums(z, (1.0,) * len(z))

    def follow(self, state: Sums, before: Floats, after: Floats, segment: Segment) -> Sums:
        """Solve each linear balance exactly over short steps, with y at the middle of each."""
        z, left = list(state.z), list(state.left)
        values = self._values(state.z, before, segment.inputs)
        fastest = max(abs(balance.loss(values)) for balance in self._balances)
        count = math.ceil(min(max(1, 50 * fastest * segment.duration), 400))
        h = segment.duration / count
        for index in range(count):
            values = self._values(tuple(z), between(before, after, (index + 0.5) / count), segment.inputs)
            halfway = (
                relax(z[i], b.gain(values), b.loss(values), h / 2) for i, b in enumerate(self._balances)
            )
            values = self._values(
                tuple(halfway), tuple(values[name] for name in self.signals), segment.inputs
            )
            for i, balance in enumerate(self._balances):
                loss = balance.loss(values)
                z[i], left[i] = relax(z[i], balance.gain(values), loss, h), left[i] * exp(-loss * h)
        return Sums(tuple(z), tuple(left))

    def report(self, state: Sums, y: Floats, step: Step) -> Estimate:
        """The states, within their bounds: noise may take one that is nearly used up below zero."""
        found, states = self._values(state.z, y, step.inputs), self.model.states
        values = {
            n: min(max(found[n], states[n].bounds.lower), states[n].bounds.upper) for n in self.variables
        }
        doubtful = [
            name
            for name, left in zip(self.variables, state.left, strict=True)
            if left * states[name].value.half_width > 0.05 * max(values[name], 0.1 * size(self.model, name))
        ]
        if doubtful:
            message = f"not yet converged: it still rests on the initial {', '.join(doubtful)}"
            return Estimate(step.time, values, Status.UNCONVERGED, message)
        return Estimate(step.time, values)

    def _values(self, z: Floats, y: Floats, inputs: Floats) -> dict[str, float]:
        values = dict(zip((*self.signals, *self.model.inputs), (*y, *inputs), strict=True))
        for balance, total in zip(self._balances, z, strict=True):
            weight = balance.weight(values)
            values[balance.state] = (total - balance.rest(values)) / weight if weight else 0.0
        return values


def _balances(form: NormalForm, measured: list[str]) -> tuple[list[_Balance], set[str]]:
    """The balances that can be solved, and the measured states that they use."""
    states = form.model.states.keys()
    # A state that only the inputs move, such as the volume, is a balance of its own.
    candidates = [(factor(n), f, ZERO) for n, f in form.derivatives.items() if not form.symbols(f) & states]
    for each in invariants(form, measured):
        z = sum((weight * as_polynomial(part) for part, weight in each.weights.items()), ZERO)
        candidates.append((z, each.gain, each.loss))
    balances, known, used = [], set(measured), set[str]()
    for z, gain, loss in candidates:
        needed = (form.symbols(z) | form.symbols(gain) | form.symbols(loss)) & states
        if len(unknown := needed - known) == 1 and (parts := linear_parts(form, z, *unknown)) and parts[1]:
            balances.append(_Balance(unknown.pop(), *(value_of(form, p) for p in (*parts, gain, loss))))
            known, used = known | needed, used | (needed & set(measured))
    return balances, used
