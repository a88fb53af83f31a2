"""The dilution rate above which the slowest plant within a model's intervals washes out.

It is found from the equations alone, so it serves any model. A population is a state that stays at zero once
it is there, and that dilution thins out. Without populations the other states settle (the medium becomes the
feed, a quota fills up), and the critical rate is the one at which a trace of a population then just holds its
own. An inhibited culture does best on less substrate than its feed has, so thinner feeds are tried as well.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq

from hil.units import factor
from observers import Interval, Model, Simulator

_RATES = (1e-4, 1e3)  # that are searched, per unit of the model's time
_SETTLING_VOLUMES = 200
_TRACE = 1e-9
_STRENGTHS = np.geomspace(1, 1e-3, 49)


def washout_rate_per_s(model: Model, inputs: Mapping[str, float]) -> float | None:
    """With these nominal inputs. None if the model has no population that dilution could wash out."""
    culture = _Culture(model)
    intervals = {name: entry.value for name, entry in model.parameters.items()}
    for name, entry in model.inputs.items():
        nominal = inputs.get(name, entry.value.mid)
        spread = 0.0 if entry.role else entry.spread(nominal)
        intervals[name] = Interval(nominal - spread, nominal + spread)
    middle = {name: interval.mid for name, interval in intervals.items()}
    try:
        rates = [culture.slowest(name, middle, intervals) for name in culture.populations(middle)]
    except ArithmeticError:
        return None
    least = min((rate for rate in rates if 0 < rate < math.inf), default=None)
    return least and least / model.seconds_per_unit


class _Culture:
    """`values` are those of the parameters and inputs. A `rate` is per unit of the model's time."""

    def __init__(self, model: Model) -> None:
        self._model, self._derivatives = model, model.compile().derivatives
        self._simulator = Simulator(model, list(model.parameters))
        self._typical = {name: state.value.mid or 1.0 for name, state in model.states.items()}

    def populations(self, values: Mapping[str, float]) -> list[str]:
        still, diluted = (self._slopes(self._typical, values, rate) for rate in (0.0, 1.0))
        return [
            name
            for name in self._typical
            if diluted[name] < still[name]
            and not self._slopes(self._typical | {name: 0.0}, values, 1.0)[name]
        ]

    def slowest(self, population: str, middle: dict[str, float], intervals: Mapping[str, Interval]) -> float:
        """Each uncertain value is moved in turn to its worse end."""
        values = middle
        for name, interval in intervals.items():
            if interval.half_width:
                ends = [values | {name: end} for end in (interval.lower, interval.upper)]
                values = min(ends, key=lambda each: self._at_best_strength(population, each))
        return self._at_best_strength(population, values)

    def _at_best_strength(self, population: str, values: dict[str, float]) -> float:
        still = self._slopes(self._typical, values, 0.0)
        fed = [  # what acts only through the feed
            name
            for name, entry in self._model.inputs.items()
            if not entry.role and self._slopes(self._typical, values | {name: 2 * values[name]}, 0.0) == still
        ]
        best = 0.0
        for strength in _STRENGTHS:
            rate = self._critical(population, values | {name: strength * values[name] for name in fed})
            if rate <= best:
                break
            best = rate
        return best

    def _critical(self, population: str, values: Mapping[str, float]) -> float:
        empty = self._typical | dict.fromkeys(self.populations(values), 0.0)
        parameters = {name: values[name] for name in self._model.parameters}

        def growth(log_rate: float) -> float:
            rate = math.exp(log_rate)
            times, inputs = [0, _SETTLING_VOLUMES / rate], self._inputs(values, rate)
            path = self._simulator.run(times, initial=empty, parameters=parameters, inputs=inputs).values
            settled = {name: float(path[name][-1]) for name in empty}
            return self._slopes(settled | {population: _TRACE}, values, rate)[population] / _TRACE

        low, high = map(math.log, _RATES)
        if not growth(low) > 0:
            return 0.0
        return math.exp(brentq(growth, low, high, xtol=1e-5)) if growth(high) < 0 else math.inf

    def _inputs(self, values: Mapping[str, float], rate: float) -> dict[str, float]:
        """For a vessel of one litre."""
        per = self._model.time_unit
        roles = {"dilution": (rate, f"1/{per}"), "feed_flow": (rate, f"L/{per}"), "volume": (1.0, "L")}
        return {
            name: roles[entry.role][0] * factor(roles[entry.role][1], entry.unit)
            if entry.role
            else values[name]
            for name, entry in self._model.inputs.items()
        }

    def _slopes(
        self, state: Mapping[str, float], values: Mapping[str, float], rate: float
    ) -> dict[str, float]:
        inputs, parameters = self._inputs(values, rate), [values[name] for name in self._model.parameters]
        slopes = self._derivatives(list(state.values()), list(inputs.values()), parameters)
        return dict(zip(state, slopes, strict=True))
