"""What all plots share: which quantities get one, in which group, and how their points are drawn."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil import units
from hil.analysis.plain_table import with_unit
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.results import Results
from hil.analysis.summary.run_data import RunData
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
BUCKETS = 700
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
    if len(signal.times) <= 2 * BUCKETS:
        return signal.times, signal.values
    stretches = np.array_split(np.arange(len(signal.times)), BUCKETS)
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
    if kind == "inputs" and symbol in (*file.sensors, *file.outputs):
        return CONDITIONS
    if kind == "inputs" or symbol in gauges:
        return LIQUIDS
    if role in ("CER", "OUR") or symbol in off_gas or fold(symbol) in _GASES:
        return GAS
    return CULTURE if kind or role or symbol == results.biomass or symbol not in data.sensors else CONDITIONS


def title_of(data: RunData, symbol: str) -> str:
    description = data.about(symbol)[1]
    name = description if symbol in description.split() else f"{symbol}, {description}".rstrip(", ")
    return with_unit(name, data.unit(symbol))


def plotted(data: RunData) -> Iterator[str]:
    """An input is left out if it never changes, or if the plot of the feed or of an output shows it."""
    inputs = data.experiment.model.inputs if data.experiment.model else {}
    for symbol in data.symbols:
        if symbol in inputs and symbol not in (*data.sensors, *data.lab):
            values = input_of(data, symbol)[1]
            if inputs[symbol].role or f"output.{symbol}" in data.series or len(np.unique(values)) < 2:
                continue
        yield symbol


def input_of(data: RunData, symbol: str) -> tuple[Floats, Floats]:
    """What is dissolved in the medium is shown as the medium has it, before base and the like thin it."""
    times, flows, pumps = data.times, data.flows, data.experiment.file.pumps
    values = data.columns.get(symbol, np.full(len(times), np.nan))
    known = ~np.isnan(values)
    if symbol in data.experiment.dissolved and flows.added[-1]:
        fed, added = (np.diff(np.interp(times, flows.times, total)) for total in (flows.fed, flows.added))
        brought = any(symbol in pump.medium for pump in pumps.values() if pump.role == "additive")
        known &= np.append((fed > 0) & ~(brought & (added > 0)), False)
        values = np.round(values * np.append(1 + added / np.maximum(fed, 1e-30), 1), 4)
    return times[known], values[known]


def rate_title(data: RunData) -> str:
    return f"Dilution rate [1/{data.time_unit or 'time'}]"


def volume_changes(data: RunData) -> bool:
    return bool(np.ptp(data.flows.volume_ml) > 0.002 * data.flows.volume_ml[0])


def draw_readings(axes: Any, times: Floats, values: Floats, **style: Any) -> None:
    """Once thinned to their extremes, dots would leave a hollow where most readings are."""
    kept = thin(times, values)
    if len(kept[0]) < np.count_nonzero(~np.isnan(values)):
        axes.plot(*kept, linewidth=0.7, **style)
    else:
        axes.plot(*kept, ".", markersize=2.5 if len(kept[0]) > 100 else 6, **style)


def draw_lab(axes: Any, lab: Signal, shade: str, label: str) -> None:
    style = {"color": shade, "markeredgecolor": "white", "markersize": 6, "zorder": 4}
    axes.plot(*thin(lab.times, lab.values), "D", label=label, **style)


def feed_rate(data: RunData) -> tuple[Floats, Floats]:
    """Each value is of the stretch that ends at its time."""
    rate = data.flows.rates(data.flows.fed)
    first = data.flows.pulses()[0][: int(data.flows.pulse_size > 0)]
    lead = 0.0 if len(first) else rate.values[0]
    return thin(np.r_[data.flows.start, first, rate.times], np.r_[[lead] * (1 + len(first)), rate.values])


def time_scale(data: RunData, first: RunData) -> float:
    """What turns a run's times into the unit of the first run's."""
    return units.factor(data.time_unit, first.time_unit) if data.time_unit and first.time_unit else 1.0


def scale_to(unit: str, wanted: str) -> float | None:
    with suppress(ValueError):
        return units.factor(unit, wanted) if unit and wanted else 1.0 if unit == wanted else None
    return None
