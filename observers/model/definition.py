"""A process model: x' = f(x, u, p) and y = h(x, u, p), with what is known of x(0), u and p."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, TypeVar

from observers.errors import ModelError, suggest
from observers.model.expression import FLOATS, Arithmetic, Expression, Number, Symbol, translate
from observers.model.program import Function, Program

Role: TypeAlias = Literal["dilution", "feed_flow", "volume"]


@dataclass(frozen=True)
class Interval:
    """All values from `lower` to `upper`, perhaps with a `best` guess. A known number has no width."""

    lower: float
    upper: float
    best: float | None = None

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise ValueError(f"{self} is not an interval; put the lower end first")
        if not (self.best is None or self.lower <= self.best <= self.upper):
            raise ValueError(f"the best guess {self.best:g} is outside {self}")

    def __str__(self) -> str:
        return f"{self.lower:g}" if self.lower == self.upper else f"[{self.lower:g}, {self.upper:g}]"

    @property
    def mid(self) -> float:
        """The middle."""
        return (self.lower + self.upper) / 2

    @property
    def nominal(self) -> float:
        """The best guess, or else the middle."""
        return self.mid if self.best is None else self.best

    @property
    def sd(self) -> float:
        """The spread about `nominal`, if half of the chance lies evenly on either side of it."""
        return math.hypot(self.nominal - self.lower, self.upper - self.nominal) / math.sqrt(6)

    @property
    def half_width(self) -> float:
        """The distance from the middle to either end."""
        return (self.upper - self.lower) / 2


@dataclass(frozen=True)
class Parameter:
    """A constant of the model."""

    unit: str
    description: str
    value: Interval


@dataclass(frozen=True)
class State:
    """A variable with a differential equation. It starts within `value` and never leaves `bounds`."""

    unit: str
    description: str
    value: Interval
    bounds: Interval
    derivative: Expression


@dataclass(frozen=True)
class Input:
    """A signal from outside, which is `value.mid` until a sample says otherwise.

    Given as u, it truly lies within `spread(u)` of u. The controller supplies an input that has a `role`.
    """

    unit: str
    description: str
    value: Interval
    role: Role | None = None
    tolerance: float = 0.0

    def spread(self, nominal: float) -> float:
        """The half-width of the true input around its nominal value."""
        return self.value.half_width + self.tolerance * abs(nominal)


@dataclass(frozen=True)
class Output:
    """A function of the states, inputs and parameters, which can be measured and is estimated."""

    unit: str
    description: str
    expression: Expression


@dataclass(frozen=True)
class SensorErrors:
    """The symbols that stand for a sensor's lasting errors, and for what it reads with them."""

    reading: str
    parameters: tuple[str, ...]
    lagged: str | None

    @property
    def symbols(self) -> tuple[str, ...]:
        """All of them."""
        return (self.reading, *self.parameters, *filter(None, [self.lagged]))


_Valued = TypeVar("_Valued", Parameter, State, Input)


@dataclass(frozen=True)
class Equations:
    """`derivatives(x, u, p)` and `outputs(x, u, p)`, on sequences in the order of declaration."""

    derivatives: Function
    outputs: Function


