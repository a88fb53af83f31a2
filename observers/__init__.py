"""Soft sensors: process models, and observers that turn samples into estimates.

There is no clock and no device here. Heavy libraries load only when a method needs them.
"""

from observers.errors import ModelError, ObserverError
from observers.interface import Estimate, Noise, Observer, Sample, Status
from observers.model import Interval, Model
from observers.model_file import load_model, shipped_models
from observers.registry import create_observer, methods

__all__ = [
    "Estimate",
    "Interval",
    "Model",
    "ModelError",
    "Noise",
    "Observer",
    "ObserverError",
    "Sample",
    "Status",
    "create_observer",
    "load_model",
    "methods",
    "shipped_models",
]
