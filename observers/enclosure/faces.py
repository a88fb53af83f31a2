"""The enclosure of any model, by moving each face of the box.

The truth can leave the box only through a face, so a face has to outrun it only there (Müller's theorem).
Write each equation as v' = gain - loss v. Interval arithmetic bounds gain and loss, with v in the slab that
its face sweeps during the step and everything else anywhere in the box. What is left is linear and is solved
exactly, so stiff models need no short steps. The slabs are guessed, and widened until every face stays in
its own, which proves the step.

On a face, the invariants narrow the other states. A state that rests on its bound
while its equation would take it further breaks every invariant that it is part of. So wherever the box
touches such a bound, those gain whatever it might take to hold the state there.
"""

from collections.abc import Mapping
from typing import TypeAlias

from observers.enclosure.arithmetic import INF, Pair, add, hull, multiply, relax, subtract
from observers.enclosure.boxes import Box, Space
from observers.enclosure.ranges import range_of
from observers.model.structure.polynomial import Polynomial, factor

Face: TypeAlias = tuple[str, int]  # an entry of the box, and 0 for its lower end or 1 for its upper
Laws: TypeAlias = dict[Face, tuple[float, float]]  # each face's gain and loss

_MAX_STEPS = 256  # for one stretch, however long
_MOVE = 0.04  # in one step, as a share of the face's value
_PATIENCE = 8  # widenings, before a face is given up


class Faces:
    """Moves a box through time, in steps that adapt to how fast it changes, up to `step`."""

    def __init__(
        self, space: Space, slopes: Mapping[str, Polynomial], step: float | None, *, refined: bool
    ) -> None:
        self._refined = refined
        self._space, self._step, form = space, step or INF, space.form
        balances = {name: _split(derivative, name) for name, derivative in slopes.items()}
        balances |= {name: (z.gain, z.loss) for name, z in space.invariants.items()}
        self._ranges = {name: [range_of(form, part) for part in parts] for name, parts in balances.items()}
        # Only what enters a gain or a loss needs short steps. The rest is solved exactly.
        self._pacing = set().union(*(form.symbols(part) for parts in balances.values() for part in parts))
        tied = {name for z in space.invariants.values() for part in z.weights for name in part}
        self._bounds = [
            (name, side, bound)
            for name in sorted(tied)
            for side, bound in enumerate(space.limits[name])
            if abs(bound) < INF
        ]

    def advance(self, box: Box, inputs: Mapping[str, Pair], duration: float) -> tuple[Box, Box]:
        """The box after `duration`, and its ranges on the way. Raises EmptyError."""
        swept, left = dict(box), duration
        while left > 0:
            starts = {(name, side): box[name][side] for name in box for side in (0, 1)}
            starts = {face: start for face, start in starts.items() if abs(start) < INF}
            laws = self._laws({**box, **inputs}, {face: (start, start) for face, start in starts.items()})
            h = self._length(starts, laws, left, duration / _MAX_STEPS)
            before, box = box, self._move(starts, laws, inputs, h)
            self._space.pad(box)
            swept = {name: hull(swept[name], hull(before[name], box[name])) for name in box}
            self._space.contract(box)
            left -= h
        return box, {name: hull(swept[name], box[name]) for name in box}

    def _length(self, starts: Mapping[Face, float], laws: Laws, left: float, shortest: float) -> float:
        h = left if left < 1.001 * self._step else max(self._step, min(shortest, left))
        for face, start in starts.items():
            name, side = face
            if self._refined and name not in self._pacing:
                continue
            width = abs(starts.get((name, 1 - side), start) - start) * self._refined
            allowed = _MOVE * (max(abs(start), width) + 0.05 * self._space.sizes[name])
            while h > 2 * shortest and allowed < abs(self._end(face, start, laws, h) - start) < INF:
                h /= 2
        return h

    def _move(self, starts: Mapping[Face, float], laws: Laws, inputs: Mapping[str, Pair], h: float) -> Box:
        limits, slabs = self._space.limits, {face: (start, start) for face, start in starts.items()}
        ends = {face: self._end(face, start, laws, h) for face, start in starts.items()}
        escaped, attempts = list(starts), 0
        while escaped:
            attempts += 1
            for face in escaped:
                slab = self._slab(face, starts[face], ends[face], attempts)
                slabs[face] = hull(slabs[face], slab)
            around = {
                name: (slabs.get((name, 0), limit)[0], slabs.get((name, 1), limit)[1])
                for name, limit in limits.items()
            }
            laws = self._laws({**around, **inputs}, slabs)
            ends = {face: self._end(face, start, laws, h) for face, start in starts.items()}
            escaped = [f for f, end in ends.items() if (end > slabs[f][1] if f[1] else end < slabs[f][0])]
        # A face that would move further inward than its slab reaches can safely wait at the edge.
        ends = {face: min(max(end, slabs[face][0]), slabs[face][1]) for face, end in ends.items()}
        return {
            name: (ends.get((name, 0), low), ends.get((name, 1), high))
            for name, (low, high) in limits.items()
        }

    def _slab(self, face: Face, start: float, end: float, attempts: int) -> Pair:
        low, high = self._space.limits[face[0]]
        if attempts > _PATIENCE:
            return (start, high) if face[1] else (low, start)
        margin = 1e-3 * abs(start) + 1e-12 * self._space.sizes[face[0]]
        beyond = start + (1 + attempts / 3) * (end - start)
        return max(min(start, beyond) - margin, low), min(max(start, beyond) + margin, high)

    def _laws(self, values: Box, slabs: Mapping[Face, Pair]) -> Laws:
        laws, held = {}, self._held(values)
        for (name, side), slab in slabs.items():
            face = self._space.on_face(values, name, slab) if self._refined else {**values, name: slab}
            gains, losses = self._ranges[name]
            gained, loss = gains(face), losses(face)
            if held and name in self._space.invariants:
                gained = add(gained, self._space.push(name, held, values))
            gain = gained[side]
            if slab[0] >= 0:
                laws[name, side] = gain, loss[1 - side]
            elif slab[1] <= 0:
                laws[name, side] = gain, loss[side]
            else:
                laws[name, side] = gain - multiply(loss, slab)[1 - side], 0.0
        return laws

    def _held(self, values: Box) -> Box:
        """For each state that may rest on a bound, what that may add to its slope."""
        held: Box = {}
        for name, side, bound in self._bounds:
            if values[name][side] == bound:
                there, (gains, losses) = {**values, name: (bound, bound)}, self._ranges[name]
                slope = subtract(gains(there), multiply(losses(there), there[name]))[side]
                if slope > 0 if side else slope < 0:
                    held[name] = hull(held.get(name, (0.0, 0.0)), (-slope, -slope))
        return held

    def _end(self, face: Face, start: float, laws: Laws, h: float) -> float:
        low, high = limits = self._space.limits[face[0]]
        end = relax(start, *laws[face], h)
        return min(max(end, low), high) if abs(end) < INF else limits[face[1]]


def _split(derivative: Polynomial, state: str) -> tuple[Polynomial, Polynomial]:
    """The gain and the loss, such that the derivative is gain - loss state."""
    gain = Polynomial.of(term for term in derivative if dict(term[0]).get(state, 0) < 1)
    return gain, (gain - derivative) / factor(state)
