"""What all observers share: cleaning samples, holding inputs, surviving failures, and snapshots.

A method is a pure function from its memory and one step to a new memory and an estimate.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import TypeAdapter

from observers.errors import NumericalError, ObserverError, suggest
from observers.interface import Estimate, Noise, Sample, Status
from observers.model.definition import Model
from observers.model.sensors import without_sensor_errors
from observers.numerics.held_inputs import Segment, cut, extend, simplify
from observers.settings import Settings, SettingsT, validate

SNAPSHOT_VERSION = 1
_GAP_SPACINGS = 5
HUGE = 1e100  # the square of anything larger may overflow

_quietly = np.errstate(all="ignore")(operator.call)

MemoryT = TypeVar("MemoryT")


@dataclass(slots=True)
class Reading:
    """A finite measurement. It is a `lab` result if it came with its own noise."""

    value: float
    noise: Noise
    lab: bool = False

    def sd(self, level: float) -> float:
        """The standard deviation when the true signal is at `level`. It is never zero."""
        noise = self.noise
        relative = noise.relative * abs(level)
        return (
            (noise.floor if noise.floor > relative else relative)
            or max((noise.relative_bound or 0.0) * abs(level), noise.bound or 0.0) / math.sqrt(3)
            or max(1e-4 * abs(level), 1e-9)
        )


@dataclass(slots=True)
class Step:
    """From the last sample to this one. `inputs` hold from `time` on, in the model's order."""

    time: float
    duration: float
    segments: tuple[Segment, ...]
    inputs: tuple[float, ...]
    readings: Mapping[str, Reading]
    gap: bool = False

    def arrived(self) -> "Step":
        """The same sample, with no time left to pass."""
        return Step(self.time, 0.0, (), self.inputs, self.readings)


@dataclass(slots=True)
class _Timeline:
    inputs: tuple[float, ...]
    segments: tuple[Segment, ...] = ()  # from `sampled` to `held`
    sampled: float | None = None
    held: float | None = None
    measured: float | None = None
    spacing: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)

    def longest_wait(self, max_gap: float | None) -> float:
        """For the next measurement, after which it ends a gap."""
        return max_gap or _GAP_SPACINGS * (self.spacing or HUGE)

    def note_measurement(self, time: float) -> None:
        """Learn the usual spacing."""
        if self.measured is not None and (waited := time - self.measured):
            usual = self.spacing or waited
            longest = 2 * _GAP_SPACINGS * usual
            self.spacing = usual + 0.3 * ((waited if waited < longest else longest) - usual)
        self.measured = time


