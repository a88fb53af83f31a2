"""Which states a set of sensors cannot tell, even with exact parameters and no noise.

The model is run from a few starts within its intervals. A change of the start that leaves every measured
signal the same is a null vector of their sensitivities, and the states that it moves are unobservable.
"""

from collections.abc import Collection

import numpy as np

from observers.arrays import Array
from observers.flow import Flow
from observers.held_inputs import Segment
from observers.model import Model
from observers.window import Node

_TRIALS = 3
_NULL = 1e-6  # of the largest singular value, well above the integration error
_DURATIONS = np.geomspace(1e-3, 10, 25).tolist()  # in the model's own time scale


def unobservable_states(model: Model, measured: Collection[str]) -> tuple[str, ...]:
    """The states whose starting value leaves no trace of its own in the `measured` states and outputs."""
    flow, rng = Flow(model, tolerance=1e-8), np.random.default_rng(0)
    rows = [flow.rows[name] for name in measured if name in flow.rows]
    hidden = np.full(flow.state_count, True)
    for _ in range(_TRIALS if rows else 0):
        nudges = rng.uniform(-1, 1, flow.state_count) * flow.half_widths + 0.01 * flow.sizes
        with np.errstate(all="ignore"):
            slopes = _sensitivities(model, flow, flow.clip(flow.middle + nudges), rows) * flow.sizes
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        singular, directions = np.linalg.svd(np.vstack([slopes, np.zeros((len(hidden), len(hidden)))]))[1:]
        hidden &= np.linalg.norm(directions[singular <= _NULL * singular[0]], axis=0) > 1e-3
        if not hidden.any():
            break
    return tuple(name for name, is_hidden in zip(model.states, hidden, strict=True) if is_hidden)


def _sensitivities(model: Model, flow: Flow, x: Array, rows: list[int]) -> Array:
    """Of the measured rows to the start x, stacked over as much of a run as can be integrated."""
    nominal = [entry.value.mid for entry in model.inputs.values()]
    parameters = [entry.value.mid for entry in model.parameters.values()]
    rate = np.max(np.abs(model.compile().derivatives(x.tolist(), nominal, parameters)) / flow.sizes)
    rate = float(rate) if rate > 0 else 1.0
    # A pump that is off by default is run slowly, as an experiment will run it.
    inputs = tuple(
        u or (0.1 * rate if entry.role else 0.0)
        for u, entry in zip(nominal, model.inputs.values(), strict=True)
    )
    Phi, stacked = np.eye(len(x)), [np.zeros((1, len(x)))]
    for duration in (0.0, *_DURATIONS):
        try:
            values, G = flow.run(x, [Node(0.0, (Segment.constant(duration / rate, inputs),), inputs)])
        except ArithmeticError:
            break
        stacked.append(G[0, rows] @ Phi)
        x, Phi = values[0, : len(x)], G[0, : len(x)] @ Phi
    return np.vstack(stacked)
