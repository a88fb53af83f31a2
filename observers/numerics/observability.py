"""Which states a set of sensors cannot tell, even with exact parameters and no noise.

The model is run from a few starts within its intervals. A change of the start that leaves every measured
signal the same is a null vector of their sensitivities, and the states that it moves are unobservable.
"""

from collections.abc import Collection

import numpy as np

from observers.arrays import Array
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.held_inputs import Segment
from observers.numerics.nodes import Node

_PUMPING = (0.1, 0.0, 1.0)  # one run for each, with the pumps at this share of the model's own pace
_NULL = 1e-6  # of the largest singular value, well above the integration error


def unobservable_states(model: Model, measured: Collection[str]) -> tuple[str, ...]:
    """The states whose starting value leaves no trace of its own in the `measured` states and outputs."""
    flow, rng = Flow(model, tolerance=1e-8), np.random.default_rng(0)
    rows = [flow.rows[name] for name in measured if name in flow.rows]
    hidden = np.full(flow.state_count, True)
    for pumping in _PUMPING if rows else ():
        nudges = rng.uniform(-1, 1, flow.state_count) * flow.half_widths + 0.01 * flow.sizes
        with np.errstate(all="ignore"):
            slopes = _sensitivities(model, flow, flow.clip(flow.middle + nudges), rows, pumping) * flow.sizes
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-100)
        singular, directions = np.linalg.svd(np.vstack([slopes, np.zeros((len(hidden), len(hidden)))]))[1:]
        hidden &= np.linalg.norm(directions[singular <= _NULL * singular[0]], axis=0) > 1e-3
        if not hidden.any():
            break
    given = model.auxiliary
    return tuple(
        name for name, is_hidden in zip(model.states, hidden, strict=True) if is_hidden and name not in given
    )


def _sensitivities(model: Model, flow: Flow, x: Array, rows: list[int], pumping: float) -> Array:
    """Of the measured rows to the start x, stacked over as much of a run as can be integrated."""
    nominal = [entry.value.mid for entry in model.inputs.values()]
    parameters = [entry.value.nominal for entry in model.parameters.values()]
    rates = np.abs(model.compile().derivatives(x.tolist(), nominal, parameters)) / flow.sizes
    rates = rates[rates > 1e-6 * rates.max()] if rates.max() > 0 else np.ones(1)
    roles = [entry.role for entry in model.inputs.values()]
    pumped = pumping * float(np.median(rates))
    inputs = tuple(u or (pumped if role else 0.0) for u, role in zip(nominal, roles, strict=True))
    Phi, stacked = np.eye(len(x)), [np.zeros((1, len(x)))]
    for duration in (0.0, *np.geomspace(1e-3 / rates.max(), 3 / rates.min(), 60).tolist()):
        try:
            values, G = flow.run(x, [Node(0.0, (Segment.constant(duration, inputs),), inputs)])
        except ArithmeticError:
            break
        stacked.append(G[0, rows] @ Phi)
        x, Phi = values[0, : len(x)], G[0, : len(x)] @ Phi
    return np.vstack(stacked)