class Shell(ABC, Generic[SettingsT, MemoryT]):
    """An Observer, given `variables`, `start` and `advance`."""

    Settings: ClassVar[type[Settings]] = Settings
    Memory: ClassVar[Any]  # a frozen dataclass of numbers, text, Arrays, tuples, dicts and such dataclasses
    max_segments: ClassVar[int] = 8
    merge_tolerance: ClassVar[float] = 0.01
    # Whether it allows for a sensor's offset, gain, drift and lag. If not, it sees the model without them.
    knows_sensor_errors: ClassVar[bool] = False
    gives_bounds: ClassVar[bool] = False
    uses_numpy: ClassVar[bool] = True  # whose warnings are silenced, since every estimate is checked

    variables: tuple[str, ...]

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: SettingsT) -> None:
        self.model = model
        self.noise = dict(noise)
        self.settings = settings
        self._timeline = _Timeline(tuple(entry.value.mid for entry in model.inputs.values()))
        self._memory: MemoryT | None = None
        self._input_index = {name: index for index, name in enumerate(model.inputs)}
        self._max_gap = settings.max_gap
        self._measurable = {*model.states, *model.outputs}

    @classmethod
    def create(cls, model: Model, noise: Mapping[str, Noise], settings: Mapping[str, Any]) -> Self:
        """Check the sensors and the settings, and build the observer."""
        problems = _sensor_problems(model, noise)
        if model.sensors and cls.gives_bounds and not cls.knows_sensor_errors:
            sensors = ", ".join(model.sensors)
            problems.append(
                f"its bounds cannot allow for the offset, gain, drift or lag of {sensors}; use interval"
            )
        try:
            checked: Any = validate(cls.Settings, settings)
        except ObserverError as error:
            problems += error.problems
        if problems:
            raise ObserverError(*problems)
        return cls(model if cls.knows_sensor_errors else without_sensor_errors(model), noise, checked)

    @abstractmethod
    def start(self) -> MemoryT:
        """The memory before the first sample."""

    @abstractmethod
    def advance(self, memory: MemoryT, step: Step) -> tuple[MemoryT, Estimate]:
        """Take one step, leaving `memory` unchanged. Raise NumericalError to report a failure."""

    def recover(self, memory: MemoryT, step: Step) -> MemoryT:
        """The memory to go on with at `step.time`, after `advance` failed. This must not fail."""
        return self.start()

    def hold(self, time: float, inputs: Mapping[str, float]) -> None:
        """Note that inputs change between samples, without the cost of an estimate."""
        line = self._timeline
        if not abs(time) < HUGE:
            return
        if line.held is None:
            line.sampled = line.held = float(time)
        elif time > line.held:
            held = line.inputs
            segment = Segment(float(time) - line.held, held, held, held)
            line.segments = extend(line.segments, segment, self.max_segments) if line.segments else (segment,)
            line.held = float(time)
        for name in inputs:
            i, value = self._input_index.get(name), inputs[name]
            if i is not None and value != line.inputs[i] and value is not None and abs(value) < HUGE:
                line.inputs = (*line.inputs[:i], float(value), *line.inputs[i + 1 :])

    def update(self, sample: Sample) -> Estimate:
        """Take one sample. Bad data and failed solvers show in the status and never raise."""
        line = self._timeline
        if not abs(sample.time) < HUGE or (line.sampled is not None and sample.time < line.sampled):
            message = f"the sample was ignored, as its time ({sample.time:g}) does not follow the last"
            return Estimate(line.sampled or 0.0, dict(line.values), Status.OUTLIER, message)
        step = self._step_to(sample)
        memory = self.start() if self._memory is None else self._memory
        try:
            self._memory, estimate = (
                _quietly(self.advance, memory, step) if self.uses_numpy else self.advance(memory, step)
            )
            _require_finite(estimate)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self._memory = _quietly(self.recover, memory, step)
            message = f"{error}; the observer restarts, and these are its last values"
            return Estimate(step.time, dict(line.values), Status.FAILED, message)
        line.values = {**estimate.values}
        if not step.readings and estimate.status is Status.OK:
            return replace(estimate, status=Status.PREDICTED, message="no usable measurement")
        if step.gap and estimate.status is Status.OK:
            return replace(estimate, status=Status.GAP, message="the first measurement after a gap")
        return estimate

    def snapshot(self) -> dict[str, Any]:
        """Everything learnt so far, as data that JSON can hold."""
        return {
            "version": SNAPSHOT_VERSION,
            "of": self._identity(),
            "timeline": _plain(self._timeline),
            "memory": _plain(self._memory),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go back to a snapshot. Raises ObserverError if it is another observer's, newer or damaged."""
        if (version := snapshot.get("version")) != SNAPSHOT_VERSION:
            raise ObserverError(f"snapshot: version {version} is not {SNAPSHOT_VERSION}; upgrade hil")
        if snapshot.get("of") != self._identity():
            raise ObserverError("snapshot: it was taken of another method or model; replay the samples")
        try:
            timeline = _adapter(_Timeline).validate_python(snapshot["timeline"])
            memory = snapshot["memory"]
            self._memory = None if memory is None else _adapter(self.Memory).validate_python(memory)
        except (KeyError, TypeError, ValueError) as error:
            raise ObserverError("snapshot: it is damaged; replay the samples") from error
        self._timeline = timeline

    def _identity(self) -> list[str]:
        return [type(self).__name__, *self.variables, *self.model.inputs]

    def _step_to(self, sample: Sample) -> Step:
        line, time = self._timeline, float(sample.time)
        self.hold(time, sample.inputs)
        assert line.sampled is not None and line.held is not None
        segments, line.segments, inputs = line.segments, (), line.inputs
        if line.held > time:
            segments, line.segments = cut(segments, line.held - time)
            inputs = line.segments[0].inputs
        if len(segments) > 1:
            segments = simplify(segments, self.merge_tolerance)
        duration, line.sampled = time - line.sampled, time
        readings, on_line = {}, False
        for name, value in sample.measurements.items():
            lab = sample.noise.get(name)
            noise = lab or self.noise.get(name)
            if noise and name in self._measurable and value is not None and abs(value) < HUGE:
                readings[name] = Reading(float(value), noise, lab is not None)
                on_line = on_line or lab is None
        waited = 0.0 if line.measured is None else time - line.measured
        gap = on_line and waited > line.longest_wait(self._max_gap)
        if on_line:
            line.note_measurement(time)
        return Step(time, duration, segments, inputs, readings, gap)


def _sensor_problems(model: Model, noise: Mapping[str, Noise]) -> list[str]:
    measurable = [*model.states, *model.outputs]
    problems = []
    for name, entry in noise.items():
        if name not in measurable:
            problems.append(f'"{name}" is not a state or output of {model.name}; {suggest(name, measurable)}')
        if not 0 <= (entry.relative_bound or 0.0) < 1:
            problems.append(f"the relative bound on the noise of {name} is not a share; write 0.05 for 5 %")
        if not all(0 <= size < math.inf for size in (entry.relative, entry.floor, entry.bound or 0.0)):
            problems.append(f"the noise of {name} is negative or not finite; give sizes of zero or more")
    return problems


def _require_finite(estimate: Estimate) -> None:
    total = 0.0
    for part in (estimate.values, estimate.sd, estimate.lower, estimate.upper, estimate.residuals):
        if part:
            total += sum(part.values())
    if not math.isfinite(total):
        raise NumericalError("the estimate is no longer finite")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _plain(data: Any) -> Any:
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else str(float(data))  # JSON has no infinity
    if isinstance(data, np.ndarray | np.generic):
        return _plain(data.tolist())
    if isinstance(data, tuple | list):
        return [_plain(item) for item in data]
    if isinstance(data, Mapping):
        return {key: _plain(item) for key, item in data.items()}
    if is_dataclass(data):
        return {entry.name: _plain(getattr(data, entry.name)) for entry in fields(data)}
    return data
