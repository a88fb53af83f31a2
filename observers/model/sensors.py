"""A sensor's own errors, written into the model so that whatever uses a model can estimate them.

    reading = gain lagged + offset + drift time,    lagged' = (y - lagged) / lag

For a sensor of y, these are the parameters y_gain, y_offset, y_drift and y_lag, the state y_lagged and the
output y_reading. The sensor then measures y_reading, while a lab result still measures y itself.
"""

import math
from dataclasses import replace

import numpy as np

from observers.errors import ModelError, suggest
from observers.model.definition import Interval, Model, Output, Parameter, SensorErrors, State
from observers.model.expression import Call, Expression, Symbol
from observers.model.structure.probe import Probe

_SHORTEST_LAG = 1e-3  # of the longest, in place of none at all


def with_sensor_errors(
    model: Model,
    symbol: str,
    *,
    offset: Interval | None = None,
    gain: Interval | None = None,
    drift: Interval | None = None,
    lag: Interval | None = None,
) -> Model:
    """A copy in which the sensor of a state or output has these errors. Raises ModelError."""
    measurable = {n: e.unit for n, e in model.states.items()} | {n: e.unit for n, e in model.outputs.items()}
    if symbol not in measurable:
        raise ModelError(f'"{symbol}" is not a state or output; {suggest(symbol, measurable)}')
    if gain and gain.lower <= 0:
        raise ModelError(f"gain: {gain} is not above zero; write [0.9, 1.1] for 10 % either way")
    if lag and (lag.lower < 0 or lag.upper <= 0):
        raise ModelError(f"lag: {lag} is not above zero; give the time that it takes to cover 63 % of a step")
    if lag:
        least = max(lag.lower, _SHORTEST_LAG * lag.upper)
        lag = Interval(least, lag.upper, None if lag.best is None else max(lag.best, least))
    unit, model = measurable[symbol], model.with_clock() if drift else model
    declared = {
        "offset": (offset, unit, "what its sensor reads too high"),
        "gain": (gain, "1", "the factor by which its sensor reads"),
        "drift": (drift, unit and f"{unit}/{model.time_unit}", "how fast its sensor's offset grows"),
        "lag": (lag, model.time_unit, "the time that its sensor takes to follow"),
    }
    parameters = {
        f"{symbol}_{kind}": Parameter(its_unit, f"{symbol}: {words}", value)
        for kind, (value, its_unit, words) in declared.items()
        if value
    }
    errors = SensorErrors(f"{symbol}_reading", tuple(parameters), f"{symbol}_lagged" if lag else None)
    if taken := [name for name in errors.symbols if name in model.symbols]:
        raise ModelError(f"the model has a {taken[0]} of its own; rename that, or leave this error to it")

    states, reading = dict[str, State](), Symbol(symbol)
    if errors.lagged:
        slope = Call("/", (Call("-", (reading, Symbol(errors.lagged))), Symbol(f"{symbol}_lag")))
        start, bounds = _range_of(model, symbol)
        states[errors.lagged] = State(unit, f"{symbol}, as late as its sensor", start, bounds, slope)
    tree: Expression = Symbol(errors.lagged or symbol)
    if gain:
        tree = Call("*", (Symbol(f"{symbol}_gain"), tree))
    if offset:
        tree = Call("+", (tree, Symbol(f"{symbol}_offset")))
    if drift and model.clock:
        tree = Call("+", (tree, Call("*", (Symbol(f"{symbol}_drift"), Symbol(model.clock)))))
    return replace(
        model,
        states={**model.states, **states},
        parameters={**model.parameters, **parameters},
        outputs={**model.outputs, errors.reading: Output(unit, f"{symbol}, as its sensor reads it", tree)},
        definitions={**model.definitions, errors.reading: tree},
        sensors={**model.sensors, symbol: errors},
    )


def without_sensor_errors(model: Model) -> Model:
    """The culture alone, for a method that takes readings at their word."""
    if not model.sensors:
        return model
    gone = {name for errors in model.sensors.values() for name in errors.symbols}
    if model.clock and "time" not in model.definitions:
        gone.add(model.clock)
    parts = ("states", "parameters", "outputs", "definitions", "drift")
    kept = {part: {n: v for n, v in getattr(model, part).items() if n not in gone} for part in parts}
    correlations = {pair: value for pair, value in model.correlations.items() if gone.isdisjoint(pair)}
    clock = None if model.clock in gone else model.clock
    return replace(model, **kept, correlations=correlations, sensors={}, clock=clock)  # type: ignore[arg-type]


def _range_of(model: Model, symbol: str) -> tuple[Interval, Interval]:
    """Where a lagging sensor can start, and its bounds. That of an output may start from nothing."""
    if state := model.states.get(symbol):
        return state.value, state.bounds
    rng = np.random.default_rng(0)
    corners = {name: rng.choice([value.lower, value.upper], 512) for name, value in model.values.items()}
    values = Probe(model)(corners)[symbol]
    values = np.append(values[np.isfinite(values)], 0.0)
    return Interval(float(values.min()), float(values.max())), Interval(-math.inf, math.inf)
