"""Questions about a model's structure, answered by evaluating it at many points.

The answers do not depend on how the equations are spelt. Parameters have their nominal values.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from observers.arrays import Array
from observers.model.definition import Model
from observers.model.expression import OPERATORS, Arithmetic, Symbol

_POINTS = 64
_ARRAYS: Arithmetic = {
    **OPERATORS,
    "number": np.float64,
    "exp": np.exp,
    "log": np.log,
    "^": lambda a, b: np.where((a < 0) & (b % 1 != 0), 0.0, a) ** b,
    "sqrt": lambda a: np.sqrt(np.maximum(a, 0.0)),
    "abs": np.abs,
    "tanh": np.tanh,
    "min": np.minimum,
    "max": np.maximum,
    "sin": np.sin,
    "cos": np.cos,
    "<": lambda a, b: 1.0 * (a < b),
    "<=": lambda a, b: 1.0 * (a <= b),
    "if": np.where,
}


def size(model: Model, state: str) -> float:
    """The order of magnitude of a state."""
    start = model.states[state].value
    return max(abs(start.lower), abs(start.upper)) or 1.0


class Probe:
    """A model on arrays, and seeded `points` that spread each state over four decades."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._names = [*model.states, *model.outputs]
        trees = [*(state.derivative for state in model.states.values()), *map(Symbol, model.outputs)]
        self._evaluate = model.evaluator(trees, _ARRAYS)
        self._usual = {name: entry.value.nominal for name, entry in model.parameters.items()}
        self._usual |= {name: entry.value.mid for name, entry in model.inputs.items()}
        self._usual |= {name: size(model, name) for name in model.states}
        rng = np.random.default_rng(0)
        self.points = {name: size(model, name) * 10 ** rng.uniform(-3, 1, _POINTS) for name in model.states}

    def __call__(self, given: Mapping[str, Array | float]) -> dict[str, Array]:
        """Each state's derivative and each output. What is not given has its usual value."""
        values = {name: np.asarray(value, dtype=float) for name, value in {**self._usual, **given}.items()}
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        with np.errstate(all="ignore"):
            results = self._evaluate(values)
        return {name: result + np.zeros(shape) for name, result in zip(self._names, results, strict=True)}


def ratio(above: Array, below: Array) -> float | None:
    """The number c for which above = c below at every point, if there is one and it is not zero."""
    with np.errstate(all="ignore"):
        c = float(above @ below / (below @ below))
    return c if c and np.isfinite(c) and np.allclose(above, c * below, rtol=1e-7, atol=0) else None


def listed(names: Sequence[str]) -> str:
    """Names for a message."""
    return " or ".join(names) or "nothing"
