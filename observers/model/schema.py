"""The keys of a model file, and the checks that turn its tables into a Model."""

import graphlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, get_args

from observers.errors import ModelError, suggest
from observers.model.definition import Input, Interval, Model, Output, Parameter, Role, State, start_problem
from observers.model.expression import Call, Expression, Number, Symbol, symbols
from observers.model.parser import NAME, ExpressionError, parse

VERSION = 1
MAX_STATES = 30
MAX_SYMBOLS = 300
# With every rate written out. They keep a few short lines from describing an enormous formula.
MAX_TERMS = 5000
MAX_DEPTH = 100

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_SPELLINGS = {"second": "s", "sec": "s", "minute": "min", "hour": "h", "hr": "h", "day": "d"}
_DECLARING = ("states", "parameters", "inputs", "rates", "outputs")
_TOP_KEYS = ("version", "name", "description", "time_unit", *_DECLARING, "derivatives")
# No other word may join these, as older files are free to use it.
_RESERVED = ("time", "exp", "log", "sqrt", "abs", "tanh", "min", "max")
_NOT_NEGATIVE = Interval(0.0, math.inf)
_STAND_IN = Interval(0.0, 0.0)


def build_model(document: Mapping[str, Any], name: str, source: str) -> Model:
    """The model that a parsed file describes. `name` serves if the file gives none."""
    version = document.get("version", VERSION)
    if type(version) is not int or version < 1:
        raise ModelError(f"version: {version!r} is not a version; write version = {VERSION}, unquoted")
    if version > VERSION:
        raise ModelError(f"version: {version} is newer than this program reads ({VERSION}); upgrade hil")
    return _Builder(document).build(name, source)


