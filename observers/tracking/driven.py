"""The cycle of every observer that is a differential equation driven by the measured signal.

The signal is taken as a straight line between readings. A reading far from the last one is set aside. If
those after it agree, the signal has really moved, and they are all used after all.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, TypeVar

from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.numerics.held_inputs import Segment, extend
from observers.settings import SettingsT
from observers.shell import Reading, Shell, Step

StateT = TypeVar("StateT")
Floats: TypeAlias = tuple[float, ...]

_SPIKE = 5.0  # standard deviations of the difference between two readings
_JUMP = 0.5  # the share by which a signal may change between two readings
_PATIENCE = 3
_DOUBT = 12  # readings, for zeros and for suspects that disagree


@dataclass(frozen=True, slots=True)
class Leg:
    """The inputs up to a reading, or up to now if `y` is None."""

    segments: tuple[Segment, ...]
    y: Floats | None = None


@dataclass(frozen=True, slots=True)
class Drive(Generic[StateT]):
    """The method's state at the last reading used, that reading, its heading, and what came since."""

    state: StateT | None = None
    y: Floats = ()
    heading: Floats = ()
    waiting: tuple[Leg, ...] = ()
    failed: bool = False


class Driven(Shell[SettingsT, Drive[StateT]], Generic[SettingsT, StateT]):
    """A Shell, given `begin`, `follow` and `report`. y holds the readings of the `signals`."""

    def __init__(
        self, model: Model, noise: Mapping[str, Noise], settings: SettingsT, signals: Sequence[str]
    ) -> None:
        super().__init__(model, noise, settings)
        self.signals = tuple(signals)

    @abstractmethod
    def begin(self, y: Floats, inputs: Floats) -> StateT:
        """The state at the first reading."""

    @abstractmethod
    def follow(self, state: StateT, before: Floats, after: Floats, segment: Segment) -> StateT:
        """The state after a segment, during which y goes from `before` to `after`."""

    @abstractmethod
    def report(self, state: StateT, y: Floats, step: Step) -> Estimate:
        """What the state says."""

    def start(self) -> Drive[StateT]:
        """Nothing is known before the first reading."""
        return Drive()

    def recover(self, memory: Drive[StateT], step: Step) -> Drive[StateT]:
        """Go on as if the reading were missing. If that fails too, begin again."""
        if memory.failed or memory.state is None:
            return self.restart(memory, step)
        return replace(memory, waiting=(self._join([*memory.waiting, Leg(step.segments)]),), failed=True)

    def restart(self, memory: Drive[StateT], step: Step) -> Drive[StateT]:
        """The memory with which to begin again in the middle of a run."""
        return self.start()

    def advance(self, memory: Drive[StateT], step: Step) -> tuple[Drive[StateT], Estimate]:
        """Screen the readings, and follow the signal to them."""
        readings = [self._possible(step.readings.get(name), name, memory.y) for name in self.signals]
        if memory.state is None:
            if len(y := tuple(reading.value for reading in readings if reading)) < len(readings):
                return memory, Estimate(
                    step.time, {}, Status.STARTING, f"waiting for {', '.join(self.signals)}"
                )
            state = self.begin(y, step.inputs)
            return Drive(state, y), self.report(state, y, step)
        y = tuple(
            reading.value if reading else last for reading, last in zip(readings, memory.y, strict=True)
        )
        legs = (*memory.waiting, Leg(step.segments, y if any(readings) else None))
        if len(legs) > 1 and legs[-2].y is None:
            legs = (*legs[:-2], self._join(legs[-2:]))
        used = self._believed(legs, memory, readings)
        if not used:
            held = self.report(memory.state, memory.y, step)
            return replace(memory, waiting=legs), self._unused(held, step)
        state, before, last = memory.state, memory.y, memory.y
        for leg in (self._join(legs[: len(legs) - used + 1]), *legs[len(legs) - used + 1 :]):
            assert leg.y is not None
            state, before, last = self._follow_leg(state, last, leg.y, leg.segments), last, leg.y
        # Sampled coarsely, a signal can keep changing by a large factor.
        heading = tuple([b * b / a if 0 < b < 100 * a else b for a, b in zip(before, y, strict=True)])
        return Drive(state, y, heading), self.report(state, y, step)

    def _possible(self, reading: Reading | None, name: str, last: Floats) -> Reading | None:
        """The reading, unless it is too far below zero for noise to explain."""
        state = self.model.states.get(name)
        if reading is None or reading.value >= 0 or (state and state.bounds.lower < 0):
            return reading
        level = abs(last[self.signals.index(name)]) if last else 0.0
        return reading if -reading.value <= 4 * _SPIKE * reading.sd(level) + level else None

    def _believed(
        self, legs: Sequence[Leg], memory: Drive[StateT], readings: Sequence[Reading | None]
    ) -> int:
        """How many of the latest readings to use."""
        last, seen = memory.y, [leg.y for leg in legs if leg.y is not None]
        if legs[-1].y is None:
            return 0
        if _near(last, seen[-1], readings) or _near(memory.heading or last, seen[-1], readings):
            return 1
        recent = seen[-_PATIENCE - 1 :]
        if len(recent) > _PATIENCE and _one_way(last, recent) and all(map(any, recent)):
            return len(recent)
        if len(seen) > _DOUBT:
            return len(seen) if _one_way(last, seen) else 1
        return 0

    def _unused(self, held: Estimate, step: Step) -> Estimate:
        given = [
            f"{name} = {step.readings[name].value:.4g}" for name in self.signals if name in step.readings
        ]
        status, message = Status.PREDICTED, "no usable measurement, so these are the last values"
        if given:
            status, message = Status.OUTLIER, f"set aside {', '.join(given)}, far from the last reading"
        return Estimate(step.time, held.values, status, message)

    def _join(self, legs: Sequence[Leg]) -> Leg:
        segments = legs[0].segments
        for leg in legs[1:]:
            for segment in leg.segments:
                segments = extend(segments, segment, self.max_segments)
        return Leg(segments, legs[-1].y)

    def _follow_leg(self, state: StateT, first: Floats, last: Floats, segments: Sequence[Segment]) -> StateT:
        total, elapsed, before = sum(segment.duration for segment in segments), 0.0, first
        for segment in segments:
            elapsed += segment.duration
            after = between(first, last, elapsed / total)
            state, before = self.follow(state, before, after, segment), after
        return state


