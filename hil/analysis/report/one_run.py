"""The plots of one run against time."""

from functools import partial
from typing import Any

import numpy as np

from hil import units
from hil.analysis.plain_table import with_unit
from hil.analysis.report.panels import (
    ALARM,
    BUCKETS,
    COLOURS,
    CONDITIONS,
    GAS,
    GROUPS,
    LIQUIDS,
    Panel,
    colour,
    draw_lab,
    draw_readings,
    feed_rate,
    group_of,
    input_of,
    plotted,
    rate_title,
    thin,
    title_of,
    volume_changes,
)
from hil.analysis.summary.results import Results
from hil.analysis.summary.run_data import RunData
from hil.record.status import LOOP_MODES, LoopMode
from hil.tables.numbers import Floats
from hil.text import printable

_MODE_COLOURS: dict[LoopMode, str] = {
    "auto": "#9fd8c3",
    "waiting": "#999999",
    "held": COLOURS[0],
    "manual": COLOURS[1],
    "stale": ALARM,
}


def of_one(results: Results) -> list[Panel]:
    data = results.data
    rates = [one.name for one in results.species if one.is_gas and one.name in data.sensors]
    rates = [name for name in rates if not data.about(name)[0]]  # one of the model's needs a plot of its own
    paired = rates if len(rates) == 2 and len({*map(data.unit, rates)}) == 1 else []
    found = [
        Panel(title_of(data, symbol), group_of(results, symbol), partial(_draw_symbol, data, symbol))
        for symbol in plotted(data)
        if symbol not in paired
    ]
    if paired:
        title = with_unit(" and ".join(paired), data.unit(paired[0]))
        found.append(Panel(title, GAS, partial(_draw_lines, data, {n: data.columns[n] for n in paired})))
    for name in (name for name in data.series if name.startswith("output.")):
        title = with_unit(f"{name.removeprefix('output.')}, as set", data.unit(name))
        found.append(Panel(title, CONDITIONS, partial(_draw_lines, data, {"output": data.series[name]})))
    if modes := {name[5:]: values for name, values in data.series.items() if name.startswith("mode.")}:
        found.append(Panel("Modes of the loops", CONDITIONS, partial(_draw_modes, data, modes)))
    if data.flows.fed[-1] or data.experiment.feed_pumps:
        found.append(Panel(rate_title(data), LIQUIDS, partial(_draw_dilution, data)))
    pumps = {name[5:]: values for name, values in data.series.items() if name.startswith("pump.")}
    added = {name: pumps.pop(name) for name in list(pumps) if data.experiment.roles.get(name) == "additive"}
    if pumps:
        found.append(Panel("Pumps [mL/min]", LIQUIDS, partial(_draw_lines, data, pumps)))
    if added:
        minutes = np.diff(data.times, prepend=data.times[0]) * units.factor(data.time_unit or "h", "min")
        totals = {name: np.cumsum(np.nan_to_num(flow) * minutes) for name, flow in added.items()}
        found.append(Panel("Added so far [mL]", LIQUIDS, partial(_draw_lines, data, totals)))
    if volume_changes(data):
        found.append(Panel("Volume [mL]", LIQUIDS, partial(_draw_volume, data)))
    return sorted(found, key=lambda panel: GROUPS.index(panel.group))


def _draw_symbol(data: RunData, symbol: str, axes: Any) -> None:
    times, columns = data.times, data.columns
    if symbol in columns and symbol not in data.sensors:
        axes.step(*thin(*input_of(data, symbol)), where="post", color=COLOURS[0], label="input")
    elif symbol in columns:
        draw_readings(axes, times, columns[symbol], color="#999999", label="measured")
    if (true := columns.get(f"truth.{symbol}")) is not None:
        axes.plot(*thin(times, true), "k--", linewidth=1, label="truth", zorder=3)
    for name, target in data.series.items():
        if name.startswith("set_point.") and name.rpartition(".")[2] == symbol:
            axes.plot(*thin(times, target), "k:", label="set point")
    for index, observer in enumerate(data.observers):
        if symbol in (own := data.of_observer(observer)):
            band = ", bounds" if f"{symbol}.lower" in own else " ± 2 sd" * (f"{symbol}.sd" in own)
            axes.plot(*thin(times, own[symbol]), color=colour(index), linewidth=1.4, label=observer + band)
            _draw_band(axes, times, own, symbol, colour(index))
    if lab := data.lab.get(symbol):
        draw_lab(axes, lab, ALARM, "lab")
    _fit_to_lines(axes)


