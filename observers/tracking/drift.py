"""Process noise: how fast the states and the estimated parameters wander from the model."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import casadi as ca
from pydantic import BeforeValidator, Field

from observers.model.definition import Model
from observers.numerics.flow import Flow, uncertain
from observers.numerics.symbolic import column
from observers.settings import check_symbols
from observers.tracking.tracker import TrackerSettings


def _choice(value: object) -> object:
    if value not in ("all", "none") and not isinstance(value, list | tuple):
        raise ValueError('it should be "all", "none" or a list such as ["mu_max"]')
    return value


Choice = Annotated[Literal["all", "none"] | list[str], BeforeValidator(_choice)]
_Rate = Annotated[float, Field(ge=0, le=100)]
_STATE_DRIFT = 0.004
_PARAMETER_DRIFT = 0.013


class DriftSettings(TrackerSettings):
    """For the methods that carry a covariance."""

    estimate: Choice = "all"
    """The parameters and inputs to estimate with the state. "all" means all that have an interval."""
    state_drift: _Rate | dict[str, _Rate] = _STATE_DRIFT
    """A state's random walk in one time unit, as a share of its value. One number, or a table by symbol."""
    parameter_drift: _Rate | dict[str, _Rate] = _PARAMETER_DRIFT
    """The same for an estimated parameter or input, as a share of its interval's half-width."""


def estimated(model: Model, settings: DriftSettings) -> tuple[str, ...]:
    """The symbols that `estimate` asks for, in the model's order."""
    candidates = uncertain(model)
    if isinstance(settings.estimate, str):
        return candidates if settings.estimate == "all" else ()
    check_symbols("estimate", settings.estimate, candidates, "a parameter or input with an interval")
    return tuple(name for name in candidates if name in settings.estimate)


def with_drift(flow: Flow, settings: DriftSettings, P: Any, z: Any, duration: Any) -> Any:
    """The covariance P of z after a random walk, as a CasADi expression.

    A parameter that the data never show gets no more doubtful than its interval.
    """
    n = flow.state_count
    rates = _rates("state_drift", settings.state_drift, flow.unknowns[:n], _STATE_DRIFT)
    rates += _rates("parameter_drift", settings.parameter_drift, flow.unknowns[n:], _PARAMETER_DRIFT)
    gains = []
    for i, (size, half_width) in enumerate(zip(flow.sizes.tolist(), flow.half_widths.tolist(), strict=True)):
        if i < n:
            gain = rates[i] ** 2 * (z[i] ** 2 + (1e-3 * size) ** 2) * duration
        else:
            gain = ca.fmin((rates[i] * half_width) ** 2 * duration, ca.fmax(half_width**2 / 3 - P[i, i], 0))
        # These slivers keep P positive definite when a fast state collapses onto slow ones.
        gains.append(gain + (1e-7 * size) ** 2 + 1e-12 * P[i, i])
    return P + ca.diag(column(gains))


def _rates(setting: str, given: float | dict[str, float], names: Sequence[str], usual: float) -> list[float]:
    if not isinstance(given, dict):
        return [given] * len(names)
    check_symbols(setting, given, names, "estimated here")
    return [given.get(name, usual) for name in names]
