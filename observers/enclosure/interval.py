"""`interval`: predict a box that is sure to hold the state, and intersect it with each measurement.

The guarantee rests on the model, on the intervals of its parameters, inputs and initial state, and on a
bound for each sensor's noise. It needs no more of the sampling than that. If the box comes out empty, one
of those is wrong: the observer says so, and starts again from a wide box.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import Field

from observers.enclosure.arithmetic import EmptyError, Pair, hull, meet
from observers.enclosure.boxes import Box
from observers.enclosure.reach import Enclosure, true_inputs
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Input, Model, State
from observers.settings import Settings
from observers.shell import Reading, Shell, Step

CONTRADICTION = "the data contradict the declared bounds"
_VAGUE = 10  # bounds this many times as wide as a state has ever been large say nothing


class IntervalSettings(Settings):
    """Settings of `interval`."""

    step: float | None = Field(None, gt=0)
    """The longest step of the prediction. A shorter one is tighter and slower. By default it adapts."""
    closed_form: bool = True
    """Use the closed form if the model is one culture on one substrate, with Monod or Haldane growth."""


@dataclass(frozen=True, slots=True)
class Known:
    """The box of the states and invariants, and the greatest size that each state has surely had."""

    box: Box
    levels: dict[str, float] = field(default_factory=dict)


class IntervalObserver(Shell[IntervalSettings, Known]):
    """Guaranteed bounds on every state and output of any model."""

    Settings = IntervalSettings
    Memory = Known
    # A merged segment has only the range of its inputs to go by, which is sound but loose.
    max_segments = 256
    merge_tolerance = 0.0
    knows_sensor_errors = gives_bounds = True

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: IntervalSettings) -> None:
        require_bound(noise)
        super().__init__(model, noise, settings)
        self.variables = (*model.states, *model.outputs)
        self._enclosure = Enclosure(
            model, noise, settings.step, closed_form=settings.closed_form, thorough=True
        )
        self._space = self._enclosure.space

    def start(self) -> Known:
        """The declared initial box."""
        return Known(self._space.initial)

    def recover(self, memory: Known, step: Step) -> Known:
        """A wide box, as after a contradiction."""
        return Known(self._space.complete(wide_box(self.model, memory.box, {})))

    def advance(self, memory: Known, step: Step) -> tuple[Known, Estimate]:
        """Predict, intersect and contract."""
        names = {_source(self.model, name, reading): name for name, reading in step.readings.items()}
        known, estimate = self._advance(
            memory, replace(step, readings={s: step.readings[n] for s, n in names.items()})
        )
        estimate = replace(estimate, residuals={names[s]: value for s, value in estimate.residuals.items()})
        states = {name: known.box[name] for name in self.model.states}
        levels = {n: max(memory.levels.get(n, 0.0), low, -high) for n, (low, high) in states.items()}
        vague = [n for n, (low, high) in states.items() if high - low > _VAGUE * self._size(n, levels) > 0]
        if vague and estimate.status is Status.OK:
            listed = ", ".join(vague)
            message = f"the bounds on {listed} hold, but are too wide to mean anything; narrow the intervals"
            estimate = replace(estimate, status=Status.UNCONVERGED, message=message)
        return Known(known.box, levels), estimate

    def _size(self, name: str, levels: Mapping[str, float]) -> float:
        """The greatest that a state is known to have had, or any other state or feed in the same unit."""
        model, unit = self.model, self.model.states[name].unit
        alike: list[tuple[str, State | Input]] = [*model.states.items(), *model.inputs.items()]
        return max(
            max(levels.get(other, 0.0), entry.value.upper, -entry.value.lower)
            for other, entry in alike
            if (entry.unit == unit and other != model.clock) or other == name
        )

    def _advance(self, memory: Known, step: Step) -> tuple[Known, Estimate]:
        inputs, allowed = (
            true_inputs(self.model, step.inputs, step.inputs),
            bounded_readings(self.model, step),
        )
        predicted = memory.box
        if predicted.keys() != self._space.initial.keys():  # from a release that had fewer invariants
            predicted = self._space.complete({name: predicted[name] for name in self.model.states})
        try:
            for segment in step.segments:
                held = true_inputs(self.model, segment.lowest, segment.highest)
                predicted = self._enclosure.advance(predicted, held, segment.duration)[0]
            box = dict(predicted)
            for symbol, pair in allowed.items():
                self._space.measure(box, inputs, symbol, pair)
            self._space.pad(box)
            self._space.contract(box)
            ranges = self._enclosure.by_symbol(box, inputs)
            ranges |= {name: meet(ranges[name], pair) for name, pair in allowed.items() if name not in box}
        except EmptyError:
            box = self._space.complete(wide_box(self.model, predicted, allowed))
            expected, ranges = (self._enclosure.by_symbol(each, inputs) for each in (predicted, box))
            return Known(box), contradicted(step, allowed, expected, ranges)
        return Known(box), enclosed(step, allowed, self._enclosure.by_symbol(predicted, inputs), ranges)


def require_bound(noise: Mapping[str, Noise]) -> None:
    """Refuse sensors of which none has a bound on its noise."""
    if not any(entry.bounded for entry in noise.values()):
        raise ObserverError(
            f"nothing can be guaranteed, as the noise of {' and '.join(noise) or 'a sensor'} has no bound; "
            "declare the largest possible error, as in noise = { bound = 0.01 } or a relative_bound"
        )


def bounded_readings(model: Model, step: Step) -> Box:
    """The range that each reading allows, unless its noise has no bound or no state could give it."""
    allowed = {}
    for name, reading in step.readings.items():
        if reading.noise.bounded:
            (lower, upper), state = _allowed(reading), model.states.get(name)
            if state is None or (lower <= state.bounds.upper and upper >= state.bounds.lower):
                allowed[name] = (lower, upper)
    return allowed


def _allowed(reading: Reading) -> Pair:
    y, bound, share = reading.value, reading.noise.bound or 0.0, reading.noise.relative_bound or 0.0
    ends = (y - bound, y + bound, y / (1 + share), y / (1 - share))
    return min(ends), max(ends)


def _source(model: Model, name: str, reading: Reading) -> str:
    return name if reading.lab else model.read_as(name)


def wide_box(model: Model, predicted: Box, allowed: Box) -> Box:
    """The initial box, and well beyond the prediction and the readings, as either may be the wrong one."""
    box = {}
    for name, state in model.states.items():
        lower, upper = hull(predicted[name], allowed.get(name, predicted[name]))
        margin = max(abs(lower), abs(upper))
        wide = hull((lower - margin, upper + margin), (state.value.lower, state.value.upper))
        box[name] = meet(wide, (state.bounds.lower, state.bounds.upper))
    return box


def enclosed(step: Step, allowed: Box, expected: Box, ranges: Box) -> Estimate:
    """The estimate of a step that went well."""
    status, message = Status.OK, ""
    if lost := [name for name, (lower, upper) in ranges.items() if upper - lower == math.inf]:
        status, message = Status.UNCONVERGED, f"no finite bounds on {', '.join(lost)}; narrow the intervals"
    elif impossible := [n for n, r in step.readings.items() if n not in allowed and r.noise.bounded]:
        status, message = Status.OUTLIER, f"set aside {', '.join(impossible)}, which cannot have that value"
    elif step.readings and not allowed:
        status, message = Status.PREDICTED, f"{', '.join(step.readings)} not used, as its noise has no bound"
    return _estimate(step, expected, ranges, status, message)


def contradicted(step: Step, allowed: Box, expected: Box, ranges: Box) -> Estimate:
    """The alarm, with the readings that caused it."""
    clashes = [
        f"{name} = {(lower + upper) / 2:.4g}, against {expected[name][0]:.4g} to {expected[name][1]:.4g}"
        for name, (lower, upper) in allowed.items()
        if name in expected and (lower > expected[name][1] or upper < expected[name][0])
    ]
    detail = f" ({'; '.join(clashes)})" if clashes else ""
    message = f"{CONTRADICTION}{detail}; restarting from a wide box"
    return _estimate(step, expected, ranges, Status.CONTRADICTED, message)


def _estimate(step: Step, expected: Box, ranges: Box, status: Status, message: str) -> Estimate:
    return Estimate(
        step.time,
        {name: _middle(pair) for name, pair in ranges.items()},
        status,
        message,
        lower={name: lower for name, (lower, _) in ranges.items() if math.isfinite(lower)},
        upper={name: upper for name, (_, upper) in ranges.items() if math.isfinite(upper)},
        residuals={n: r.value - _middle(expected[n]) for n, r in step.readings.items() if n in expected},
    )


def _middle(pair: Pair) -> float:
    ends = [end for end in pair if math.isfinite(end)]
    return sum(ends) / len(ends) if ends else 0.0
