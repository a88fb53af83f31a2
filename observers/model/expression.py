"""Algebraic expressions as trees, and their value in any arithmetic.

An arithmetic maps each operation to a function, so one tree serves floats, symbols, intervals and units.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Number:
    """A constant."""

    value: float


@dataclass(frozen=True)
class Symbol:
    """A state, parameter, input, rate or output."""

    name: str


@dataclass(frozen=True)
class Call:
    """One of + - * / ^ < <=, "neg" or a function in FUNCTIONS. A comparison is 1 if it holds, or else 0."""

    operation: str
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Number | Symbol | Call
Arithmetic: TypeAlias = Mapping[str, Callable[..., Any]]

# The whitelist, with the number of arguments of each function.
FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "tanh": 1, "min": 2, "max": 2}
FUNCTIONS |= {"sin": 1, "cos": 1, "if": 3}
COMPARISONS = ("<", "<=")

# The start of an arithmetic for any type that overloads Python's operators. "number" converts a constant.
OPERATORS: Arithmetic = {
    "number": float,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}


def _or_nan(function: Callable[..., float]) -> Callable[..., float]:
    def total(*arguments: float) -> float:
        try:
            return function(*arguments)
        except (ArithmeticError, ValueError):
            return math.nan

    return total


def _power(base: float, exponent: float) -> float:
    return math.pow(0.0 if base < 0 and exponent % 1 else base, exponent)


# Plain floats. What is undefined comes out as NaN. In every arithmetic, a root of less than zero is zero.
FLOATS: Arithmetic = {
    **OPERATORS,
    "/": lambda a, b: a / b if b else math.nan,
    "^": _or_nan(_power),
    "exp": _or_nan(math.exp),
    "log": _or_nan(math.log),
    "sqrt": lambda a: math.sqrt(max(a, 0.0)),
    "abs": abs,
    "tanh": math.tanh,
    "min": min,
    "max": max,
    "sin": _or_nan(math.sin),
    "cos": _or_nan(math.cos),
    "<": lambda a, b: float(a < b),
    "<=": lambda a, b: float(a <= b),
    "if": lambda holds, a, b: a if holds else b,
}


def translate(expression: Expression, arithmetic: Arithmetic) -> Callable[[Mapping[str, Any]], Any]:
    """A function from the symbols' values to the expression's. It walks the tree only once."""
    if isinstance(expression, Number):
        constant = arithmetic["number"](expression.value)
        return lambda _: constant
    if isinstance(expression, Symbol):
        return operator.itemgetter(expression.name)
    apply = arithmetic[expression.operation]
    first, *rest = (translate(argument, arithmetic) for argument in expression.arguments)
    if not rest:
        return lambda values: apply(first(values))
    if len(rest) > 1:
        return lambda values: apply(first(values), *[each(values) for each in rest])
    second = rest[0]
    return lambda values: apply(first(values), second(values))


def walk(expression: Expression) -> Iterator[Expression]:
    """The expression and every part of it."""
    pending = [expression]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Call):
            pending.extend(reversed(part.arguments))


def symbols(expression: Expression) -> set[str]:
    """The names that an expression uses."""
    return {part.name for part in walk(expression) if isinstance(part, Symbol)}


def show(expression: Expression, *, nested: bool = False) -> str:
    """The expression as text, for messages."""
    if not isinstance(expression, Call):
        return expression.name if isinstance(expression, Symbol) else f"{expression.value:g}"
    if expression.operation in FUNCTIONS:
        return f"{expression.operation}({', '.join(map(show, expression.arguments))})"
    parts = [show(argument, nested=True) for argument in expression.arguments]
    text = f"-{parts[0]}" if expression.operation == "neg" else f" {expression.operation} ".join(parts)
    return f"({text})" if nested else text
