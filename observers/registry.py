"""The methods by name. A method's module is imported only when it is asked for."""

import importlib
from collections.abc import Mapping
from typing import Any

from observers.errors import ObserverError, suggest
from observers.interface import Noise, Observer
from observers.model.definition import Model

# Name: ("module:class" within this package, summary).
_METHODS = {
    "joint-mhe": ("horizon.joint:JointMhe", "moving horizon that estimates the parameters with the state"),
    "mhe": ("horizon.plain:Mhe", "moving horizon with the parameters fixed at their nominal values"),
    "minmax-mhe": ("horizon.minmax:MinmaxMhe", "moving horizon for the worst parameters, nonlinear and slow"),
    "ekf": ("kalman.ekf:Ekf", "extended Kalman filter, which can estimate parameters too"),
    "ukf": ("kalman.ukf:Ukf", "unscented Kalman filter, which can estimate parameters too"),
    "robust-mhe": ("horizon.robust:RobustMhe", "moving horizon for the worst parameters, linearised"),
    "interval": ("enclosure.interval:IntervalObserver", "guaranteed bounds from samples with bounded noise"),
    "growth-rate": (
        "balance.growth_rate:GrowthRate",
        "the growth rate from optical density, with no kinetics",
    ),
    "interval-bundle": ("enclosure.bundle:Bundle", "the published interval observer, for many gains at once"),
    "asymptotic": ("balance.asymptotic:Asymptotic", "mass balances alone, with yields but no kinetics"),
    "bounded-error": ("balance.bounded_error:BoundedError", "biomass from substrate, with rough kinetics"),
    "high-gain": ("balance.high_gain:HighGain", "biomass from substrate, fast if the kinetics are right"),
    "batch-gas": ("batch.gas:BatchGas", "a batch's final biomass from its gas flow, with no initial values"),
    "batch-gas-robust": ("batch.gas:RobustBatchGas", "batch-gas, averaged over the first readings"),
    "luenberger": ("batch.luenberger:Luenberger", "a baseline for batch-gas, which keeps an offset"),
    "luenberger-log": ("batch.luenberger:LogLuenberger", "a baseline for batch-gas, on the log of the flow"),
    "learned-mho": ("learned.observer:LearnedMho", "a map from the last readings, fitted by `hil train`"),
}


def methods() -> dict[str, str]:
    """Each method's name and a one-line summary."""
    return {name: summary for name, (_, summary) in _METHODS.items()}


def method_class(method: str) -> Any:
    """The class of a method. Its `Settings` attribute is the pydantic model of its settings."""
    if method not in _METHODS:
        raise ObserverError(f'method: "{method}" is not known; {suggest(method, _METHODS)}')
    module, name = _METHODS[method][0].split(":")
    return getattr(importlib.import_module(f"observers.{module}"), name)


def create_observer(method: str, model: Model, noise: Mapping[str, Noise], **settings: Any) -> Observer:
    """An observer of `model` from the states or outputs named in `noise`.

    Raises ObserverError for a wrong method or setting, and for a model that the method cannot use.
    """
    observer: Observer = method_class(method).create(model, noise, settings)
    return observer
