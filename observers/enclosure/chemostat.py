"""The closed-form enclosure of one culture on one substrate, with Haldane or Monod growth.

    x' = (mu0 rho(s) - loss) x          rho(s) = s / g(s),  g(s) = ks + s + inhibition s^2
    s' = supply - D s - k mu0 rho(s) x  z = s + k x,  z' = supply + retention x - D z

In the digester of Moisan and Bernard (2005), loss = alpha D, supply = D s_in and inhibition = 1 / ki.
Given ranges X and S that hold throughout a step, each equation is a linear differential inequality, which is
solved exactly. So a step of any length is sound, and a short one is tight.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from observers.enclosure.arithmetic import INF, Pair, add, exp, hull, multiply, relax
from observers.enclosure.boxes import Box, Space
from observers.enclosure.ranges import Range, range_of
from observers.model.structure.invariants import Invariant
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ONE, ZERO, Polynomial, factor

_PASSES = 3
_MAX_STEPS = 2000  # for one stretch, however long


@dataclass(frozen=True)
class Chemostat:
    """The symbols of the two states, the constants, and the terms that depend on inputs."""

    x: str
    s: str
    mu0: Pair
    ks: Pair
    inhibition: Pair
    k: Pair
    loss: Range
    supply: Range
    D: Range
    retention: Range
    invariant: Invariant

    def rho(self, low: float, high: float) -> Pair:
        """The range of rho for s between `low` and `high`."""
        (ks_low, ks_high), (c_low, c_high) = self.ks, self.inhibition
        peak = min(max(math.sqrt(ks_low / c_low), low), high) if c_low else high
        least = min(
            low / (ks_high + low + c_high * low * low), high / (ks_high + high + c_high * high * high)
        )
        return least, peak / (ks_low + peak + c_low * peak * peak)


def recognise(form: NormalForm) -> Chemostat | None:
    """The model as a Chemostat, if it is one."""
    states = form.model.states
    if len(states) != 2 or any(
        (state.bounds.lower, state.bounds.upper) != (0, INF) for state in states.values()
    ):
        return None
    first, second = states
    return _match(form, first, second) or _match(form, second, first)


def _match(form: NormalForm, x: str, s: str) -> Chemostat | None:
    dx, ds = (form.derivatives[name].by(lambda each: form.depends(each, (x, s))) for name in (x, s))
    loss, D, supply = -dx.pop(((x, 1),), ZERO), -ds.pop(((s, 1),), ZERO), ds.pop((), ZERO)
    if len(dx) != 1 or dx.keys() != ds.keys():
        return None
    ((reaction, growth),) = dx.items()
    atom = form.atoms.get(reaction[0][0])  # atoms sort first
    if not atom or atom.operation != "sum" or dict(reaction) != {reaction[0][0]: -1, x: 1, s: 1}:
        return None
    g = atom.arguments[0].by(lambda each: form.depends(each, (x, s)))
    g0, g1, g2 = (g.pop(power, ZERO) for power in ((), ((s, 1),), ((s, 2),)))
    if g or len(g1) != 1 or len(growth) != 1:
        return None
    k = -ds[reaction] / growth
    constants: list[Polynomial] = [growth / g1, g0 / g1, g2 / g1, k]
    if any(form.symbols(constant) & form.model.inputs.keys() for constant in constants):
        return None
    mu0, ks, inhibition, yields = ranges = [range_of(form, constant)({}) for constant in constants]
    if min(mu0[0], ks[0], yields[0]) <= 0 or inhibition[0] < 0 or any(pair[1] == INF for pair in ranges):
        return None
    retention = k * (D - loss)
    invariant = Invariant({(s,): ONE, (x,): k}, supply + retention * factor(x), D)
    terms = [range_of(form, term) for term in (loss, supply, D, retention)]
    return Chemostat(x, s, mu0, ks, inhibition, yields, terms[0], terms[1], terms[2], terms[3], invariant)


class ClosedForm:
    """Moves a box of a Chemostat through time, in equal steps no longer than `step`."""

    def __init__(self, space: Space, plant: Chemostat, step: float | None) -> None:
        self._space, self._plant = space, plant
        (self._z,) = space.invariants
        # About a hundredth of the fastest growth time, as a round number.
        self._step = step or 10.0 ** round(math.log10(0.01 / plant.mu0[1]))

    def applies(self, box: Box, inputs: Mapping[str, Pair]) -> bool:
        """The derivation takes finite bounds, and flows that are not negative."""
        flows = (*self._plant.supply(inputs), *self._plant.D(inputs), *self._plant.loss(inputs))
        return all(0 <= value < INF for value in (*flows, box[self._plant.x][1], box[self._plant.s][1]))

    def advance(self, box: Box, inputs: Mapping[str, Pair], duration: float) -> tuple[Box, Box]:
        """The box after `duration`, and the states' ranges on the way. Raises EmptyError."""
        plant, box = self._plant, dict(box)
        loss, supply, D, retention = (f(inputs) for f in (plant.loss, plant.supply, plant.D, plant.retention))
        count = max(math.ceil(min(duration / self._step - 1e-6, _MAX_STEPS)), 1)
        h, all_x, all_s = duration / count, box[plant.x], box[plant.s]
        for _ in range(count):
            box[plant.x], box[plant.s], X, S = self._predict(box[plant.x], box[plant.s], loss, supply, D, h)
            gain, z = add(supply, multiply(retention, X)), box[self._z]
            box[self._z] = relax(z[0], gain[0], D[1], h), relax(z[1], gain[1], D[0], h)
            self._space.pad(box)
            self._space.contract(box)
            all_x, all_s = hull(all_x, X), hull(all_s, S)
        return box, {plant.x: hull(all_x, box[plant.x]), plant.s: hull(all_s, box[plant.s])}

    def _predict(
        self, x: Pair, s: Pair, loss: Pair, supply: Pair, D: Pair, h: float
    ) -> tuple[Pair, Pair, Pair, Pair]:
        """x and s after one step, and their ranges X and S throughout it."""
        plant = self._plant
        mu0, ks, c, k = plant.mu0, plant.ks, plant.inhibition, plant.k
        S = (0.0, max(s[1], supply[1] / D[0]) if D[0] > 1e-12 else s[1] + supply[1] * h)
        for _ in range(_PASSES):
            rho = plant.rho(*S)
            new_x = multiply(x, (exp((mu0[0] * rho[0] - loss[1]) * h), exp((mu0[1] * rho[1] - loss[0]) * h)))
            X = hull(x, new_x)
            fastest = D[1] + k[1] * mu0[1] * X[1] / (ks[0] + S[0] + c[0] * S[0] * S[0])
            slowest = D[0] + k[0] * mu0[0] * X[0] / (ks[1] + S[1] + c[1] * S[1] * S[1])
            new_s = relax(s[0], supply[0], fastest, h), relax(s[1], supply[1], slowest, h)
            S = hull(s, new_s)
        return new_x, new_s, X, S
