"""One adaptive step of a stiff integrator with sensitivities, as a symbolic expression.

The scheme is ROS34PW2 (Rang and Angermann, 2005): four stages, order 3, L-stable, with an error estimate.
It keeps its order with an inexact Jacobian, so one matrix W = I / (h gamma) - J serves both

    x' = f(x)    and    S' = J(x) S + F(x),    where S = dx/dz and F = df/dz at constant x.

A multistep solver such as CVODES must restart at every sample and every change of input, which is most
of an observer's time. A one-step method has nothing to restart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from observers.arrays import Array

_GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
_WEIGHTS = _ALPHA[3] + _GAMMAS[3]
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])

# The same scheme in the variables that need no products with J (Hairer and Wanner, section IV.7).
_INVERSE = np.linalg.inv(_GAMMAS)
_A, _C = _ALPHA @ _INVERSE, -_INVERSE
_E = (_WEIGHTS - _EMBEDDED) @ _INVERSE


@dataclass(frozen=True)
class System:
    """An equation to integrate. `slopes(x)` gives f, J and F; `confine(x)` puts x within its bounds."""

    slopes: Callable[[Any], tuple[Any, Any, Any]]
    confine: Callable[[Any], Any]
    state_sizes: Array
    column_sizes: Array  # of the variables z
    tolerance: float


def attempt(system: System, remaining: Any, proposed: Any, Y: Any) -> tuple[Any, Any, Any]:
    """Try to advance Y = [x, S]. Gives the time remaining or else -1, the next step size, and Y."""
    h = ca.if_else(1.1 * proposed >= remaining, remaining, proposed)
    J = system.slopes(Y[:, 0])[1]
    identity = ca.SX.eye(Y.size1())
    W_inverse = ca.solve(identity / (h * _GAMMA) - J, identity)
    stages: list[Any] = []
    for i in range(4):
        point = Y + _combine(_A[i], stages)
        f, J, F = system.slopes(system.confine(point[:, 0]))
        slope = ca.horzcat(f, J @ point[:, 1:] + F)
        stages.append(W_inverse @ (slope + _combine(_C[i], stages, 1 / h)))
    new = point + stages[-1]  # as the scheme is stiffly accurate
    # Filtering by W leaves out the error in fast modes, which the step damps but its error estimate does not.
    # S starts far from where those modes settle, so it is filtered twice.
    damping, E = W_inverse / (h * _GAMMA), _combine(_E, stages)
    error = _error_ratio(system, ca.horzcat(damping @ E[:, 0], damping @ damping @ E[:, 1:]), Y, new)
    accepted = error <= 1
    factor = ca.fmin(ca.fmax(0.85 * error ** (-1 / 3), 0.1), 5)
    following = ca.if_else(accepted * (h < proposed), ca.fmax(proposed, factor * h), factor * h)
    new = ca.horzcat(system.confine(new[:, 0]), new[:, 1:])
    return ca.if_else(accepted, remaining - h, -1), following, new


def _combine(weights: Array, stages: list[Any], factor: Any = 1) -> Any:
    return sum((float(weight) * factor) * stage for weight, stage in zip(weights, stages, strict=False))


def _error_ratio(system: System, error: Any, old: Any, new: Any) -> Any:
    """The error over what is allowed. Sensitivities only steer a search, so they may be rougher."""
    size = ca.fmax(ca.fabs(old[:, 0]), ca.fabs(new[:, 0]))
    of_states = ca.sumsqr(error[:, 0] / (size + 1e-3 * system.state_sizes)) / system.tolerance**2
    allowed = ca.fabs(new[:, 1:]) + (size + system.state_sizes) @ ca.DM(1 / system.column_sizes).T
    norm = ca.sqrt(of_states + ca.sumsqr(error[:, 1:] / allowed) / (100 * system.tolerance**1.5))
    return ca.if_else(norm < 1e30, norm, 1e30)  # NaN too must reject the step
