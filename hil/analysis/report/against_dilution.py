"""The plots of a chemostat paper: each quantity against the dilution rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hil.analysis.plain_table import with_unit
from hil.analysis.report.panels import (
    GROUPS,
    LIQUIDS,
    PARAMETERS,
    Panel,
    colour,
    group_of,
    scale_to,
    time_scale,
)
from hil.analysis.summary.results import Results, StepResult
from hil.analysis.summary.table import column_of, figure_units
from hil.analysis.summary.uncertainty import Value


@dataclass(frozen=True)
class _Quantity:
    name: str
    unit: str
    points: list[tuple[StepResult, Value]]


def _quantities(results: Results) -> Iterator[_Quantity]:
    """What is measured, then what is only estimated, then what follows from those."""
    data = results.data
    steps = [step for step in results.steps if step.kind in ("chemostat", "turbidostat")]
    for symbol in sorted(data.symbols, key=lambda symbol: GROUPS.index(group_of(results, symbol))):
        measured = [name for name in (symbol, f"lab.{symbol}") if name in data.signals]
        estimated = [name for each in data.observers if (name := f"{each}.{symbol}") in data.signals]
        for name in (
            measured or estimated[:1] if group_of(results, symbol) not in (LIQUIDS, PARAMETERS) else ()
        ):
            points = [(step, step.means[name]) for step in steps if name in step.means]
            yield _Quantity(column_of(data, name), data.unit(name), points)
    for name, unit in figure_units(results).items():
        points = [(step, step.rates.figures[name]) for step in steps if name in step.rates.figures]
        if name not in data.signals:
            yield _Quantity(name, unit, points)


def panels_against_dilution(runs: dict[str, Results]) -> list[Panel]:
    """None unless there are two rates to compare."""
    found: dict[tuple[str, str], dict[str, _Quantity]] = {}
    for run, results in runs.items():
        for quantity in (quantity for quantity in _quantities(results) if quantity.points):
            alike = (key for key in found if key[0] == quantity.name and scale_to(quantity.unit, key[1]))
            found.setdefault(next(alike, (quantity.name, quantity.unit)), {})[run] = quantity
    return [
        Panel(with_unit(_in_words(name), unit), "", partial(_draw, runs, by_run, unit))
        for (name, unit), by_run in found.items()
        if sum(len(quantity.points) for quantity in by_run.values()) > 1
    ]


def _in_words(name: str) -> str:
    derived = name.startswith(("q.", "yield.")) or name.endswith("_recovery")
    return name.replace(".", " ").replace("_recovery", " recovery") if derived else name


def _draw(runs: dict[str, Results], by_run: dict[str, _Quantity], unit: str, axes: Any) -> None:
    first = next(iter(runs.values())).data
    for run, quantity in by_run.items():
        results, shade = runs[run], colour(list(runs).index(run))
        across, up = 1 / time_scale(results.data, first), scale_to(quantity.unit, unit) or 1.0
        for settled in (True, False):
            points = [
                (s.dilution.mean, v.mean, v.se) for s, v in quantity.points if s.window.settled == settled
            ]
            if points:
                rates, means, errors = np.array(points).T
                style = {"color": shade, "markerfacecolor": shade if settled else "white", "markersize": 5}
                axes.errorbar(
                    rates * across, means * up, np.nan_to_num(errors) * up, fmt="o", capsize=2, **style
                )
        if quantity.name.startswith("q.") and (line := results.pirt.get(quantity.name[2:])):
            ends = np.array([0.0, max(step.dilution.mean for step, _ in quantity.points)])
            uptake = line.slope.mean * ends + line.maintenance.mean
            axes.plot(ends * across, uptake * up, color=shade, linewidth=0.9)
        if quantity.name.endswith("_recovery"):
            axes.axhline(100, color="#999999", linewidth=0.8)
            axes.update_datalim([(0, 90), (0, 110)])
            axes.autoscale_view()
    low, high = axes.get_ylim()
    if 0 < high - low < 0.1 * abs(high):  # so that noise about a constant does not look like a trend
        axes.set_ylim((low + high) / 2 - 0.05 * abs(high), (low + high) / 2 + 0.05 * abs(high))
    axes.set_xlim(0, 1.03 * axes.get_xlim()[1])
