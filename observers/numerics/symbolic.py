"""A model as CasADi expressions, from which derivatives follow, and a cheap way to call the result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from observers.arrays import Array
from observers.errors import NumericalError
from observers.model.definition import Model
from observers.model.expression import OPERATORS, Arithmetic, Symbol

# Logarithms and negative powers are evaluated just above zero, where they would be infinite.
_TINY = 1e-30
# Below this a root is a straight line, as no integrator can follow its infinite slope into zero.
_STRAIGHT = 1e-12


def _power(base: Any, exponent: Any) -> Any:
    if exponent.is_constant() and float(exponent).is_integer():
        return base**exponent
    least = ca.if_else(exponent > 0, _STRAIGHT, _TINY)
    share = ca.if_else(exponent > 0, ca.if_else(base < 0, 0, base / _STRAIGHT), 1)
    return ca.if_else(base < least, share * least**exponent, ca.fmax(base, least) ** exponent)


def _above_zero(value: Any) -> Any:
    return ca.if_else(value < 0, math.nan, ca.fmax(value, _TINY))


_SYMBOLS: Arithmetic = {
    **OPERATORS,
    "number": ca.SX,
    "^": _power,
    "exp": ca.exp,
    "log": lambda value: ca.log(_above_zero(value)),
    "sqrt": lambda value: _power(value, ca.SX(0.5)),
    "abs": ca.fabs,
    "tanh": ca.tanh,
    # At a tie the slope is that of the argument that varies, as in max(0, S) at S = 0.
    "min": lambda a, b: ca.if_else(a <= b if b.is_constant() else a < b, a, b),
    "max": lambda a, b: ca.if_else(a >= b if b.is_constant() else a > b, a, b),
    "sin": ca.sin,
    "cos": ca.cos,
    "<": ca.lt,
    "<=": ca.le,
    "if": ca.if_else,
}


def equations(model: Model, values: Mapping[str, Any]) -> tuple[Any, Any]:
    """The columns f and h, given a CasADi expression for each state, input and parameter."""
    trees = [*(state.derivative for state in model.states.values()), *map(Symbol, model.outputs)]
    results = model.evaluator(trees, _SYMBOLS)(values)
    return column(results[: len(model.states)]), column(results[len(model.states) :])


def column(entries: Sequence[Any]) -> Any:
    """A symbolic column, even of no entries."""
    return ca.vertcat(ca.SX(0, 1), *entries)


def symmetric(matrix: Any) -> Any:
    """From the upper triangle, which halves the work and leaves rounding no room to tilt it."""
    return ca.triu2symm(ca.triu(matrix))


class BoundCall:
    """A function tied to its argument and result arrays. `run()` skips CasADi's costly conversions."""

    def __init__(self, function: Any, arguments: Sequence[Array], result: Array) -> None:
        # CasADi keeps only addresses, so the owners must be kept alive here.
        self._owners = (function, arguments, result)
        self._buffer, self.run = function.buffer()
        for index, argument in enumerate(arguments):
            self._buffer.set_arg(index, np.asarray(argument).data)
        self._buffer.set_res(0, np.asarray(result).data)


class Compiled:
    """Symbolic algebra as a function of arrays, at a few microseconds a call.

    Each argument is a flat array, and the result is all the expressions in one. Matrices go by rows.
    """

    def __init__(self, symbols: Sequence[Any], expressions: Sequence[Any]) -> None:
        flat = ca.densify(column([ca.vec(expression.T) for expression in expressions]))
        function = ca.Function("compiled", [ca.vec(symbol.T) for symbol in symbols], [flat], {"cse": True})
        self._arguments = [np.zeros(symbol.numel()) for symbol in symbols]
        self._result = np.zeros(flat.numel())
        self._call = BoundCall(function, self._arguments, self._result)

    def __call__(self, *arguments: Any) -> Array:
        """Raises NumericalError unless the whole result is finite."""
        for index, target in enumerate(self._arguments):
            target[...] = arguments[index]
        self._call.run()
        return require_finite(self._result).copy()


def require_finite(results: Array) -> Array:
    """The same flat array, or NumericalError."""
    if not math.isfinite(results.dot(results)):
        raise NumericalError("the model's equations have no finite value here")
    return results
