"""Boxes of a model's states and reaction invariants, and the ways to narrow one without losing the truth."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import TypeAlias

from observers.enclosure.arithmetic import (
    EVERYTHING,
    INF,
    EmptyError,
    Pair,
    add,
    divide,
    meet,
    multiply,
    subtract,
)
from observers.enclosure.ranges import Range, range_of
from observers.model.structure.invariants import Invariant, Part
from observers.model.structure.normal_form import NormalForm

Box: TypeAlias = dict[str, Pair]

_PADDING = 1e-9
_LOST = 1e30  # a bound beyond this says nothing, and would soon overflow
_BISECTIONS = 14


class Space:
    """The entries of a box: the states by symbol, then the `invariants` as "z 0", "z 1" and so on."""

    def __init__(self, form: NormalForm, invariants: Sequence[Invariant]) -> None:
        self.form, states = form, form.model.states
        self.invariants = {f"z {index}": invariant for index, invariant in enumerate(invariants)}
        self._sums = {
            name: [(part, range_of(form, weight)({})) for part, weight in invariant.weights.items()]
            for name, invariant in self.invariants.items()
        }
        self._ties = {z: [z] for z in self.invariants}
        for name in states:
            self._ties[name] = [
                z for z, terms in self._sums.items() if any(name in part for part, _ in terms)
            ]
        self.outputs = {name: range_of(form, output) for name, output in form.outputs.items()}
        self.limits: Box = {name: (state.bounds.lower, state.bounds.upper) for name, state in states.items()}
        self.limits = self.complete(self.limits)
        self.initial = self.complete({name: (s.value.lower, s.value.upper) for name, s in states.items()})
        self.sizes = {name: min(max(-low, high), _LOST) or 1.0 for name, (low, high) in self.initial.items()}

    def complete(self, states: Mapping[str, Pair]) -> Box:
        """The box of these states, with the invariants that follow from them."""
        return {**states, **{name: _sum(terms, states) for name, terms in self._sums.items()}}

    def contract(self, box: Box) -> None:
        """Make states and invariants agree, and pad every bound. Raises EmptyError if they cannot."""
        for name, terms in self._sums.items():
            _narrow(box, name, terms)
            box[name] = meet(box[name], _sum(terms, box))
        self.pad(box)

    def on_face(self, box: Box, name: str, slab: Pair) -> Box:
        """Where the states can be while one entry is in a slab: much biomass leaves little substrate."""
        face = {**box, name: slab}
        # If they can be nowhere, the truth never touches this face, and any answer is safe.
        with suppress(EmptyError):
            for invariant in self._ties[name]:
                _narrow(face, invariant, self._sums[invariant], name)
        return face

    def push(self, invariant: str, held: Mapping[str, Pair], box: Box) -> Pair:
        """What an invariant gains when the slope of each `held` state is raised by so much."""
        total = (0.0, 0.0)
        for part, weight in self._sums[invariant]:
            for state in filter(held.__contains__, part):
                others = [box[other] for other in part if other != state]
                total = add(total, reduce(multiply, others, multiply(weight, held[state])))
        return total

    def pad(self, box: Box) -> None:
        """Move every bound outward by more than rounding can lose. Contraction would amplify a loss."""
        for name, (low, high) in self.limits.items():
            lower, upper = box[name]
            unit = min(self.sizes[name], 1.0)
            lower = min(lower, _LOST, high) - _PADDING * (unit + abs(lower)) if lower > -_LOST else -INF
            upper = max(upper, -_LOST, low) + _PADDING * (unit + abs(upper)) if upper < _LOST else INF
            box[name] = (lower if lower > low else low, upper if upper < high else high)

    def measure(self, box: Box, inputs: Mapping[str, Pair], symbol: str, allowed: Pair) -> None:
        """Keep the part of the box in which a state or output can be `allowed`. Raises EmptyError."""
        if symbol in box:
            box[symbol] = meet(box[symbol], allowed)
            return
        output, values = self.outputs[symbol], {**box, **inputs}
        meet(output(values), allowed)
        for state in sorted(self.form.symbols(self.form.outputs[symbol]) & box.keys()):
            lower, upper = box[state]
            lower = _shave(output, allowed, values, state, lower, upper)
            upper = _shave(output, allowed, values, state, upper, lower)
            box[state] = values[state] = (lower, upper)


def _narrow(box: Box, invariant: str, terms: Sequence[tuple[Part, Pair]], spared: str = "") -> None:
    for index, (part, weight) in enumerate(terms):
        if part == (spared,):
            continue
        rest = _sum([*terms[:index], *terms[index + 1 :]], box)
        allowed = divide(subtract(box[invariant], rest), weight)
        for state, other in zip(part, reversed(part), strict=True):
            box[state] = meet(box[state], allowed if state == other else divide(allowed, box[other]))


def _sum(terms: Sequence[tuple[Part, Pair]], box: Mapping[str, Pair]) -> Pair:
    total = (0.0, 0.0)
    for part, weight in terms:
        total = add(total, reduce(multiply, map(box.__getitem__, part), weight))
    return total if total[0] < INF and total[1] > -INF else EVERYTHING


def _shave(output: Range, allowed: Pair, values: Box, state: str, end: float, other: float) -> float:
    """Move one end of a state towards the other, over slices in which the output is not allowed."""
    if abs(end) == INF:
        return end
    stride = (other - end) / 2 if abs(other) < INF else (1 + abs(end)) * (1 if other > 0 else -1)
    for _ in range(_BISECTIONS):
        inner = end + stride
        lower, upper = output({**values, state: (min(end, inner), max(end, inner))})
        if upper < allowed[0] or lower > allowed[1]:
            end = inner
        stride /= 2
    return end