def _draw_band(axes: Any, times: Floats, own: dict[str, Floats], symbol: str, shade: str) -> None:
    spread = 2 * own.get(f"{symbol}.sd", np.nan)
    lower = own.get(f"{symbol}.lower", own[symbol] - spread)
    upper = own.get(f"{symbol}.upper", own[symbol] + spread)
    rows = np.flatnonzero(~np.isnan(lower + upper))
    if len(rows):
        starts = np.arange(0, len(rows), len(rows) // (2 * BUCKETS) + 1)
        ends = np.minimum.reduceat(lower[rows], starts), np.maximum.reduceat(upper[rows], starts)
        axes.fill_between(times[rows][starts], *ends, color=shade, alpha=0.17, linewidth=0)


def _fit_to_lines(axes: Any) -> None:
    """A band that starts very wide must not flatten everything else."""
    values = np.concatenate([np.empty(0), *(line.get_ydata() for line in axes.lines)])
    if len(values) and (room := 0.5 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        low, high = axes.get_ylim()
        floor = -0.06 * values.max() if values.min() >= 0 else -np.inf
        axes.set_ylim(max(low, values.min() - room, floor), min(high, values.max() + room))


def _draw_lines(data: RunData, columns: dict[str, Floats], axes: Any) -> None:
    """The first is the widest, so that one which lies on another still shows."""
    for index, (label, values) in enumerate(columns.items()):
        width = 1.6 if index == 0 else 0.9
        axes.plot(*thin(data.times, values), color=colour(index), linewidth=width, label=label)


def _draw_modes(data: RunData, modes: dict[str, Floats], axes: Any) -> None:
    """A lane for each loop, in the colour of its mode. Each value is of the stretch that ends at its time."""
    for mode, shade in _MODE_COLOURS.items():
        spells = [np.diff(np.r_[0, codes[1:] == LOOP_MODES.index(mode), 0]) for codes in modes.values()]
        for lane, edges in enumerate(spells):
            starts, ends = data.times[edges > 0], data.times[edges < 0]
            # With an outline, so that a spell of a single cycle still shows.
            axes.broken_barh(np.c_[starts, ends - starts], (lane - 0.3, 0.6), color=shade, linewidth=0.7)
        if any(map(np.any, spells)):
            axes.plot([], [], color=shade, linewidth=6, label=mode)
    axes.set_yticks(range(len(modes)), [printable(name[:8]) for name in modes])
    axes.set_ylim(len(modes) - 0.5, -0.9)
    axes.grid(visible=False)


def _draw_dilution(data: RunData, axes: Any) -> None:
    if (asked := data.series.get("dilution.requested")) is not None:
        axes.step(*thin(data.times, asked), where="pre", color="#c4c4c4", linewidth=3.5, label="requested")
    axes.step(*feed_rate(data), where="pre", color=COLOURS[0], linewidth=1.2, label="delivered")
    alarms = np.array([event.time for event in data.events if event.severity != "info"])
    if len(alarms):
        at = thin(alarms, np.ones(len(alarms)))[0]
        top = axes.get_xaxis_transform()
        axes.plot(at, np.full(len(at), 0.96), "v", color=ALARM, transform=top, label="alarm or warning")


def _draw_volume(data: RunData, axes: Any) -> None:
    axes.plot(*thin(data.flows.times, data.flows.volume_ml), color=COLOURS[0], label="as booked")
    if (true := data.columns.get("truth.volume")) is not None:
        axes.plot(*thin(data.times, true), "k--", linewidth=1, label="truth")
