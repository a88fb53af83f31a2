"""Expressions written out as one Python function on floats, which is much faster than walking their trees.

The text holds only numbers, signs and names of our own making. Nothing of a model file's text gets into it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from observers.model.expression import FLOATS, Arithmetic

Function: TypeAlias = Callable[[Sequence[float], Sequence[float], Sequence[float]], list[float]]

# The commonest of FLOATS, spelt out. The others are called.
_INLINE = {
    "+": "{0} + {1}",
    "-": "{0} - {1}",
    "*": "{0} * {1}",
    "/": "{0} / {1} if {1} else nan",
    "neg": "-{0}",
    "min": "{1} if {1} < {0} else {0}",
    "max": "{1} if {1} > {0} else {0}",
    "if": "{1} if {0} else {2}",
}
_CALLED = {operation: f"f{index}" for index, operation in enumerate(FLOATS)}


class Program:
    """A function of x, u and p in the making. Its `arithmetic` works on the names of its variables."""

    def __init__(self, bounds: Sequence[tuple[float, float]], inputs: int, parameters: int) -> None:
        self._lines: list[str] = []
        self.arithmetic: Arithmetic = {operation: partial(self._apply, operation) for operation in FLOATS}
        self.arguments: list[str] = []
        for group, count in {"x": len(bounds), "u": inputs, "p": parameters}.items():
            names = [f"{group}{index}" for index in range(count)]
            self._lines += [f"[{', '.join(names)}] = {group}", *(f"{name} = float({name})" for name in names)]
            self.arguments += names
        for x, (lower, upper) in zip(self.arguments, bounds, strict=False):
            self._lines += [f"if {x} < {float(lower)}: {x} = {float(lower)}"] * math.isfinite(lower)
            self._lines += [f"if {x} > {float(upper)}: {x} = {float(upper)}"] * math.isfinite(upper)

    def returning(self, results: Sequence[str]) -> Function:
        """The finished function."""
        lines = ["def function(x, u, p):", *self._lines, f"return [{', '.join(results)}]"]
        scope: dict[str, Any] = {name: FLOATS[operation] for operation, name in _CALLED.items()}
        scope |= {"nan": math.nan, "inf": math.inf}
        exec(compile("\n    ".join(lines), "<model>", "exec"), scope)
        function: Function = scope["function"]
        return function

    def _apply(self, operation: str, *arguments: Any) -> str:
        if operation == "number":
            return f"({float(arguments[0])})"
        text = _INLINE.get(operation) or f"{_CALLED[operation]}({', '.join(arguments)})"
        result = f"v{len(self._lines)}"
        self._lines.append(f"{result} = {text.format(*arguments)}")
        return result