def between(first: Floats, last: Floats, share: float) -> Floats:
    """A point on the straight line from `first` to `last`."""
    return tuple([a * (1 - share) + b * share for a, b in zip(first, last, strict=True)])


def unless_negative(estimate: Estimate, model: Model) -> Estimate:
    """The estimate, with a warning if a state is below its bound. It is not clipped, as no paper does."""
    if estimate.status is Status.OK or estimate.status is Status.UNCONVERGED:
        for name, value in estimate.values.items():
            if name in model.states and value < model.states[name].bounds.lower:
                message = f"{name} = {value:.4g} is impossible: the observer is still starting, or diverges"
                return replace(estimate, status=Status.UNCONVERGED, message=message)
    return estimate


def _near(last: Floats, y: Floats, readings: Sequence[Reading | None]) -> bool:
    for old, new, reading in zip(last, y, readings, strict=True):
        if reading and not reading.lab:
            allowed = _SPIKE * math.sqrt(2) * reading.sd(old) + _JUMP * abs(old)
            # A dead probe reads exactly zero, which a noisy one at this level hardly ever does.
            if abs(new - old) > allowed or (new == 0 and abs(old) > 2 * reading.sd(old)):
                return False
    return True


def _one_way(last: Floats, later: Sequence[Floats]) -> bool:
    moves = [[new - old for new, old in zip(y, last, strict=True)] for y in later]
    return all(sum(a * b for a, b in zip(move, moves[0], strict=True)) > 0 for move in moves)
