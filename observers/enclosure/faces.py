"""The enclosure of any model, by moving each face of the box.

The truth can leave the box only through a face, so a face has to outrun it only there (Müller's theorem).
Write each equation as v' = gain - loss v. Interval arithmetic bounds gain and loss, with v in the slab that
its face sweeps during the step and everything else anywhere in the box. What is left is linear and is solved
exactly, so stiff models need no short steps. The slabs are guessed, and widened until every face stays in
its own, which proves the step.
"""

from collections.abc import Mapping
from typing import TypeAlias

from observers.enclosure.arithmetic import INF, Pair, hull, multiply, relax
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

    def __init__(self, space: Space, step: float | None) -> None:
        self._space, self._step, form = space, step or INF, space.form
        balances = {name: _split(derivative, name) for name, derivative in form.derivatives.items()}
        balances |= {name: (z.gain, z.loss) for name, z in space.invariants.items()}
        self._ranges = {name: [range_of(form, part) for part in parts] for name, parts in balances.items()}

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
            allowed = _MOVE * (abs(start) + 0.05 * self._space.sizes[face[0]])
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
        laws = {}
        for (name, side), slab in slabs.items():
            whole, values[name] = values[name], slab
            gains, losses = self._ranges[name]
            gain, loss = gains(values)[side], losses(values)
            values[name] = whole
            if slab[0] >= 0:
                laws[name, side] = gain, loss[1 - side]
            elif slab[1] <= 0:
                laws[name, side] = gain, loss[side]
            else:
                laws[name, side] = gain - multiply(loss, slab)[1 - side], 0.0
        return laws

    def _end(self, face: Face, start: float, laws: Laws, h: float) -> float:
        low, high = limits = self._space.limits[face[0]]
        end = relax(start, *laws[face], h)
        return min(max(end, low), high) if abs(end) < INF else limits[face[1]]


def _split(derivative: Polynomial, state: str) -> tuple[Polynomial, Polynomial]:
    """The gain and the loss, such that the derivative is gain - loss state."""
    gain = Polynomial.of(term for term in derivative if dict(term[0]).get(state, 0) < 1)
    return gain, (gain - derivative) / factor(state)
