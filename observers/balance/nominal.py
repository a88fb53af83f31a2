"""A model at its nominal parameters, multiplied out and evaluated on numbers."""

from collections.abc import Callable, Mapping

from observers.model.definition import Model
from observers.model.expression import FLOATS, Call, Expression, Number, Symbol, translate
from observers.model.structure.normal_form import NormalForm
from observers.model.structure.polynomial import Polynomial


def nominal_form(model: Model) -> NormalForm:
    """The normal form in which every parameter is a number."""
    return NormalForm(
        model.with_values(parameters={name: p.value.nominal for name, p in model.parameters.items()})
    )


def value_of(form: NormalForm, polynomial: Polynomial) -> Callable[[Mapping[str, float]], float]:
    """A function of the states and inputs. It is NaN where the polynomial is undefined."""
    return translate(_tree(form, polynomial), FLOATS)


def _tree(form: NormalForm, polynomial: Polynomial) -> Expression:
    terms = []
    for monomial, coefficient in polynomial:
        term: Expression = Number(float(coefficient))
        for name, power in monomial:
            base = _factor(form, name)
            base = base if abs(power) == 1 else Call("^", (base, Number(abs(power))))
            term = Call("*" if power > 0 else "/", (term, base))
        terms.append(term)
    return _sum(terms)


def _sum(terms: list[Expression]) -> Expression:
    if len(terms) < 2:
        return terms[0] if terms else Number(0.0)
    return Call("+", (_sum(terms[::2]), _sum(terms[1::2])))


def _factor(form: NormalForm, name: str) -> Expression:
    if (atom := form.atoms.get(name)) is None:
        return Symbol(name)
    arguments = tuple(_tree(form, argument) for argument in atom.arguments)
    return arguments[0] if atom.operation == "sum" else Call(atom.operation, arguments)