@dataclass(frozen=True)
class Model:
    """A loaded model file. `definitions` has its rates and outputs, each after those it uses.

    `correlations` are between parameters and initial states. `drift` says how wrong the equations are, as
    `state_drift` and `parameter_drift` do. `clock` is the state that stands for `time`.
    """

    name: str
    description: str
    source: str
    time_unit: str
    seconds_per_unit: float
    states: Mapping[str, State]
    parameters: Mapping[str, Parameter]
    inputs: Mapping[str, Input]
    outputs: Mapping[str, Output]
    definitions: Mapping[str, Expression]
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    drift: Mapping[str, float] = field(default_factory=dict)
    sensors: Mapping[str, SensorErrors] = field(default_factory=dict)
    clock: str | None = None

    @property
    def symbols(self) -> set[str]:
        """Every name that is in use."""
        return {*self.states, *self.parameters, *self.inputs, *self.definitions}

    @property
    def auxiliary(self) -> set[str]:
        """The symbols that say nothing of the culture: the clock, and those of the sensors' errors."""
        return {
            *filter(None, [self.clock]),
            *(name for errors in self.sensors.values() for name in errors.symbols),
        }

    @property
    def values(self) -> dict[str, Interval]:
        """What is known of each parameter and initial state."""
        known = {name: entry.value for name, entry in self.parameters.items()}
        return known | {name: entry.value for name, entry in self.states.items()}

    @property
    def expressions(self) -> list[Expression]:
        """Those of the rates, the outputs and the derivatives."""
        return [*self.definitions.values(), *(state.derivative for state in self.states.values())]

    def read_as(self, symbol: str) -> str:
        """The state or output that the sensor of `symbol` really measures."""
        return self.sensors[symbol].reading if symbol in self.sensors else symbol

    def with_clock(self) -> Self:
        """A copy with a state that counts the time from the start."""
        if self.clock:
            return self
        name = "run_time"
        while name in self.symbols:
            name += "_"
        zero, onward = Interval(0.0, 0.0), Interval(0.0, math.inf)
        clock = State(self.time_unit, "time since the start", zero, onward, Number(1.0))
        return replace(self, states={**self.states, name: clock}, clock=name)

    def with_values(
        self,
        *,
        parameters: Mapping[str, float | Interval] | None = None,
        initial: Mapping[str, float | Interval] | None = None,
        inputs: Mapping[str, float | Interval] | None = None,
        input_tolerance: Mapping[str, float] | None = None,
    ) -> Self:
        """A copy with other values. A tolerance is a relative half-width, such as 0.05."""
        problems: list[str] = []
        new_parameters = _revalue("parameters", self.parameters, parameters or {}, problems)
        starts = dict(initial or {})
        for symbol, errors in self.sensors.items():
            if errors.lagged and symbol in starts:
                starts.setdefault(errors.lagged, starts[symbol])
        new_states = _revalue("initial", self.states, starts, problems)
        new_inputs = _revalue("inputs", self.inputs, inputs or {}, problems)
        for name, state in new_states.items():
            if problem := start_problem(state.value, state.bounds):
                problems.append(f"initial.{name}: {problem}")
        for name, entry in new_inputs.items():
            if entry.value.best is not None:
                problems.append(f"inputs.{name}: an input takes no best guess; give [lower, upper]")
        for name, tolerance in (input_tolerance or {}).items():
            if name not in new_inputs:
                problems.append(f"input_tolerance.{name}: not an input; {suggest(name, new_inputs)}")
            elif not 0 <= tolerance <= 1:
                problems.append(f"input_tolerance.{name}: {tolerance:g} is not a share; write 0.05 for 5 %")
            else:
                new_inputs[name] = replace(new_inputs[name], tolerance=float(tolerance))
        if problems:
            raise ModelError(*problems)
        return replace(self, parameters=new_parameters, states=new_states, inputs=new_inputs)

    def evaluator(
        self, expressions: Sequence[Expression], arithmetic: Arithmetic = FLOATS
    ) -> Callable[[Mapping[str, Any]], list[Any]]:
        """A function from the values of all states, inputs and parameters to those of `expressions`."""
        definitions = [(name, translate(tree, arithmetic)) for name, tree in self.definitions.items()]
        results = [translate(tree, arithmetic) for tree in expressions]

        def evaluate(given: Mapping[str, Any]) -> list[Any]:
            values = dict(given)
            for name, definition in definitions:
                values[name] = definition(values)
            return [result(values) for result in results]

        return evaluate

    def compile(self) -> Equations:
        """Plain functions for any integrator. They read a state past its bound as being on it."""
        names = [*self.states, *self.inputs, *self.parameters]
        bounds = [(state.bounds.lower, state.bounds.upper) for state in self.states.values()]

        def on_sequences(expressions: Sequence[Expression]) -> Function:
            program = Program(bounds, len(self.inputs), len(self.parameters))
            evaluate = self.evaluator(expressions, program.arithmetic)
            return program.returning(evaluate(dict(zip(names, program.arguments, strict=True))))

        return Equations(
            on_sequences([state.derivative for state in self.states.values()]),
            on_sequences([Symbol(name) for name in self.outputs]),
        )


def start_problem(start: Interval, bounds: Interval) -> str | None:
    """What is wrong with a state's initial value, if anything."""
    if bounds.lower <= start.lower and start.upper <= bounds.upper:
        return None
    return f"{start} is outside the state's bounds {bounds}; change it, or `bounds` in the model file"


def _revalue(
    place: str, old: Mapping[str, _Valued], values: Mapping[str, float | Interval], problems: list[str]
) -> dict[str, _Valued]:
    new = dict(old)
    for name, value in values.items():
        ends = (value.lower, value.upper) if isinstance(value, Interval) else (value, value)
        if name not in old:
            problems.append(f"{place}.{name}: the model has no such symbol here; {suggest(name, old)}")
        elif not all(map(math.isfinite, ends)):
            problems.append(f"{place}.{name}: {value} is not finite; give a number or [lower, upper]")
        else:
            best = value.best if isinstance(value, Interval) else None
            new[name] = replace(old[name], value=Interval(float(ends[0]), float(ends[1]), best))
    return new
