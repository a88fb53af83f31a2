"""The plots of several runs against time, laid over one another."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from hil.analysis.recorded.signals import Signal
from hil.analysis.report.panels import (
    GROUPS,
    LIQUIDS,
    Panel,
    colour,
    draw_lab,
    draw_readings,
    feed_rate,
    group_of,
    plotted,
    rate_title,
    scale_to,
    thin,
    time_scale,
    title_of,
    volume_changes,
)
from hil.analysis.summary.results import Results
from hil.analysis.summary.run_data import RunData


def of_several(runs: dict[str, Results]) -> list[Panel]:
    """A plot for each quantity, with a colour for each run. Other units are converted, or kept apart."""
    first = next(iter(runs.values())).data
    found: dict[tuple[str, str], Panel] = {}
    for results in runs.values():
        for symbol in plotted(data := results.data):
            unit = data.unit(symbol)
            if not any(symbol == known and scale_to(unit, other) for known, other in found):
                draw = partial(_draw_together, runs, symbol, unit)
                found[symbol, unit] = Panel(title_of(data, symbol), group_of(results, symbol), draw)
    panels, every = list(found.values()), [results.data for results in runs.values()]
    if any(data.flows.fed[-1] for data in every):
        panels.append(Panel(rate_title(first), LIQUIDS, partial(_draw_flows, runs, volume=False)))
    if any(map(volume_changes, every)):
        panels.append(Panel("Volume [mL]", LIQUIDS, partial(_draw_flows, runs, volume=True)))
    return sorted(panels, key=lambda panel: GROUPS.index(panel.group))


def _each(runs: dict[str, Results]) -> Iterator[tuple[str, RunData, float, str]]:
    """Each run's name, data, scale of time and colour."""
    first = next(iter(runs.values())).data
    for index, (name, results) in enumerate(runs.items()):
        yield name, results.data, time_scale(results.data, first), colour(index)


def _draw_together(runs: dict[str, Results], symbol: str, unit: str, axes: Any) -> None:
    for name, data, stretch, shade in _each(runs):
        if not (scale := scale_to(data.unit(symbol), unit)):
            continue
        estimate = next(filter(data.signals.__contains__, (f"{o}.{symbol}" for o in data.observers)), None)
        if signal := data.signals.get(symbol):
            draw_readings(
                axes, signal.times * stretch, signal.values * scale, color=shade, alpha=0.7, label=name
            )
        elif estimate:
            times, values = thin(data.times * stretch, data.columns[estimate] * scale)
            axes.plot(times, values, color=shade, label=f"{name}, {estimate.partition('.')[0]}")
        if lab := data.lab.get(symbol):
            draw_lab(axes, Signal(lab.times * stretch, lab.values * scale), shade, f"{name}, lab")


def _draw_flows(runs: dict[str, Results], axes: Any, *, volume: bool) -> None:
    for index, (name, data, stretch, shade) in enumerate(_each(runs)):
        times, values = thin(data.flows.times, data.flows.volume_ml) if volume else feed_rate(data)
        if not (volume and values[0] == 1):
            width, scale = max(2.2 - 0.7 * index, 0.8), 1 if volume else 1 / stretch
            axes.step(times * stretch, values * scale, where="pre", color=shade, linewidth=width, label=name)
