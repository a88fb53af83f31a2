"""A model's equations multiplied out, so that two spellings of the same algebra look the same.

Each equation becomes a polynomial. Its factors are symbols and atoms: the parts that cannot be multiplied
out, such as a denominator or an exp(). A parameter that is known exactly becomes a number.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce

from observers.model.definition import Model
from observers.model.expression import COMPARISONS, FLOATS, FUNCTIONS, OPERATORS, Arithmetic, Symbol
from observers.model.structure.polynomial import ONE, ZERO, Polynomial, factor

_MAX_TERMS = 64  # a longer product stays in brackets
_MAX_POWER = 8
_MAX_BITS = 4000  # of an exact coefficient


@dataclass(frozen=True)
class Atom:
    """A function, a comparison, "^", "/", "*" or "sum" (plain brackets), with its arguments."""

    operation: str
    arguments: tuple[Polynomial, ...]


class NormalForm:
    """The `derivatives` and `outputs` of a model by symbol, and the `atoms` that they use."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.atoms: dict[str, Atom] = {}
        self._names: dict[Atom, str] = {}
        self._uses = {name: {name} for name in (*model.states, *model.inputs, *model.parameters)}
        self.non_negative = {name for name, state in model.states.items() if state.bounds.lower >= 0}
        self.non_negative |= {name for name, entry in model.parameters.items() if entry.value.lower >= 0}
        values = {name: factor(name) for name in self._uses}
        for name, entry in model.parameters.items():
            if not entry.value.half_width:
                values[name] = Polynomial.number(entry.value.mid)
        arithmetic: Arithmetic = {
            **OPERATORS,
            **{name: partial(self.call, name) for name in (*FUNCTIONS, *COMPARISONS)},
            "number": Polynomial.number,
            "*": self._multiply,
            "/": self._divide,
            "^": self._power,
        }
        trees = [*(state.derivative for state in model.states.values()), *map(Symbol, model.outputs)]
        results = iter(model.evaluator(trees, arithmetic)(values))
        self.derivatives: dict[str, Polynomial] = {name: next(results) for name in model.states}
        self.outputs: dict[str, Polynomial] = {name: next(results) for name in model.outputs}

    def depends(self, name: str, symbols: Collection[str]) -> bool:
        """Whether a factor is one of `symbols` or an atom that holds one."""
        return not self._uses[name].isdisjoint(symbols)

    def symbols(self, polynomial: Polynomial) -> set[str]:
        """The states, inputs and uncertain parameters that a polynomial depends on."""
        return set().union(*(self._uses[name] for name in polynomial.factors))

    def _is_non_negative(self, polynomial: Polynomial) -> bool:
        return polynomial.factors <= self.non_negative and all(number > 0 for _, number in polynomial)

    def _atom(self, operation: str, *arguments: Polynomial) -> Polynomial:
        atom = Atom(operation, arguments)
        if atom not in self._names:
            name = self._names[atom] = f"#{len(self.atoms)}"
            self.atoms[name] = atom
            self._uses[name] = set().union(*map(self.symbols, arguments))
            signs = [self._is_non_negative(argument) for argument in arguments]
            keeps_sign = operation not in ("log", "sin", "cos") and (any if operation == "max" else all)(
                signs
            )
            if keeps_sign or operation in ("exp", "sqrt", "abs", *COMPARISONS):
                self.non_negative.add(name)
        return factor(self._names[atom])

    def _multiply(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if _bits(a) + _bits(b) > _MAX_BITS:
            return self._atom("*", a, b)
        if len(a) * len(b) > _MAX_TERMS:
            return self._bracket(a) * self._bracket(b)
        return a * b

    def _divide(self, a: Polynomial, b: Polynomial) -> Polynomial:
        return self._multiply(a, ONE / self._bracket(b)) if b else self._atom("/", a, b)

    def _bracket(self, polynomial: Polynomial) -> Polynomial:
        """As one term. Whatever is common to a sum comes out first, so its multiples share one atom."""
        if len(polynomial) < 2:
            return polynomial
        common = polynomial.common
        common *= Polynomial((((), (polynomial / common).terms[0][1]),))
        return common * self._atom("sum", polynomial / common)

    def _power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        power = _constant(exponent)
        if power is None or not power.is_integer() or abs(power) > _MAX_POWER:
            return self.call("^", base, exponent)
        # Brackets keep a square of either sign from turning into a difference of large terms.
        base = base if self._is_non_negative(base) else self._bracket(base)
        product = reduce(self._multiply, [base] * int(abs(power)), ONE)
        return product if power >= 0 else self._divide(ONE, product)

    def call(self, operation: str, *arguments: Polynomial) -> Polynomial:
        """A function of polynomials: a number if it can be, and otherwise an atom."""
        numbers = [_constant(argument) for argument in arguments]
        if None not in numbers and math.isfinite(value := FLOATS[operation](*numbers)):
            return Polynomial.number(value)
        if operation == "if" and numbers[0] is not None:
            return arguments[1 if numbers[0] else 2]
        if operation in ("min", "max"):
            arguments = tuple(sorted(arguments))
        is_guard = operation == "abs" or (operation == "max" and arguments[0] == ZERO)
        if is_guard and self._is_non_negative(arguments[-1]):
            return arguments[-1]
        return self._atom(operation, *arguments)


def _constant(polynomial: Polynomial) -> float | None:
    value = sum((number for _, number in polynomial), Fraction(0))
    return None if polynomial.factors or abs(value) > 1e300 else float(value)


def _bits(polynomial: Polynomial) -> int:
    return max((n.numerator.bit_length() + n.denominator.bit_length() for _, n in polynomial), default=0)
