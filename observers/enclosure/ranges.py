"""The range of a polynomial over intervals of its states, inputs and parameters.

Interval arithmetic is exact when each symbol occurs once. So a factor that occurs both above and below a
fraction bar is divided out first: S / (K + S) is evaluated as 1 / (K / S + 1). Terms that differ only
in their parameters are collected: a r - b r is evaluated as (a - b) r.
"""

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import TypeAlias

from observers.enclosure.arithmetic import ATOMS, EVERYTHING, Pair, add, multiply, whole_power
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import Monomial, Polynomial

Range: TypeAlias = Callable[[Mapping[str, Pair]], Pair]


def range_of(form: NormalForm, polynomial: Polynomial) -> Range:
    """A function from the intervals of the states and inputs. The parameters' are built in."""
    terms, parameters = [], form.model.parameters
    for varying, constant in polynomial.by(lambda name: name not in parameters).items():
        whole = Polynomial.product(varying) * constant
        if len(constant) > 1 and (varying or constant.common.factors):
            ((shared, _),) = Polynomial.product(varying) * constant.common
            terms.append(_term(form, shared, range_of(form, constant / constant.common)({})))
        else:
            terms += [_term(form, monomial, _exactly(number)) for monomial, number in whole]
    if len(terms) == 1:
        return terms[0]

    def total(values: Mapping[str, Pair]) -> Pair:
        result = (0.0, 0.0)
        for term in terms:
            result = add(result, term(values))
        return result

    return total


def _exactly(number: Fraction) -> Pair:
    return (float(number), float(number)) if abs(number) < 1e300 else EVERYTHING


def _term(form: NormalForm, monomial: Monomial, constant: Pair) -> Range:
    powers, factors = dict(monomial), []
    for name, power in monomial:
        if power == -1 and name in form.atoms and form.atoms[name].operation == "sum":
            del powers[name]
            below = _divide_out(form, form.atoms[name].arguments[0], powers)
            factors.append(_raised(range_of(form, below), -1))
    for name, power in powers.items():
        if entry := form.model.parameters.get(name):
            constant = multiply(constant, whole_power((entry.value.lower, entry.value.upper), power))
        elif power:
            factors.append(_raised(_factor(form, name), power))

    def product(values: Mapping[str, Pair]) -> Pair:
        result = constant
        for each in factors:
            result = multiply(result, each(values))
        return result

    return product


def _divide_out(form: NormalForm, below: Polynomial, above: dict[str, int]) -> Polynomial:
    """Take from `above` the factors that `below` has too, and divide `below` by them."""
    if not below.factors <= form.non_negative or any(number < 0 for _, number in below):
        return below
    shared = {name: min(power, max(below.powers(name))) for name, power in above.items() if power > 0}
    for name, power in shared.items():
        above[name] -= power
    return below / Polynomial.product(shared.items())


def _factor(form: NormalForm, name: str) -> Range:
    if name not in form.atoms:
        return operator.itemgetter(name)
    apply = ATOMS[form.atoms[name].operation]
    arguments = [range_of(form, argument) for argument in form.atoms[name].arguments]
    return lambda values: apply(*[argument(values) for argument in arguments])


def _raised(base: Range, power: int) -> Range:
    return base if power == 1 else lambda values: whole_power(base(values), power)
