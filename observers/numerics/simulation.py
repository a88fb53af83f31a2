"""Running a model over a time grid, with sensitivities on request, and drawing plants and readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from observers.arrays import Array
from observers.errors import ModelError, NumericalError, suggest
from observers.interface import Noise
from observers.model.definition import Interval, Model
from observers.numerics.flow import Flow
from observers.numerics.held_inputs import Segment
from observers.numerics.nodes import Node


@dataclass(frozen=True)
class Trajectory:
    """Each state and output at each time, by symbol.

    `sensitivities[y][s]` is the derivative of y at each time by the initial state or parameter s. For an
    input it is a matrix: row k is time k, and column j is the input held from time j.
    """

    values: Mapping[str, Array]
    sensitivities: Mapping[str, Mapping[str, Array]]


class Simulator:
    """A model prepared for many runs, in which the `vary` parameters may change.

    With `sensitivities`, runs also give derivatives by the initial states and by the parameters and inputs
    in `vary`. What a run is not given has its nominal value. Not for use by two threads at once.
    """

    def __init__(
        self, model: Model, vary: Sequence[str] = (), *, sensitivities: bool = False, tolerance: float = 1e-6
    ) -> None:
        _check("vary", vary, [*model.parameters, *model.inputs])
        self._model, self._sensitivities = model, sensitivities
        self._flow = Flow(
            model, tuple(dict.fromkeys(vary)), tolerance, sensitivities=sensitivities, additive=True
        )

    def run(
        self,
        times: ArrayLike,
        *,
        initial: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> Trajectory:
        """Start at times[0]. An input is a number, or a value for each time that holds until the next.

        Raises ArithmeticError if the model cannot be integrated with these values.
        """
        model, flow = self._model, self._flow
        _check("initial", list(initial or {}), list(model.states))
        _check("parameters", list(parameters or {}), [s for s in flow.unknowns if s in model.parameters])
        given = {**(initial or {}), **(parameters or {})}
        z = np.array(
            [given.get(name, usual) for name, usual in zip(flow.unknowns, flow.nominal, strict=True)], float
        )
        if not np.isfinite(z).all():
            raise NumericalError("an initial value or a parameter is not finite")
        nodes = self._nodes(np.asarray(times, dtype=float), inputs or {})
        with np.errstate(all="ignore"):
            rows, G = flow.run(z, nodes)
            by_input = self._by_input(rows, nodes) if self._sensitivities else {}
        shown = {name: flow.rows[name] for name in (*model.states, *model.outputs)}
        slopes = {s: by_input.get(s, G[..., j]) for j, s in enumerate(flow.unknowns) if self._sensitivities}
        return Trajectory(
            {name: rows[:, row] for name, row in shown.items()},
            {
                name: {s: slope[:, row] for s, slope in slopes.items()}
                for name, row in shown.items()
                if slopes
            },
        )

    def _nodes(self, times: Array, inputs: Mapping[str, ArrayLike]) -> list[Node]:
        _check("inputs", list(inputs), list(self._model.inputs))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or (np.diff(times) < 0).any():
            raise ValueError("times must be a sequence of finite numbers that never go back")
        table = np.empty((len(times), len(self._model.inputs)))
        for column, (name, entry) in enumerate(self._model.inputs.items()):
            table[:, column] = inputs.get(name, entry.value.mid)
        held = list(map(tuple, table.tolist()))
        legs = zip(np.diff(times).tolist(), held, held[1:], strict=False)
        return [Node(0.0, (), held[0]), *(Node(h, (Segment.constant(h, u),), after) for h, u, after in legs)]

    def _by_input(self, rows: Array, nodes: list[Node]) -> dict[str, Array]:
        """By the chain rule over the intervals, for each varied input: shape (times, rows, times)."""
        flow, n = self._flow, self._flow.state_count
        columns = {name: j for j, name in enumerate(flow.unknowns) if name in self._model.inputs}
        if not columns:
            return {}
        count, js = len(flow.unknowns), list(columns.values())
        dx = np.zeros((len(js), n, len(nodes)))
        result = np.zeros((len(js), *rows.shape, len(nodes)))
        for k, node in enumerate(nodes):
            if k:
                Phi = flow.run(rows[k - 1, :count], [node])[1][0, :n]
                dx = Phi[:, :n] @ dx
                dx[:, :, k - 1] = Phi[:, js].T
            H = flow.run(rows[k, :count], [replace(node, segments=())])[1][0]
            result[:, k] = H[:, :n] @ dx
            result[:, k, :, k] = H[:, js].T
        return dict(zip(columns, result, strict=True))


def draw_plant(model: Model, rng: np.random.Generator) -> Model:
    """A copy in which every interval is one value, drawn uniformly from it.

    An input's tolerance is kept, as it describes a signal: scale that by 1 + tolerance * uniform(-1, 1).
    """

    def draw(interval: Interval) -> Interval:
        value = float(rng.uniform(interval.lower, interval.upper))
        return Interval(value, value)

    return replace(
        model,
        parameters={
            name: replace(entry, value=draw(entry.value)) for name, entry in model.parameters.items()
        },
        states={name: replace(entry, value=draw(entry.value)) for name, entry in model.states.items()},
        inputs={name: replace(entry, value=draw(entry.value)) for name, entry in model.inputs.items()},
    )


def noisy(truth: Array, noise: Noise, rng: np.random.Generator) -> Array:
    """Readings with Gaussian errors that stop at the bound. With only a bound, they are uniform within it."""
    sd = np.maximum(noise.relative * np.abs(truth), noise.floor)
    if not noise.bounded:
        return np.asarray(truth + rng.normal(0, sd))
    bound = np.maximum((noise.relative_bound or 0.0) * np.abs(truth), noise.bound or 0.0)
    return np.asarray(
        truth + np.clip(rng.normal(0, sd) if sd.any() else rng.uniform(-bound, bound), -bound, bound)
    )


def _check(argument: str, names: Sequence[str], known: Sequence[str]) -> None:
    if wrong := [name for name in names if name not in known]:
        raise ModelError(
            *(f'{argument}: "{name}" cannot be set here; {suggest(name, known)}' for name in wrong)
        )
