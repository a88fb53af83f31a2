"""What a fit says of the next run: a best guess and limits for each value, and their correlations."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from itertools import combinations
from statistics import mean

import numpy as np

from hil.analysis.fitting.search import Finding, Fit
from observers import Interval, Model

_LEAST_CORRELATION = 0.1


def next_model(model: Model, fit: Fit, margin: float, held: Collection[str] = ()) -> Model:
    """With the 95 % intervals, at least `margin` either side, and room for all the runs' starts.

    What is `held` gets just the margin.
    """
    places: dict[str, list[int]] = defaultdict(list)
    for index, finding in enumerate(fit.findings):
        places[finding.unknown.symbol].append(index)
    values = {
        s: _interval(model, [fit.findings[i] for i in found], margin, s in held)
        for s, found in places.items()
    }
    model = model.with_values(
        parameters={s: value for s, value in values.items() if s in model.parameters},
        initial={s: value for s, value in values.items() if s in model.states},
    )
    # The width that the margin and the other runs add is independent of all else, and weakens a correlation.
    shares = np.zeros((len(places), len(fit.findings)))
    for row, (symbol, found) in enumerate(places.items()):
        for index in found:
            share = fit.findings[index].interval.half_width / (values[symbol].half_width or 1.0)
            shares[row, index] = min(share, 1.0) / len(found)
    matrix = shares @ fit.correlations @ shares.T
    correlations = {
        pair: value for pair, value in model.correlations.items() if places.keys().isdisjoint(pair)
    }
    for (i, one), (j, other) in combinations(enumerate(places), 2):
        if abs(matrix[i, j]) >= _LEAST_CORRELATION:
            correlations[one, other] = round(float(matrix[i, j]), 3)
    return replace(model, correlations=correlations)


def _interval(model: Model, findings: list[Finding], margin: float, held: bool) -> Interval:
    ends = []
    for finding in findings:
        limits, room = finding.unknown.limits, margin * abs(finding.value)
        ends += [max(finding.value - room, limits.lower), min(finding.value + room, limits.upper)]
        ends += [] if held else [finding.interval.lower, finding.interval.upper]
    lower, upper = rounded(min(ends), ROUND_FLOOR), rounded(max(ends), ROUND_CEILING)
    if state := model.states.get(findings[0].unknown.symbol):
        lower, upper = max(lower, state.bounds.lower), min(upper, state.bounds.upper)
    return Interval(lower, upper, min(max(rounded(mean(f.value for f in findings)), lower), upper))


def rounded(value: float, direction: str = ROUND_HALF_EVEN, digits: int = 4) -> float:
    return float(Context(prec=digits, rounding=direction).create_decimal(f"{value:.12g}"))