class _Builder:
    """Notes each mistake and carries on with a stand-in, so that all are reported together."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = document
        self._problems: list[str] = []
        self._check_keys("", document, _TOP_KEYS)
        self._tables = {section: self._section(section) for section in (*_DECLARING, "derivatives")}
        self._declared = self._declarations()

    def build(self, name: str, source: str) -> Model:
        tables = self._tables
        time_unit = self._time_unit()
        states = {key: self._state(key, entry) for key, entry in tables["states"].items()}
        parameters = {key: self._parameter(key, entry) for key, entry in tables["parameters"].items()}
        inputs = {key: self._input(key, entry) for key, entry in tables["inputs"].items()}
        rates = {key: self._expression(f"rates.{key}", text) for key, text in tables["rates"].items()}
        outputs = {key: self._output(key, entry) for key, entry in tables["outputs"].items()}
        for key in tables["derivatives"]:
            if key not in states:
                self._note(f"derivatives.{key}", f"not a state; {suggest(key, states)}")
        definitions = self._in_order(rates | {key: output.expression for key, output in outputs.items()})
        self._check_size({**definitions, **{f"{key}'": state.derivative for key, state in states.items()}})
        name = self._text("name", self._document.get("name", name))
        description = self._text("description", self._document.get("description", ""))
        if self._problems:
            raise ModelError(*self._problems)
        seconds = _SECONDS[time_unit]
        model = Model(
            name, description, source, time_unit, seconds, states, parameters, inputs, outputs, definitions
        )
        if not any("time" in symbols(tree) for tree in model.expressions):
            return model
        model = model.with_clock()
        return replace(model, definitions={"time": Symbol(str(model.clock)), **definitions})

    def _note(self, place: str, cause: str) -> None:
        self._problems.append(f"{place}: {cause}")

    def _check_keys(self, prefix: str, table: Mapping[str, Any], allowed: Collection[str]) -> None:
        for key in table:
            if key not in allowed:
                self._note(prefix + key, f"unknown key; {suggest(key, allowed)}")

    def _section(self, section: str) -> dict[str, Any]:
        table = self._document.get(section, {})
        if isinstance(table, dict):
            return table
        self._note(section, f"must be a table; start it with a line [{section}]")
        return {}

    def _declarations(self) -> dict[str, str]:
        """The section of each symbol."""
        counts = len(self._tables["states"]), sum(map(len, self._tables.values()))
        if counts[0] > MAX_STATES or counts[1] > MAX_SYMBOLS:
            raise ModelError(f"over the limit of {MAX_STATES} states or {MAX_SYMBOLS} entries in all")
        if not counts[0]:
            self._note(
                "states", 'none is declared; under [states], write X = { unit = "g/L", initial = 0.1 }'
            )
        declared: dict[str, str] = {}
        for section in _DECLARING:
            for key in self._tables[section]:
                if not NAME.fullmatch(key):
                    self._note(f"{section}.{key!r}", "a symbol is a letter and then letters, digits or _")
                elif key in _RESERVED:
                    self._note(f"{section}.{key}", "this name is reserved; choose another")
                elif key in declared:
                    self._note(f"{section}.{key}", f"already declared under [{declared[key]}]; rename one")
                declared.setdefault(key, section)
        return declared

    def _time_unit(self) -> str:
        if "time_unit" not in self._document:
            self._note("time_unit", 'missing; above the first table, write time_unit = "h" (or s, min, d)')
            return "s"
        text = str(self._document["time_unit"]).strip().lower()
        unit = _TIME_SPELLINGS.get(text.removesuffix("s"), text)
        if unit not in _SECONDS:
            self._note("time_unit", f"{text!r} is not a unit of time; choose from {', '.join(_SECONDS)}")
        return unit

    def _text(self, place: str, value: object) -> str:
        if not isinstance(value, str):
            self._note(place, f"{value!r} is not text; put it in quotes")
        return str(value)

    def _entry(self, place: str, entry: object, main: str, *optional: str) -> tuple[str, str, dict[str, Any]]:
        """An entry's unit, description and table. A bare value stands for the `main` key."""
        table = entry if isinstance(entry, dict) else {main: entry}
        self._check_keys(f"{place}.", table, (main, "unit", "description", *optional))
        unit = self._text(f"{place}.unit", table.get("unit", ""))
        return unit, self._text(f"{place}.description", table.get("description", "")), table

    def _interval(self, place: str, value: object, *, finite: bool = True, guess: bool = False) -> Interval:
        ends: list[Any] = value if isinstance(value, list) else [value, value]
        if value is None:
            self._note(place, "missing; give a number or [lower, upper]")
        elif len(ends) not in (2, 2 + guess) or not all(type(end) in (int, float) for end in ends):
            forms = (
                "a number, [lower, upper] or [lower, best, upper]" if guess else "a number or [lower, upper]"
            )
            self._note(
                place, f"{value!r} is not {forms}; leave out any quotes, and put the unit under `unit`"
            )
        elif not all(abs(end) < 1e300 or (not finite and abs(end) == math.inf) for end in ends):
            self._note(place, f"{value!r} is not finite; give a number or [lower, upper]")
        elif ends != sorted(ends):
            self._note(place, f"{value!r} is the wrong way round; write {sorted(ends)!r}")
        else:
            return Interval(float(ends[0]), float(ends[-1]), *map(float, ends[1:-1]))
        return _STAND_IN

    def _expression(self, place: str, text: object) -> Expression:
        if text is None:
            self._note(place, 'missing; give an expression in quotes, such as "mu * X"')
        elif not isinstance(text, str) and type(text) not in (int, float):
            self._note(place, f'{text!r} is not an expression; write one in quotes, such as "mu * X"')
        else:
            try:
                return parse(str(text), [*self._declared, "time"])
            except ExpressionError as error:
                self._problems += [f"{place}: {cause}" for cause in error.args]
        return Number(0.0)

    def _state(self, name: str, entry: object) -> State:
        place = f"states.{name}"
        unit, description, table = self._entry(place, entry, "initial", "bounds")
        start = self._interval(f"{place}.initial", table.get("initial"), guess=True)
        bounds = _NOT_NEGATIVE
        if "bounds" in table:
            bounds = self._interval(f"{place}.bounds", table["bounds"], finite=False)
        if start is not _STAND_IN and bounds is not _STAND_IN and (problem := start_problem(start, bounds)):
            self._note(f"{place}.initial", problem)
        derivative = self._expression(f"derivatives.{name}", self._tables["derivatives"].get(name))
        return State(unit, description, start, bounds, derivative)

    def _parameter(self, name: str, entry: object) -> Parameter:
        unit, description, table = self._entry(f"parameters.{name}", entry, "value")
        value = self._interval(f"parameters.{name}.value", table.get("value"), guess=True)
        return Parameter(unit, description, value)

    def _input(self, name: str, entry: object) -> Input:
        place = f"inputs.{name}"
        unit, description, table = self._entry(place, entry, "value", "role", "tolerance")
        role, tolerance = table.get("role"), table.get("tolerance", 0.0)
        if role is not None and role not in get_args(Role):
            self._note(f"{place}.role", f"{role!r} is not a role; {suggest(str(role), get_args(Role))}")
        if type(tolerance) not in (int, float) or not 0 <= tolerance <= 1:
            self._note(f"{place}.tolerance", f"{tolerance!r} is not a share; write 0.05 for 5 %")
        value = self._interval(f"{place}.value", table.get("value", 0.0 if role else None))
        return Input(unit, description, value, role, tolerance)

    def _output(self, name: str, entry: object) -> Output:
        unit, description, table = self._entry(f"outputs.{name}", entry, "value")
        return Output(unit, description, self._expression(f"outputs.{name}.value", table.get("value")))

    def _in_order(self, definitions: dict[str, Expression]) -> dict[str, Expression]:
        uses = {name: sorted(symbols(tree) & definitions.keys()) for name, tree in definitions.items()}
        try:
            return {name: definitions[name] for name in graphlib.TopologicalSorter(uses).static_order()}
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            place = f"{self._declared[circle[0]]}.{circle[0]}"
            self._note(place, f"defined by itself ({' uses '.join(circle)}); make one of them a state")
            return {}

    def _check_size(self, expressions: Mapping[str, Expression]) -> None:
        sizes: dict[str, tuple[int, int]] = {}

        def measure(tree: Expression) -> tuple[int, int]:
            if not isinstance(tree, Call):
                return sizes.get(tree.name, (1, 1)) if isinstance(tree, Symbol) else (1, 1)
            terms, depths = zip(*map(measure, tree.arguments), strict=True)
            return 1 + sum(terms), 1 + max(depths)

        for name, tree in expressions.items():
            terms, depth = sizes[name] = measure(tree)
            if terms > MAX_TERMS or depth > MAX_DEPTH:
                limits = f"{MAX_TERMS} terms or {MAX_DEPTH} operations deep"
                self._note(name, f"with its rates written out it is over the limit of {limits}; simplify it")
                return
