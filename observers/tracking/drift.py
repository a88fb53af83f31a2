"""Process noise: how fast the states and the estimated parameters wander from the model."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import casadi as ca
from pydantic import BeforeValidator, Field

from observers.model.definition import Model
from observers.model.structure.pace import pace
from observers.numerics.flow import Flow, uncertain
from observers.numerics.symbolic import column
from observers.settings import check_symbols
from observers.tracking.screening import TrackerSettings


def _choice(value: object) -> object:
    if value not in ("all", "none") and not isinstance(value, list | tuple):
        raise ValueError('it should be "all", "none" or a list such as ["mu_max"]')
    return value


Choice = Annotated[Literal["all", "none"] | list[str], BeforeValidator(_choice)]
_Rate = Annotated[float, Field(ge=0, le=100)]
# Over one e-folding time of the model's fastest growth.
_STATE_DRIFT = 0.004
_PARAMETER_DRIFT = 0.013
_NEGLIGIBLE_WANDER = 0.03  # as a share of the value


class DriftSettings(TrackerSettings):
    """For the methods that carry a covariance."""

    estimate: Choice = "all"
    """The parameters and inputs to estimate with the state. "all" means all that have an interval."""
    state_drift: _Rate | dict[str, _Rate] = Field(default_factory=dict)
    """A state's random walk in one time unit, as a share of its value. One number, or a table by symbol.
    By default the model's `drift`, or else 0.4 % in the time of one e-fold growth."""
    parameter_drift: _Rate | dict[str, _Rate] = Field(default_factory=dict)
    """The same for an estimated parameter or input, as a share of its interval's half-width.
    By default the model's `drift`, or else 1.3 % in that time."""


def estimated(model: Model, settings: DriftSettings) -> tuple[str, ...]:
    """The symbols that `estimate` asks for and the errors of the sensors, in the model's order."""
    candidates, asked = uncertain(model), settings.estimate
    if asked == "all":
        return candidates
    if asked == "none":
        asked = []
    check_symbols("estimate", asked, candidates, "a parameter or input with an interval")
    wanted = {*asked, *(name for errors in model.sensors.values() for name in errors.parameters)}
    return tuple(name for name in candidates if name in wanted)


def drift_rates(model: Model, flow: Flow, settings: DriftSettings) -> list[float]:
    """For each unknown, per root of the time unit."""
    n, scale = flow.state_count, math.sqrt(pace(model))
    states = {name: model.drift.get(name, _STATE_DRIFT * scale) for name in flow.unknowns[:n]}
    rates = _rates("state_drift", settings.state_drift, states)
    free = {name: model.drift.get(name, _PARAMETER_DRIFT * scale) for name in flow.unknowns[n:]}
    rates |= _rates("parameter_drift", settings.parameter_drift, free)
    return [0.0 if name in _exact(model) else rates[name] for name in flow.unknowns]


def left_to_model(model: Model, settings: DriftSettings) -> list[str]:
    """The states and estimated parameters for which the settings leave the drift to the model."""
    exact = _exact(model)
    parameters = [name for name in estimated(model, settings) if name in model.parameters]
    parts = ((model.states, settings.state_drift), (parameters, settings.parameter_drift))
    return [
        n for names, given in parts if isinstance(given, dict) for n in names if n not in {*given, *exact}
    ]


def exact_for(model: Model, settings: DriftSettings) -> float:
    """How long a horizon may take the model as exact, given the model's own drift.

    A drift among the settings does not count, as it was chosen together with the horizon.
    """
    wander = 0.0
    for name in filter(model.drift.__contains__, left_to_model(model, settings)):
        value = model.values[name]
        share = 1.0 if name in model.states else value.half_width / max(-value.lower, value.upper)
        wander = max(wander, share * model.drift[name])
    return (_NEGLIGIBLE_WANDER / wander) ** 2 if wander else math.inf


def _exact(model: Model) -> set[str]:
    return model.auxiliary & model.states.keys()


def with_drift(flow: Flow, rates: list[float], P: Any, z: Any, duration: Any) -> Any:
    """The covariance P of z after a random walk, as a CasADi expression.

    A parameter that the data never show gets no more doubtful than its interval.
    """
    n = flow.state_count
    gains = []
    for i, (size, half_width) in enumerate(zip(flow.sizes.tolist(), flow.half_widths.tolist(), strict=True)):
        if i < n:
            gain = rates[i] ** 2 * (z[i] ** 2 + (1e-3 * size) ** 2) * duration
        else:
            gain = ca.fmin(
                (rates[i] * half_width) ** 2 * duration, ca.fmax(flow.sd.item(i) ** 2 - P[i, i], 0)
            )
        # These slivers keep P positive definite when a fast state collapses onto slow ones.
        gains.append(gain + (1e-7 * size) ** 2 + 1e-12 * P[i, i])
    return P + ca.diag(column(gains))


def _rates(setting: str, given: float | dict[str, float], usual: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(given, dict):
        return dict.fromkeys(usual, given)
    check_symbols(setting, given, usual, "estimated here")
    return {**usual, **given}
