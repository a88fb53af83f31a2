"""Finding a measured substrate S and a biomass X whose equations are linear in X:

S' = a(S, u) + b(S, u) X        X' = r(S, u) X
"""

from collections.abc import Collection
from dataclasses import dataclass

from observers.errors import ObserverError
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ZERO, Polynomial
from observers.model.structure.probe import listed


@dataclass(frozen=True)
class Culture:
    """The two symbols, and the yield Y if growth takes substrate in a constant proportion."""

    S: str
    X: str
    Y: float | None


def linear_parts(form: NormalForm, polynomial: Polynomial, X: str) -> tuple[Polynomial, Polynomial] | None:
    """(a, b) such that the polynomial is a + b X, if it has that form."""
    groups = polynomial.by(lambda name: form.depends(name, [X]))
    parts = groups.pop((), ZERO), groups.pop(((X, 1),), ZERO)
    return None if groups else parts


def find_culture(form: NormalForm, sensors: Collection[str]) -> Culture:
    """In a nominal form. Raises ObserverError with what the model or the sensors lack."""
    states, f = form.model.states, form.derivatives
    measured = [name for name in states if name in sensors]
    found = []
    for S, X in ((S, X) for S in measured for X in states if X != S):
        if (form.symbols(f[S]) | form.symbols(f[X])) & states.keys() == {S, X}:
            of_S, of_X = linear_parts(form, f[S], X), linear_parts(form, f[X], X)
            if of_S and of_X and of_S[1] and of_X[1] and not of_X[0]:
                found.append(Culture(S, X, _yield(form, S, of_X[1], of_S[1])))
    if not found:
        raise ObserverError(
            "this method needs a sensor for a substrate S, and a biomass X with X' = r(S) X and "
            f"S' = a(S) + b(S) X; {form.model.name} has no such pair for {listed(measured)}. "
            "Measure the substrate, or use asymptotic or joint-mhe"
        )
    return max(found, key=lambda culture: culture.Y is not None)


def _yield(form: NormalForm, S: str, r: Polynomial, b: Polynomial) -> float | None:
    """The Y for which r + Y b does not depend on S."""
    growth, uptake = (Polynomial.of(t for t in p if S in form.symbols(Polynomial((t,)))) for p in (r, b))
    if not growth or len(growth) != len(uptake):
        return None
    Y = Polynomial((((), -growth.terms[0][1] / uptake.terms[0][1]),))
    return None if growth + Y * uptake or Y.terms[0][1] <= 0 else float(Y.terms[0][1])
