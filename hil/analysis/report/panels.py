"""What is plotted against time, in which group, and how."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hil import units
from hil.analysis.plain_table import with_unit
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.results import Results
from hil.analysis.summary.run_data import RunData
from hil.record.status import LOOP_MODES
from hil.tables.names import fold
from hil.tables.numbers import Floats

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d1f", "#444444")
ALARM = "#d55e00"
GROUPS = CULTURE, GAS, CONDITIONS, LIQUIDS, PARAMETERS = (
    "The culture",
    "Gas",
    "Conditions",
    "Feed and volume",
    "Estimated parameters",
)
_BUCKETS = 700
_GASES = ("co2", "o2", "ch4", "cer", "our", "rq")


@dataclass(frozen=True)
class Panel:
    title: str
    group: str
    draw: Callable[[Any], None]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def thin(times: Floats, column: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each stretch, in their order. So every spike is kept."""
    signal = Signal.of_column(times, column)
    if len(signal.times) <= 2 * _BUCKETS:
        return signal.times, signal.values
    stretches = np.array_split(np.arange(len(signal.times)), _BUCKETS)
    rows = np.unique(
        [rows[pick(signal.values[rows])] for rows in stretches for pick in (np.argmin, np.argmax)]
    )
    return signal.times[rows], signal.values[rows]


def group_of(results: Results, symbol: str) -> str:
    data, file = results.data, results.data.experiment.file
    kind, role = data.about(symbol)[0], next((s.role for s in results.species if s.name == symbol), "")
    gauges = [*(bottle.sensor for bottle in file.bottles.values()), file.vessel and file.vessel.sensor]
    off_gas = [each for name, rule in file.derived.items() for each in (name, rule.flow, rule.co2, rule.o2)]
    if kind == "parameters":
        return PARAMETERS
    if kind == "inputs" or symbol in gauges:
        return LIQUIDS
    if role in ("CER", "OUR") or symbol in off_gas or fold(symbol) in _GASES:
        return GAS
    return CULTURE if kind or role or symbol == results.biomass or symbol not in data.sensors else CONDITIONS


def title_of(data: RunData, symbol: str) -> str:
    description = data.about(symbol)[1]
    name = description if symbol in description.split() else f"{symbol}, {description}".rstrip(", ")
    return with_unit(name, data.unit(symbol))


def _plotted(data: RunData) -> Iterator[str]:
    """An input that never changes is left out, and so is one that the plot of the feed shows."""
    model = data.experiment.model
    for symbol in data.symbols:
        if model and symbol in model.inputs and symbol in data.columns and symbol not in data.lab:
            signal = data.signals.get(symbol)
            if signal is None or not np.ptp(signal.values) or model.inputs[symbol].role:
                continue
        yield symbol


