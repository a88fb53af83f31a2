"""Soft sensors: process models, and observers that turn samples into estimates.

There is no clock and no device here. Heavy libraries load only when a method needs them.
Each family of methods has a folder, and `layers.toml` says what it may import. None imports `hil`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from observers.errors import ModelError, ObserverError
from observers.interface import Estimate, Noise, Observer, Sample, Status
from observers.model.definition import Interval, Model
from observers.model.file import load_model, shipped_models
from observers.registry import create_observer, methods

if TYPE_CHECKING:
    from observers.enclosure.reach import Reach, Reachability
    from observers.model.dimensions import unit_mismatches
    from observers.model.sensors import with_sensor_errors
    from observers.numerics.observability import unobservable_states
    from observers.numerics.simulation import Simulator, Trajectory, draw_plant

__all__ = [
    "Estimate",
    "Interval",
    "Model",
    "ModelError",
    "Noise",
    "Observer",
    "ObserverError",
    "Reach",
    "Reachability",
    "Sample",
    "Simulator",
    "Status",
    "Trajectory",
    "create_observer",
    "draw_plant",
    "load_model",
    "methods",
    "shipped_models",
    "unit_mismatches",
    "unobservable_states",
    "with_sensor_errors",
]

_ON_DEMAND = {
    "Reach": "enclosure.reach",
    "Reachability": "enclosure.reach",
    "Simulator": "numerics.simulation",
    "Trajectory": "numerics.simulation",
    "draw_plant": "numerics.simulation",
    "unit_mismatches": "model.dimensions",
    "unobservable_states": "numerics.observability",
    "with_sensor_errors": "model.sensors",
}

if not TYPE_CHECKING:  # so that a misspelt name is still a type error

    def __getattr__(name: str) -> Any:
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'observers' has no attribute {name!r}")
        return getattr(import_module(f"observers.{_ON_DEMAND[name]}"), name)
