"""Process noise: how fast the states and the estimated parameters wander from the model."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.flow import Flow, uncertain
from observers.model import Model
from observers.settings import check_symbols
from observers.tracker import TrackerSettings

_Rate = Annotated[float, Field(ge=0, le=100)]
_STATE_DRIFT = 0.004
_PARAMETER_DRIFT = 0.013


class DriftSettings(TrackerSettings):
    """For the methods that carry a covariance."""

    estimate: Literal["all", "none"] | list[str] = "all"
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


class Drift:
    """The variance that each unknown gains over time."""

    def __init__(self, flow: Flow, settings: DriftSettings) -> None:
        n = flow.state_count
        states = _rates("state_drift", settings.state_drift, flow.unknowns[:n], _STATE_DRIFT)
        others = _rates("parameter_drift", settings.parameter_drift, flow.unknowns[n:], _PARAMETER_DRIFT)
        self._relative = np.array(states + [0.0] * len(others)) ** 2
        self._absolute = (np.array([0.0] * n + others) * flow.half_widths) ** 2
        self._floor = (1e-7 * flow.sizes) ** 2
        self._least = (1e-3 * flow.sizes) ** 2
        self._ceiling = np.concatenate([np.full(n, np.inf), flow.half_widths[n:] ** 2 / 3])

    def add(self, P: Array, z: Array, duration: float) -> Array:
        """P after a random walk. A parameter that the data never show stays as doubtful as its interval."""
        room = np.maximum(self._ceiling - P.diagonal(), 0)
        gained = (self._relative * (z * z + self._least) + self._absolute) * duration
        # The floor and the factor keep P positive definite when a fast state collapses onto slow ones.
        added: Array = np.minimum(gained, room) + self._floor + 1e-12 * P.diagonal()
        return P + np.diag(added)


def _rates(setting: str, given: float | dict[str, float], names: Sequence[str], usual: float) -> list[float]:
    if not isinstance(given, dict):
        return [given] * len(names)
    check_symbols(setting, given, names, "estimated here")
    return [given.get(name, usual) for name in names]
