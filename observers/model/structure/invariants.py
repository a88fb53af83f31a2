"""Reaction invariants: sums of states in whose balance the reaction rates cancel.

With x' = mu x - D x and s' = D (s_in - s) - k mu x, the sum z = s + k x obeys z' = D s_in - D z whatever mu
is (Bastin and Dochain, 1990). Gaussian elimination on the stoichiometry finds every such sum. Products of
two states are tried as well, which finds the total nutrient S + Q X of a quota model.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ONE, ZERO, Monomial, Polynomial, factor

Part: TypeAlias = tuple[str, ...]  # a state, or the product of two

_MAX_STATES_FOR_PRODUCTS = 8
_MAX_TERMS = 400


@dataclass(frozen=True)
class Invariant:
    """z is the sum of `weights` times parts, and z' = gain - loss z. Weights hold only parameters."""

    weights: Mapping[Part, Polynomial]
    gain: Polynomial
    loss: Polynomial


@dataclass(frozen=True)
class _Row:
    weights: Mapping[Part, Polynomial]
    derivative: Polynomial

    def combine(self, mine: Polynomial, other: "_Row", theirs: Polynomial) -> "_Row":
        weights = {
            part: mine * self.weights.get(part, ZERO) + theirs * other.weights.get(part, ZERO)
            for part in {**self.weights, **other.weights}
        }
        derivative = mine * self.derivative + theirs * other.derivative
        return _Row({part: weight for part, weight in weights.items() if weight}, derivative)


def as_polynomial(part: Part) -> Polynomial:
    """The product of a part's states."""
    return Polynomial.product((name, 1) for name in part)


def invariants(form: NormalForm, measured: Collection[str] = ()) -> list[Invariant]:
    """A basis. As far as can be, each pairs one unmeasured part, which comes first, with measured ones."""
    states, f = form.model.states, form.derivatives
    # A state such as the volume, which only the inputs move, is no reactant.
    reactants = [name for name in states if not form.symbols(f[name]).isdisjoint(states)]
    reactants.sort(key=lambda name: name not in measured)
    rows: dict[Part, Polynomial] = {(name,): f[name] for name in reactants}
    found = _eliminate(form, rows, reactants)
    if len(reactants) <= _MAX_STATES_FOR_PRODUCTS and sum(map(len, f.values())) <= _MAX_TERMS:
        rows |= {(a, b): f[a] * factor(b) + factor(a) * f[b] for a, b in combinations(reactants, 2)}
        found += [z for z in _eliminate(form, rows, reactants) if any(len(part) > 1 for part in z.weights)]
    return found


def _eliminate(form: NormalForm, rows: Mapping[Part, Polynomial], reactants: list[str]) -> list[Invariant]:
    varying = [*form.model.states, *form.model.inputs]
    harmless = {(), *(as_polynomial(part).terms[0][0] for part in rows)}

    def by_reactants(polynomial: Polynomial) -> dict[Monomial, Polynomial]:
        return polynomial.by(lambda name: form.depends(name, reactants))

    def reactions(row: _Row) -> dict[Monomial, Polynomial]:
        """The constant coefficient of each term that is not linear in the parts."""
        return {
            term: coefficient
            for term, coefficient in row.derivative.by(lambda name: form.depends(name, varying)).items()
            if tuple(entry for entry in term if form.depends(entry[0], reactants)) not in harmless
        }

    pivots: list[tuple[Monomial, Polynomial, _Row]] = []
    found = []
    for part, derivative in rows.items():
        row = _Row({part: ONE}, derivative)
        for reaction, pivot, other in pivots:
            if len(row.derivative) <= _MAX_TERMS and (entry := reactions(row).get(reaction)):
                divisible = len(pivot) == 1
                row = row.combine(ONE if divisible else pivot, other, -entry / (pivot if divisible else ONE))
        if len(row.derivative) > _MAX_TERMS:
            continue
        if left := reactions(row):
            pivots.append((*min(left.items(), key=lambda item: len(item[1])), row))
        elif len(row.weights) > 1:
            # Any loss gives a true balance. This one takes the row's own part out of the gain.
            total, own = (
                (row.derivative, row.weights[part]) if len(row.weights[part]) == 1 else (derivative, ONE)
            )
            loss = -by_reactants(total).get(as_polynomial(part).terms[0][0], ZERO) / own
            z = sum((weight * as_polynomial(each) for each, weight in row.weights.items()), ZERO)
            found.append(Invariant(row.weights, row.derivative + loss * z, loss))
    return found
