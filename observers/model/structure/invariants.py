"""Reaction invariants: sums of states in whose balance the reaction rates cancel.

With x' = mu x - D x and s' = D (s_in - s) - k mu x, the sum z = s + k x obeys z' = D s_in - D z whatever mu
is (Bastin and Dochain, 1990). Gaussian elimination on the stoichiometry finds every such sum. Products of
two states are tried as well, which finds the total nutrient S + Q X of a quota model.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, combinations
from typing import TypeAlias

from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ONE, ZERO, Monomial, Polynomial, factor

Part: TypeAlias = tuple[str, ...]  # a state, or the product of two

_MAX_STATES_FOR_PRODUCTS = 8
_MAX_TERMS = 400
_MAX_PARTIAL, _MAX_TERMS_FOR_PARTIAL = 10, 40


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
    f, terms = form.derivatives, Terms(form, measured)
    rows: dict[Part, Polynomial] = {(name,): f[name] for name in terms.reactants}
    found = _eliminate(terms, rows)
    if len(terms.reactants) <= _MAX_STATES_FOR_PRODUCTS and sum(map(len, f.values())) <= _MAX_TERMS:
        rows |= {(a, b): f[a] * factor(b) + factor(a) * f[b] for a, b in combinations(terms.reactants, 2)}
        found += [z for z in _eliminate(terms, rows) if any(len(part) > 1 for part in z.weights)]
    return found


def partial_invariants(
    form: NormalForm, derivatives: Mapping[str, Polynomial], known: Collection[Invariant]
) -> list[Invariant]:
    """Sums of two states in which one reaction cancels, or of three in which two do. Others remain.

    Where maintenance or a by-product spoils every invariant, these still say that no more biomass can form
    than there was substrate for.
    """
    terms = Terms(form, ())
    parts = [(name,) for name in terms.reactants if len(derivatives[name]) <= _MAX_TERMS_FOR_PARTIAL]
    rows = [_Row({part: ONE}, derivatives[part[0]]) for part in parts]

    def cancelled(
        one: _Row, other: _Row, spared: Collection[Monomial] = ()
    ) -> Iterator[tuple[Monomial, _Row]]:
        ours, theirs = (terms.reactions(row.derivative, parts) for row in (one, other))
        if theirs.keys().isdisjoint(spared):
            for term in (term for term in ours if term in theirs and len(theirs[term]) == 1):
                yield term, one.combine(ONE, other, -ours[term] / theirs[term])

    pairs = [each for one, other in combinations(rows, 2) for each in cancelled(one, other)]
    triples = (
        triple
        for term, pair in pairs
        for row in rows
        if row.weights.keys().isdisjoint(pair.weights)
        for _, triple in cancelled(pair, row, [term])
    )
    found, seen = list[Invariant](), {frozenset(z.weights) for z in known}
    remainders = set[tuple[frozenset[Part], frozenset[Monomial]]]()
    for row in chain((pair for _, pair in pairs), triples):
        key = frozenset(row.weights), frozenset(terms.reactions(row.derivative, parts))
        if key not in remainders and not any(each <= key[0] for each in seen):
            remainders.add(key)
            own = next(iter(row.weights))
            found.append(terms.balance(row, own, derivatives[own[0]]))
        if len(found) == _MAX_PARTIAL:
            break
    return found


class Terms:
    """Tells the reactions in a balance from its transport."""

    def __init__(self, form: NormalForm, measured: Collection[str]) -> None:
        self._form, states = form, form.model.states
        self._varying = [*states, *form.model.inputs]
        # A state such as the volume, which only the inputs move, is no reactant.
        self.reactants = [
            name for name in states if not form.symbols(form.derivatives[name]).isdisjoint(states)
        ]
        self.reactants.sort(key=lambda name: name not in measured)

    def reactions(self, derivative: Polynomial, parts: Collection[Part]) -> dict[Monomial, Polynomial]:
        """The constant coefficient of each term that is not linear in the parts."""
        form, harmless = self._form, {(), *(as_polynomial(part).terms[0][0] for part in parts)}
        return {
            term: coefficient
            for term, coefficient in derivative.by(lambda name: form.depends(name, self._varying)).items()
            if tuple(entry for entry in term if form.depends(entry[0], self.reactants)) not in harmless
        }

    def weighted(
        self, weights: Mapping[str, Polynomial], own: str, derivatives: Mapping[str, Polynomial]
    ) -> Invariant:
        """The balance of any sum of states."""
        total = sum((weight * derivatives[name] for name, weight in weights.items()), ZERO)
        return self.balance(
            _Row({(name,): w for name, w in weights.items()}, total), (own,), derivatives[own]
        )

    def balance(self, row: _Row, part: Part, derivative: Polynomial) -> Invariant:
        """Any loss gives a true balance. This one takes the row's own part out of the gain."""
        total, own = (row.derivative, row.weights[part]) if len(row.weights[part]) == 1 else (derivative, ONE)
        by_reactants = total.by(lambda name: self._form.depends(name, self.reactants))
        loss = -by_reactants.get(as_polynomial(part).terms[0][0], ZERO) / own
        z = sum((weight * as_polynomial(each) for each, weight in row.weights.items()), ZERO)
        return Invariant(row.weights, row.derivative + loss * z, loss)


def _eliminate(terms: Terms, rows: Mapping[Part, Polynomial]) -> list[Invariant]:
    pivots: list[tuple[Monomial, Polynomial, _Row]] = []
    found = []
    for part, derivative in rows.items():
        row = _Row({part: ONE}, derivative)
        for reaction, pivot, other in pivots:
            if len(row.derivative) <= _MAX_TERMS and (
                entry := terms.reactions(row.derivative, rows).get(reaction)
            ):
                divisible = len(pivot) == 1
                row = row.combine(ONE if divisible else pivot, other, -entry / (pivot if divisible else ONE))
        if len(row.derivative) > _MAX_TERMS:
            continue
        if left := terms.reactions(row.derivative, rows):
            pivots.append((*min(left.items(), key=lambda item: len(item[1])), row))
        elif len(row.weights) > 1:
            found.append(terms.balance(row, part, derivative))
    return found
