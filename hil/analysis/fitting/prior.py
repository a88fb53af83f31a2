"""What a fit says of the next run: a best guess and limits for each value, correlations and drifts."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from itertools import combinations
from statistics import mean

import numpy as np

from hil.analysis.fitting.search import Finding, Fit
from observers import Interval, Model, Noise
from observers.model.structure.pace import pace

_LEAST_CORRELATION = 0.1
_ROOM = 4.0  # a parameter may stray this many times its wander from its fitted value


@dataclass(frozen=True)
class Shortfall:
    """How the fitted model falls short.

    `noise` replaces that of some sensors. `wander` is the random walk of a state or a parameter, as a share
    of its value, in the time of one e-fold growth. Parameters that are `held` get no more than the margin.
    """

    noise: Mapping[str, Noise] = field(default_factory=dict)
    wander: Mapping[str, float] = field(default_factory=dict)
    held: tuple[str, ...] = ()


def next_model(model: Model, fit: Fit, margin: float, shortfall: Shortfall) -> Model:
    """With the 95 % intervals, at least `margin` either side, and room for all the runs' starts."""
    findings: dict[str, list[Finding]] = defaultdict(list)
    for finding in fit.findings:
        findings[finding.unknown.symbol].append(finding)
    values = {symbol: _interval(model, found, margin, shortfall) for symbol, found in findings.items()}
    drift, scale = dict(model.drift), math.sqrt(pace(model))
    for symbol, wander in shortfall.wander.items():
        share = wander if symbol in model.states else wander / _relative_half_width(values[symbol])
        drift[symbol] = rounded(min(share * scale, 100), digits=2)
    kept = {pair: value for pair, value in model.correlations.items() if values.keys().isdisjoint(pair)}
    return replace(model, correlations=kept | _correlations(fit, values), drift=drift).with_values(
        parameters={symbol: value for symbol, value in values.items() if symbol in model.parameters},
        initial={symbol: value for symbol, value in values.items() if symbol in model.states},
    )


def _interval(model: Model, findings: list[Finding], margin: float, shortfall: Shortfall) -> Interval:
    ends, symbol = [], findings[0].unknown.symbol
    stray = math.exp(_ROOM * shortfall.wander.get(symbol, 0.0)) if symbol in model.parameters else 1.0
    for finding in findings:
        limits, value = finding.unknown.limits, finding.value
        factors = (1 - margin, 1 + margin, stray, 1 / stray)
        ends += [min(max(factor * value, limits.lower), limits.upper) for factor in factors]
        ends += [] if symbol in shortfall.held else [finding.interval.lower, finding.interval.upper]
    lower, upper = rounded(min(ends), ROUND_FLOOR), rounded(max(ends), ROUND_CEILING)
    if state := model.states.get(symbol):
        lower, upper = max(lower, state.bounds.lower), min(upper, state.bounds.upper)
    return Interval(lower, upper, min(max(rounded(mean(f.value for f in findings)), lower), upper))


def _relative_half_width(value: Interval) -> float:
    """On the scale on which the observers estimate it."""
    if value.lower > 0:
        return math.log(value.upper / value.lower) / 2
    return value.half_width / (abs(value.nominal) or value.half_width)


def _correlations(fit: Fit, values: Mapping[str, Interval]) -> dict[tuple[str, str], float]:
    """The width that the margin and the other runs add is independent of all else, and so weakens them."""
    symbols = [finding.unknown.symbol for finding in fit.findings]
    shares = np.zeros((len(values), len(symbols)))
    for column, (symbol, finding) in enumerate(zip(symbols, fit.findings, strict=True)):
        share = min(finding.interval.half_width / (values[symbol].half_width or 1.0), 1.0)
        shares[list(values).index(symbol), column] = share / symbols.count(symbol)
    matrix = shares @ fit.correlations @ shares.T
    return {
        (one, other): round(float(matrix[i, j]), 3)
        for (i, one), (j, other) in combinations(enumerate(values), 2)
        if abs(matrix[i, j]) >= _LEAST_CORRELATION
    }


def rounded(value: float, direction: str = ROUND_HALF_EVEN, digits: int = 4) -> float:
    return float(Context(prec=digits, rounding=direction).create_decimal(f"{value:.12g}"))
