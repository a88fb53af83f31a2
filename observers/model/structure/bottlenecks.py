"""Overflow, rewritten so that interval arithmetic can see that it is never negative.

A bottleneck R = min(a, b) comes with an overflow a - R and a spare capacity 1 - R / b. Ranging a and R apart
makes both far too wide. So with O = max(a - b, 0) and C = max(1 - a / b, 0), the equations get

    a = R + O    and    R / b = 1 - C.
"""

from collections.abc import Mapping

from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import ONE, ZERO, Polynomial, factor


def split_bottlenecks(form: NormalForm) -> dict[str, Polynomial]:
    """The derivatives in these terms, wherever a is one term that varies and b a positive constant."""
    derivatives, parameters = dict(form.derivatives), form.model.parameters
    for name, atom in list(form.atoms.items()):
        if atom.operation != "min" or any(len(argument) != 1 for argument in atom.arguments):
            continue
        b, a = sorted(atom.arguments, key=lambda argument: not argument.factors <= parameters.keys())
        positive = all(each in parameters and parameters[each].value.lower > 0 for each in b.factors)
        if not positive or b.terms[0][1] <= 0 or a.factors <= parameters.keys():
            continue
        R = factor(name)
        derivatives = _substitute(derivatives, a, R + form.call("max", a - b, ZERO))
        if b.factors:
            derivatives = _substitute(derivatives, R / b, ONE - form.call("max", ONE - a / b, ZERO))
    return derivatives


def _substitute(given: Mapping[str, Polynomial], old: Polynomial, new: Polynomial) -> dict[str, Polynomial]:
    """In every term of which the single term `old` is a factor."""

    def replaced(term: Polynomial) -> Polynomial:
        holds = all(term.powers(name)[0] / power >= 1 for name, power in old.terms[0][0])
        return term / old * new if holds else term

    return {
        name: sum((replaced(Polynomial((term,))) for term in polynomial), ZERO)
        for name, polynomial in given.items()
    }
