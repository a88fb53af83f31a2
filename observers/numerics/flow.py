"""A model's solution and its sensitivities, as a function of the unknowns z.

z holds the states and then the `free` parameters and inputs. A free input is unknown by its deviation v:
it is truly u + v spread(u), so that v lies in [-1, 1] whatever the nominal u does.

A positive parameter with a best guess may be unknown by its logarithm v instead: it is best exp(v). That is
the scale on which `hil fit` finds its interval and correlations, and on which a product is linear.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from observers.arrays import Array
from observers.errors import NumericalError
from observers.model.definition import Interval, Model
from observers.numerics.held_inputs import Segment
from observers.numerics.rosenbrock import System, attempt
from observers.numerics.symbolic import BoundCall, column, equations, require_finite

_MAX_STEPS = 20_000  # for one segment
_DEVIATION = Interval(-1.0, 1.0)


class Leg(Protocol):
    """The way from one sample to the next."""

    @property
    def segments(self) -> Sequence[Segment]:
        """The inputs on the way."""

    @property
    def inputs(self) -> Sequence[float]:
        """The inputs on arrival."""


class _Run(NamedTuple):
    way: list[Any]  # the start and the legs
    results: Array
    work: Array


def uncertain(model: Model) -> tuple[str, ...]:
    """The parameters and inputs that are not known exactly."""
    parameters = [name for name, entry in model.parameters.items() if entry.value.half_width]
    return (*parameters, *(name for name, entry in model.inputs.items() if entry.spread(1.0)))


class Flow:
    """Integrates from any z. Results are rows: z itself, the outputs, and the true value of each v.

    `rows` finds a symbol among them. With `additive`, a free input is u + v instead.
    """

    def __init__(
        self,
        model: Model,
        free: Sequence[str] = (),
        tolerance: float = 1e-4,
        *,
        sensitivities: bool = True,
        additive: bool = False,
        logarithms: bool = False,
    ) -> None:
        self.unknowns = (*model.states, *free)
        self.state_count = n = len(model.states)
        given = {name: model.parameters[name].value for name in free if name in model.parameters}
        bests = {name: v.best for name, v in given.items() if logarithms and v.best and v.lower > 0}
        given |= {name: _logarithmic(given[name]) for name in bests}
        rest = [given.get(name, _DEVIATION) for name in free]
        start = [*(state.value for state in model.states.values()), *rest]
        bounds = [*(state.bounds for state in model.states.values()), *rest]
        self.nominal = np.array([interval.nominal for interval in start])
        self.middle = np.array([interval.mid for interval in start])
        self.sd = np.array([interval.sd for interval in start])
        for i, (name, value) in enumerate(zip(model.states, start, strict=False)):
            # A correlation found between logarithms holds for the state only with the spread that they imply.
            if (
                logarithms
                and value.best
                and value.lower > 0
                and any(name in pair for pair in model.correlations)
            ):
                self.sd[i] = value.best * _logarithmic(value).sd
        self.half_widths = np.array([interval.half_width for interval in start])
        self.sizes = np.array([max(-interval.lower, interval.upper) or 1.0 for interval in start])
        self.lower = np.array([interval.lower for interval in bounds])
        self.upper = np.array([interval.upper for interval in bounds])
        names = (
            *self.unknowns,
            *model.outputs,
            *(name for name in free if name in model.inputs or name in bests),
        )
        self.rows = {name: row for row, name in enumerate(names)}
        self.row_count = len(names)
        self._shape = (len(names), 1 + len(self.unknowns) * sensitivities)

        # The work vector is [time remaining, step size, x, S by columns]. A step that succeeds replaces it.
        self._work, tried = np.zeros((2, 2 + n * self._shape[1]))
        self._carried, self._states = self._work[2:], self._work[2 : 2 + n]
        self._fresh = np.concatenate([[0, math.inf], np.zeros(n), np.eye(self._shape[1] - 1, n).ravel()])
        self._constants = np.zeros(len(free) + len(model.inputs))
        self._free, self._inputs = self._constants[: len(free)], self._constants[len(free) :]
        self._result = np.zeros(math.prod(self._shape))
        self._equations = _equations(model, free, additive, bests)
        step, readout = self._functions(tolerance)
        self._step = BoundCall(step, (self._work, self._constants), tried)
        self._readout = BoundCall(readout, (self._work, self._constants), self._result)
        # A memoryview reads one number several times faster than an array does.
        self._stepping: tuple[Any, ...] = (self._work.data, tried.data, self._step.run)
        self._held: Sequence[float] | None = None  # the inputs now among the constants
        self._last: _Run | None = None

    def clip(self, z: Array) -> Array:
        """The nearest z within the states' bounds and the others' intervals."""
        return np.asarray(np.minimum(np.maximum(z, self.lower), self.upper))

    def run(self, z: Array, legs: Sequence[Leg]) -> tuple[Array, Array]:
        """The rows after each leg, and their derivatives by z: shapes (legs, rows) and (legs, rows, z).

        A run that only adds legs to the one before goes on from its end, with exactly the same result.
        """
        way, last = [z.tobytes(), *[(leg.segments, leg.inputs) for leg in legs]], self._last
        results, done = np.empty((len(legs), self._result.size)), 0
        self._begin(z)
        if last and way[: len(last.way)] == last.way:
            done = len(last.results)
            results[:done], self._work[:] = last.results, last.work
        for index in range(done, len(legs)):
            leg = legs[index]
            for segment in leg.segments:
                self._integrate(segment)
            self.inputs(leg.inputs)
            self._readout.run()
            results[index] = self._result
        table = require_finite(results.ravel()).reshape(-1, *self._shape)
        self._last = _Run(way, results, self._work.copy())
        return table[..., 0].copy(), table[..., 1:].copy()

    def carry(self, z: Array, segments: Sequence[Segment]) -> Array:
        """Just the states after the segments, followed by dx/dz by columns. Valid until the next call."""
        self._begin(z)
        for segment in segments:
            self._integrate(segment)
        return self._carried

    def inputs(self, values: Sequence[float]) -> Array:
        """Hold these inputs, and give them as an array that is valid until the next call."""
        if values != self._held:
            self._inputs[:] = self._held = values
        return self._inputs

    def symbolic_slopes(self, z: Any, u: Any) -> Any:
        """The derivatives of the states as a CasADi expression."""
        return self._equations(z, u)[0]

    def symbolic_rows(self, z: Any, u: Any) -> Any:
        """The rows as a CasADi expression."""
        return self._equations(z, u)[1]

    def _begin(self, z: Array) -> None:
        n = self.state_count
        self._work[...] = self._fresh
        self._states[...], self._free[...] = z[:n], z[n:]

    def _integrate(self, segment: Segment) -> None:
        work, tried, attempt_step = self._stepping
        self.inputs(segment.inputs)
        work[0] = segment.duration
        for _ in range(_MAX_STEPS):
            if work[0] <= 0.0:
                return
            if work[1] < 1e-14 * segment.duration:
                break
            attempt_step()
            if tried[0] < 0.0:
                work[1] = tried[1]
            else:
                work[:] = tried
        raise NumericalError("the model could not be integrated")

    def _functions(self, tolerance: float) -> list[Any]:
        """The step and the readout, as functions of the work vector and the constants."""
        n, columns = self.state_count, self._shape[1] - 1
        x, constants = ca.SX.sym("x", n), ca.SX.sym("constants", len(self._constants))
        q, u = ca.vertsplit(constants, [0, len(self._free), len(self._constants)])

        def with_slopes(g: Any) -> Callable[[Any], Any]:
            direct = ca.horzcat(ca.SX(g.size1(), n), ca.jacobian(g, q))[:, :columns]
            function = ca.Function("g", [x, constants], [g, ca.jacobian(g, x), direct], {"cse": True})
            return lambda point: function(point, constants)

        f, rows = map(with_slopes, self._equations(ca.vertcat(x, q), u))
        work = ca.SX.sym("work", self._work.size)
        Y = ca.reshape(work[2:], n, 1 + columns)
        system = System(f, self._confine, self.sizes[:n], self.sizes[:columns], tolerance)
        remaining, size, moved = attempt(system, work[0], work[1], Y)
        g, by_state, direct = rows(Y[:, 0])
        step = ca.vertcat(remaining, size, ca.vec(moved))
        readout = ca.vec(ca.horzcat(g, by_state @ Y[:, 1:] + direct).T)
        return [
            ca.Function("flow", [work, constants], [ca.densify(r)], {"cse": True}) for r in (step, readout)
        ]

    def _confine(self, x: Any) -> Any:
        entries = ca.vertsplit(x)
        for i in range(self.state_count):
            if math.isfinite(self.lower[i]):
                entries[i] = ca.fmax(entries[i], self.lower[i])
            if math.isfinite(self.upper[i]):
                entries[i] = ca.fmin(entries[i], self.upper[i])
        return column(entries)


def _logarithmic(value: Interval) -> Interval:
    return Interval(math.log(value.lower / value.nominal), math.log(value.upper / value.nominal), 0.0)


def _equations(model: Model, free: Sequence[str], additive: bool, bests: Mapping[str, float]) -> Any:
    """A function from z and the nominal inputs to f and the rows."""
    z, u = ca.SX.sym("z", len(model.states) + len(free)), ca.SX.sym("u", len(model.inputs))
    values = {name: ca.SX(entry.value.nominal) for name, entry in model.parameters.items()}
    values |= {name: u[i] for i, name in enumerate(model.inputs)}
    for i, name in enumerate((*model.states, *free)):
        if entry := model.inputs.get(name):
            spread = entry.value.half_width + entry.tolerance * ca.fabs(values[name])
            values[name] = values[name] + z[i] * (1 if additive else spread)
        else:
            values[name] = bests[name] * ca.exp(z[i]) if name in bests else z[i]
    f, h = equations(model, values)
    true = column([values[name] for name in free if name in model.inputs or name in bests])
    return ca.Function("model", [z, u], [f, ca.vertcat(z, h, true)])
