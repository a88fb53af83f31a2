"""Checking that a model's equations agree in their units.

Values are plain numbers, so g/L beside mg/L is a mismatch too, unless a written factor may convert them.
A symbol without a unit, and a number that is added or compared, fit anything. A name that pint does not
know, such as OD, is a dimension of its own.
"""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import pint
from pint.util import UnitsContainer

from observers.model.definition import Model
from observers.model.expression import FLOATS, Call, Expression, Number, Symbol, show, symbols, translate
from observers.model.parser import NAME, ExpressionError, parse

_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


@dataclass(frozen=True)
class _Unit:
    """Powers of the names as written. It is `rescaled` if a number multiplies it."""

    powers: Any
    rescaled: bool = False

    def __str__(self) -> str:
        def product(sign: int) -> list[str]:
            return [n if p == sign else f"{n}^{abs(p):g}" for n, p in self.powers.items() if p * sign > 0]

        return "/".join([" ".join(product(1)) or "1", *product(-1)]).replace("percent", "%")

    def fits(self, other: "_Unit") -> bool:
        log_factor, dimensions = 0.0, dict[str, float]()
        for name, power in (self.powers / other.powers).items():
            factor, base = _definition(name)
            log_factor += power * math.log(factor)
            for dimension, exponent in base.items():
                dimensions[dimension] = dimensions.get(dimension, 0) + power * exponent
        same_size = self.rescaled or other.rescaled or abs(log_factor) < 1e-9
        return same_size and all(abs(power) < 1e-9 for power in dimensions.values())


_PURE = _Unit(UnitsContainer())


def unit_mismatches(model: Model) -> list[str]:
    """Each place where the model's units disagree or cannot be read, with the cause."""
    check = _Check()
    declared: dict[str, Any] = {
        "states": model.states,
        "parameters": model.parameters,
        "inputs": model.inputs,
    }
    for section, entries in declared.items():
        check.units |= {name: check.read(f"{section}.{name}", entry.unit) for name, entry in entries.items()}
    for name, tree in model.definitions.items():
        if name in model.outputs:
            wanted = check.read(f"outputs.{name}", model.outputs[name].unit)
            check.units[name] = check.require(f"outputs.{name}", tree, wanted)
        else:
            check.units[name] = check.require(f"rates.{name}", tree, None)
    for name, state in model.states.items():
        unit = check.units[name]
        check.require(
            f"derivatives.{name}",
            state.derivative,
            unit and _Unit(unit.powers / UnitsContainer({model.time_unit: 1})),
        )
    return check.problems


class _Check:
    """Finds the unit of expressions. None is a unit that is not known."""

    def __init__(self) -> None:
        self.units: dict[str, _Unit | None] = {}
        self.problems: list[str] = []
        self._place = ""

    def read(self, place: str, text: str) -> _Unit | None:
        if not text.strip():
            return None
        algebra = _as_algebra(text)
        names = {name: _Unit(UnitsContainer({name: 1})) for name in NAME.findall(algebra)}
        try:
            reader = _Check()
            reader.units |= names
            if unit := reader._of(parse(algebra, names)) or (_PURE if not names else None):
                return unit
        except ExpressionError:
            pass
        self.problems.append(f'{place}.unit: {text!r} cannot be read; write it like "mmol/L/h" or "m^3"')
        return None

    def require(self, place: str, tree: Expression, wanted: _Unit | None) -> _Unit | None:
        self._place = place
        found = self._of(tree)
        if found and wanted and not found.fits(wanted):
            self._note(f"it is in {found} but should be in {wanted}")
        return wanted or found

    def _note(self, cause: str) -> None:
        self.problems.append(f"{self._place}: {cause}; correct the equation or a declared unit")

    def _of(self, tree: Expression) -> _Unit | None:
        if isinstance(tree, Symbol):
            return self.units[tree.name]
        if isinstance(tree, Number) or not symbols(tree):
            return None
        units = [self._of(argument) for argument in tree.arguments]
        match tree.operation:
            case "*" | "/":
                return _product(tree, units)
            case "neg" | "abs":
                return units[0]
            case "sqrt":
                return self._power(units[0], 0.5)
            case "^":
                return self._power(units[0], _constant(tree.arguments[1]))
            case "exp" | "log" | "tanh" | "sin" | "cos":
                # In sin(2 * pi * time / 24), the number is plainly the period.
                by_number = tree.operation in ("sin", "cos") and units[0] and units[0].rescaled
                if units[0] and not by_number and not units[0].fits(_PURE):
                    self._note(f"{show(tree)} needs a pure number, and is given {units[0]}")
                return _PURE
            case "<" | "<=":
                self._common(tree.arguments, units)
                return _PURE
        return self._common(tree.arguments[-2:], units[-2:])

    def _common(self, trees: tuple[Expression, ...], units: list[_Unit | None]) -> _Unit | None:
        if units[0] and units[1] and not units[0].fits(units[1]):
            first, second = map(show, trees)
            self._note(f"{first} is in {units[0]} but {second} is in {units[1]}")
            return None
        return min(filter(None, units), key=lambda unit: unit.rescaled, default=None)

    def _power(self, base: _Unit | None, exponent: float | None) -> _Unit | None:
        if base is None or exponent is None or not 0 < abs(exponent) < 100:
            return _PURE if base and base.fits(_PURE) else None
        return _Unit(base.powers**exponent, base.rescaled)


def _constant(tree: Expression) -> float | None:
    return None if symbols(tree) else float(translate(tree, FLOATS)({}))


def _product(tree: Call, units: list[_Unit | None]) -> _Unit | None:
    constants = map(_constant, tree.arguments)
    a, b = (
        unit if c is None else _Unit(_PURE.powers, abs(c) != 1)
        for unit, c in zip(units, constants, strict=True)
    )
    if a is None or b is None:
        return None
    powers = a.powers * b.powers if tree.operation == "*" else a.powers / b.powers
    return _Unit(powers, a.rescaled or b.rescaled)


def _as_algebra(text: str) -> str:
    """The ways people write units, such as "/d", "g L-1" and "m3", as an expression."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text.strip())
    text = text.replace("%", " percent ").replace("°", "deg").strip()
    text = re.sub(r"(?<![\w.])([a-zµμ]?[mLhsdg]|min|mol)(-?[1-4])\b", r"\1^\2", text)
    text = re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", text)
    return "1" if text in ("-", "dimensionless") else "1" + text if text.startswith("/") else text


@cache
def _definition(name: str) -> tuple[float, dict[str, float]]:
    """A unit's size in base units, and its dimensions."""
    registry: Any = pint.get_application_registry()  # type: ignore[no-untyped-call]
    try:
        factor = registry.get_root_units(name, check_nonmult=False)[0]
        return float(factor), dict(registry.get_dimensionality(name))
    except (pint.PintError, ValueError, TypeError):
        return 1.0, {name: 1.0}
