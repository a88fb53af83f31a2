"""Text to expression tree, by recursive descent. The text is never run as Python.

either  = both {"or" both}
both    = test {"and" test}
test    = sum {("<" | "<=" | ">" | ">=") sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom ["^" signed]
atom    = number | name | function "(" either {"," either} ")" | "(" either ")"

A word is a function or an operator only where a symbol cannot stand, so a model may use it as both.
"""

import math
import re
from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

from observers.errors import suggest
from observers.model.expression import COMPARISONS, FUNCTIONS, Call, Expression, Number, Symbol

MAX_LENGTH = 500
MAX_NESTING = 20

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>]=|\S)"
)
# Equations are often pasted from a paper.
_SPELLINGS = {
    "**": "^",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
}
_ARGUMENTS = {1: "one argument", 2: "two or more", 3: "three arguments, as in if(time > 8, a, b)"}


class ExpressionError(ValueError):
    """The mistakes in one expression. Each argument is a position and a cause."""


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


def parse(text: str, known: Collection[str]) -> Expression:
    """The tree of an expression that may use the `known` symbols."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"{len(text)} characters is over the limit of {MAX_LENGTH}; name parts of it under [rates]"
        )
    return _Parser(text, known).whole()


class _Parser:
    def __init__(self, text: str, known: Collection[str]) -> None:
        found = [_Token(m.lastgroup, _SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens = [_Token("end", "", len(text)), *reversed(found)]
        self._text = text
        self._known = known
        self._nesting = 0
        self._problems: list[str] = []

    def whole(self) -> Expression:
        tree = self._either()
        if self._tokens[-1].kind != "end":
            raise self._unexpected("an operator (+ - * / ^)")
        if self._problems:
            raise ExpressionError(*self._problems)
        return tree

    def _note(self, token: _Token, cause: str) -> None:
        self._problems.append(f"character {token.position + 1} of {self._text!r}: {cause}")

    def _stop(self, token: _Token, cause: str) -> ExpressionError:
        self._note(token, cause)
        return ExpressionError(*self._problems)

    def _unexpected(self, wanted: str) -> ExpressionError:
        token = self._tokens[-1]
        found = "the end" if token.kind == "end" else repr(token.text)
        return self._stop(token, f"expected {wanted}, found {found}")

    def _accept(self, *signs: str) -> str | None:
        return self._tokens.pop().text if self._tokens[-1].text in signs else None

    def _either(self) -> Expression:
        tree = self._both()
        while (word := self._tokens[-1]) and self._accept("or"):
            tree = Call("max", (self._condition(word, tree), self._condition(word, self._both())))
        return tree

    def _both(self) -> Expression:
        tree = self._test()
        while (word := self._tokens[-1]) and self._accept("and"):
            tree = Call("min", (self._condition(word, tree), self._condition(word, self._test())))
        return tree

    def _test(self) -> Expression:
        left, tests = self._sum(), list[Expression]()
        while sign := self._accept("<", "<=", ">", ">="):
            right = self._sum()
            tests.append(Call(sign.replace(">", "<"), (left, right) if "<" in sign else (right, left)))
            left = right
        return reduce(lambda a, b: Call("min", (a, b)), tests) if tests else left

    def _condition(self, token: _Token, tree: Expression) -> Expression:
        if not _may_be_condition(tree):
            self._note(token, f'"{token.text}" needs a comparison, such as time > 8')
        return tree

    def _sum(self) -> Expression:
        tree = self._product()
        while sign := self._accept("+", "-"):
            tree = Call(sign, (tree, self._product()))
        return tree

    def _product(self) -> Expression:
        tree = self._signed()
        while sign := self._accept("*", "/"):
            tree = Call(sign, (tree, self._signed()))
        return tree

    def _signed(self) -> Expression:
        if self._nesting > MAX_NESTING:
            cause = f"nested over the limit of {MAX_NESTING} levels; name parts of it under [rates]"
            raise self._stop(self._tokens[-1], cause)
        self._nesting += 1
        if sign := self._accept("+", "-"):
            tree = self._signed()
            if sign == "-":
                tree = Number(-tree.value) if isinstance(tree, Number) else Call("neg", (tree,))
        else:
            tree = self._atom()
            if self._accept("^"):
                tree = Call("^", (tree, self._signed()))
        self._nesting -= 1
        return tree

    def _atom(self) -> Expression:
        if self._accept("("):
            return self._close(self._either())
        if self._tokens[-1].kind not in ("number", "name"):
            raise self._unexpected("a number, a name or '('")
        token = self._tokens.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self._note(token, f"{token.text} is too large a number")
            return Number(float(token.text))
        if self._accept("("):
            return self._call(token)
        if token.text == "pi" and "pi" not in self._known:
            return Number(math.pi)
        if token.text not in self._known:
            self._note(token, f'"{token.text}" is not declared; {suggest(token.text, self._known)}')
        return Symbol(token.text)

    def _close(self, tree: Expression) -> Expression:
        if not self._accept(")"):
            raise self._unexpected("an operator or ')'")
        return tree

    def _call(self, token: _Token) -> Expression:
        name = "log" if token.text in ("ln", "log10") else token.text
        if name not in FUNCTIONS:
            cure = (
                f"to multiply, write {name} * (...)"
                if name in self._known
                else suggest(name, [*FUNCTIONS, "log10"])
            )
            raise self._stop(token, f'"{name}" is not an allowed function; {cure}')
        arguments = [self._either()]
        while self._accept(","):
            arguments.append(self._either())
        if FUNCTIONS[name] == 2 and len(arguments) >= 2:
            return self._close(reduce(lambda a, b: Call(name, (a, b)), arguments))
        tree = self._close(Call(name, tuple(arguments)))
        if len(arguments) != FUNCTIONS[name]:
            self._note(token, f"{token.text} takes {_ARGUMENTS[FUNCTIONS[name]]}")
        elif name == "if":
            self._condition(token, arguments[0])
        return Call("/", (tree, Number(math.log(10)))) if token.text == "log10" else tree


def _may_be_condition(tree: Expression) -> bool:
    """A symbol may be a named comparison, or an input that is 0 or 1."""
    if isinstance(tree, Call) and tree.operation in ("min", "max"):
        return all(map(_may_be_condition, tree.arguments))
    return isinstance(tree, Symbol) or (isinstance(tree, Call) and tree.operation in COMPARISONS)
