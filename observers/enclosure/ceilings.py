"""For each state, a sum of states that no reaction can raise, whatever the yields within their intervals.

With x' = N r + transport and rates r >= 0, weights w >= 0 for which w' N <= 0 give a sum that only the feed
can raise. A linear programme finds the least such weights. They are plain numbers, so a doubtful yield is
not counted twice. The sum's balance is true for any weights, so nothing rests on the solver.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from observers.enclosure.ranges import range_of
from observers.model.structure.invariants import Invariant, Terms
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ZERO, Polynomial
from observers.model.structure.probe import size


def ceilings(form: NormalForm, derivatives: Mapping[str, Polynomial]) -> Iterator[Invariant]:
    """Only those that take in three states or more, as `partial_invariants` has the rest."""
    terms = Terms(form, ())
    names = terms.reactants
    by_state = [terms.reactions(derivatives[name], [(each,) for each in names]) for name in names]
    greatest = []
    for reaction in dict.fromkeys(term for each in by_state for term in each):
        column = [each.get(reaction, ZERO) for each in by_state]
        shared = Polynomial(tuple(term for entry in column for term in entry)).common
        greatest.append([range_of(form, entry / shared)({})[1] for entry in column])
    if len(names) < 3 or not greatest or not np.isfinite(greatest).all():
        return
    from scipy.optimize import linprog  # large, and most models have no need of it

    costs, found = [size(form.model, name) for name in names], set()
    for name in names:
        bounds = [(1, 1) if each == name else (0, None) for each in names]
        solved = linprog(costs, greatest, np.zeros(len(greatest)), bounds=bounds)
        weights = (
            {each: float(w) for each, w in zip(names, solved.x, strict=True) if w > 0}
            if solved.success
            else {}
        )
        if len(weights) > 2 and (key := frozenset(weights)) not in found:
            found.add(key)
            yield terms.weighted(
                {each: Polynomial.number(w) for each, w in weights.items()}, name, derivatives
            )