def of_one(results: Results) -> list[Panel]:
    data = results.data
    rates = [one.name for one in results.species if one.is_gas and one.name in data.sensors]
    rates = [name for name in rates if not data.about(name)[0]]  # one of the model's needs a plot of its own
    paired = rates if len(rates) == 2 and len({*map(data.unit, rates)}) == 1 else []
    found = [
        Panel(title_of(data, symbol), group_of(results, symbol), partial(_draw_symbol, data, symbol))
        for symbol in _plotted(data)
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
        found.append(Panel(_rate_title(data), LIQUIDS, partial(_draw_dilution, data)))
    pumps = {name[5:]: values for name, values in data.series.items() if name.startswith("pump.")}
    if pumps:
        found.append(Panel("Pumps [mL/min]", LIQUIDS, partial(_draw_lines, data, pumps)))
    if _volume_changes(data):
        found.append(Panel("Volume [mL]", LIQUIDS, partial(_draw_volume, data)))
    return sorted(found, key=lambda panel: GROUPS.index(panel.group))


def _rate_title(data: RunData) -> str:
    return f"Dilution rate [1/{data.time_unit or 'time'}]"


def _volume_changes(data: RunData) -> bool:
    return bool(np.ptp(data.flows.volume_ml) > 0.002 * data.flows.volume_ml[0])


def _draw_readings(axes: Any, times: Floats, values: Floats, **style: Any) -> None:
    """Once thinned to their extremes, dots would leave a hollow where most readings are."""
    kept = thin(times, values)
    if len(kept[0]) < np.count_nonzero(~np.isnan(values)):
        axes.plot(*kept, linewidth=0.7, **style)
    else:
        axes.plot(*kept, ".", markersize=2.5 if len(kept[0]) > 100 else 6, **style)


def _draw_symbol(data: RunData, symbol: str, axes: Any) -> None:
    times, columns = data.times, data.columns
    if symbol in columns and data.about(symbol)[0] == "inputs":
        axes.step(*thin(times, columns[symbol]), where="post", color=COLOURS[0], label="input")
    elif symbol in columns:
        _draw_readings(axes, times, columns[symbol], color="#999999", label="measured")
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
        _draw_lab(axes, lab, ALARM, "lab")
    _fit_to_lines(axes)


def _draw_lab(axes: Any, lab: Signal, shade: str, label: str) -> None:
    style = {"color": shade, "markeredgecolor": "white", "markersize": 6, "zorder": 4}
    axes.plot(*thin(lab.times, lab.values), "D", label=label, **style)


def _draw_band(axes: Any, times: Floats, own: dict[str, Floats], symbol: str, shade: str) -> None:
    spread = 2 * own.get(f"{symbol}.sd", np.nan)
    lower = own.get(f"{symbol}.lower", own[symbol] - spread)
    upper = own.get(f"{symbol}.upper", own[symbol] + spread)
    rows = np.flatnonzero(~np.isnan(lower + upper))
    if len(rows):
        starts = np.arange(0, len(rows), len(rows) // (2 * _BUCKETS) + 1)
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
    """Each a little above the last, since they are mostly the same."""
    _draw_lines(data, {name: modes[name] + 0.4 * n / len(modes) for n, name in enumerate(modes)}, axes)
    axes.set_yticks(range(len(LOOP_MODES)), LOOP_MODES)


def _feed_rate(data: RunData) -> tuple[Floats, Floats]:
    """Each value is of the stretch that ends at its time."""
    rate = data.flows.rates(data.flows.fed)
    first = data.flows.pulses()[0][: int(data.flows.pulse_size > 0)]
    lead = 0.0 if len(first) else rate.values[0]
    return thin(np.r_[data.flows.start, first, rate.times], np.r_[[lead] * (1 + len(first)), rate.values])


def _draw_dilution(data: RunData, axes: Any) -> None:
    if (asked := data.series.get("dilution.requested")) is not None:
        axes.step(*thin(data.times, asked), where="pre", color="#c4c4c4", linewidth=3.5, label="requested")
    axes.step(*_feed_rate(data), where="pre", color=COLOURS[0], linewidth=1.2, label="delivered")
    alarms = np.array([event.time for event in data.events if event.severity != "info"])
    if len(alarms):
        at = thin(alarms, np.ones(len(alarms)))[0]
        top = axes.get_xaxis_transform()
        axes.plot(at, np.full(len(at), 0.96), "v", color=ALARM, transform=top, label="alarm or warning")


def _draw_volume(data: RunData, axes: Any) -> None:
    axes.plot(*thin(data.flows.times, data.flows.volume_ml), color=COLOURS[0], label="as booked")
    if (true := data.columns.get("truth.volume")) is not None:
        axes.plot(*thin(data.times, true), "k--", linewidth=1, label="truth")


def time_scale(data: RunData, first: RunData) -> float:
    """What turns a run's times into the unit of the first run's."""
    return units.factor(data.time_unit, first.time_unit) if data.time_unit and first.time_unit else 1.0


def scale_to(unit: str, wanted: str) -> float | None:
    with suppress(ValueError):
        return units.factor(unit, wanted) if unit and wanted else 1.0 if unit == wanted else None
    return None


def of_several(runs: dict[str, Results]) -> list[Panel]:
    """A plot for each quantity, with a colour for each run. Other units are converted, or kept apart."""
    first = next(iter(runs.values())).data
    found: dict[tuple[str, str], Panel] = {}
    for results in runs.values():
        for symbol in _plotted(data := results.data):
            unit = data.unit(symbol)
            if not any(symbol == known and scale_to(unit, other) for known, other in found):
                draw = partial(_draw_together, runs, symbol, unit)
                found[symbol, unit] = Panel(title_of(data, symbol), group_of(results, symbol), draw)
    panels, every = list(found.values()), [results.data for results in runs.values()]
    if any(data.flows.fed[-1] for data in every):
        panels.append(Panel(_rate_title(first), LIQUIDS, partial(_draw_flows, runs, volume=False)))
    if any(map(_volume_changes, every)):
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
            _draw_readings(
                axes, signal.times * stretch, signal.values * scale, color=shade, alpha=0.7, label=name
            )
        elif estimate:
            times, values = thin(data.times * stretch, data.columns[estimate] * scale)
            axes.plot(times, values, color=shade, label=f"{name}, {estimate.partition('.')[0]}")
        if lab := data.lab.get(symbol):
            _draw_lab(axes, Signal(lab.times * stretch, lab.values * scale), shade, f"{name}, lab")


def _draw_flows(runs: dict[str, Results], axes: Any, *, volume: bool) -> None:
    for index, (name, data, stretch, shade) in enumerate(_each(runs)):
        times, values = thin(data.flows.times, data.flows.volume_ml) if volume else _feed_rate(data)
        if not (volume and values[0] == 1):
            width, scale = max(2.2 - 0.7 * index, 0.8), 1 if volume else 1 / stretch
            axes.step(times * stretch, values * scale, where="pre", color=shade, linewidth=width, label=name)


def panels_of(runs: dict[str, Results]) -> Sequence[Panel]:
    return of_several(runs) if len(runs) > 1 else of_one(*runs.values())
