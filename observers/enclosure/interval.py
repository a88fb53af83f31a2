"""`interval`: predict a box that is sure to hold the state, and intersect it with each measurement.

The guarantee rests on the model, on the intervals of its parameters, inputs and initial state, and on a
bound for each sensor's noise. It needs no more of the sampling than that. If the box comes out empty, one
of those is wrong: the observer says so, and starts again from a wide box.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import Field

from observers.enclosure.arithmetic import EmptyError, meet
from observers.enclosure.boxes import Box
from observers.enclosure.reach import Enclosure, true_inputs
from observers.enclosure.readings import bounded_readings, contradicted, enclosed, require_bound, wide_box
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Input, Model, State
from observers.settings import Settings
from observers.shell import Shell, Step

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
        names = {name if r.lab else self.model.read_as(name): name for name, r in step.readings.items()}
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
