"""The plots. Each keeps a bounded number of points, and with them every spike."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hil.analysis.closing import with_unit
from hil.analysis.report.content import Content
from hil.analysis.signals import Signal
from hil.errors import InputError, import_extra
from hil.tables.numbers import Floats
from hil.text import printable

_BUCKETS = 700
_WIDTH_IN, _HEIGHT_IN = 9.5, 2.6
# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d1f")
_ALARM = "#d55e00"
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "font.size": 9,
    "svg.hashsalt": "hil",
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Panel:
    title: str
    draw: Callable[[Any], None]
    minor: bool = False  # an estimated parameter


def panels(content: Content) -> list[Panel]:
    found, dosed = [], bool(content.series and content.experiment and content.experiment.file.pumps)
    model = content.experiment.model if content.experiment else None
    for symbol in content.symbols:
        kind, unit, description = content.about(symbol)
        if kind == "inputs" and model and symbol in content.columns:
            values = Signal.of_column(content.times, content.columns[symbol]).values
            if len(np.unique(values)) < 2 or (dosed and model.inputs[symbol].role):
                continue
        title = with_unit(
            description if symbol in description.split() else f"{symbol}, {description}".rstrip(", "), unit
        )
        found.append(Panel(title, partial(_draw_symbol, content, symbol), minor=kind == "parameters"))
    if dosed:
        found.append(Panel(f"Dilution rate [1/{content.time_unit}]", partial(_draw_dilution, content)))
        if np.ptp(content.series["volume"]) > 0.002 * content.series["volume"][0]:
            found.append(Panel("Volume [mL]", partial(_draw_volume, content)))
    return sorted(found, key=lambda panel: panel.minor)


def thin(times: Floats, column: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each stretch, in their order."""
    signal = Signal.of_column(times, column)
    if len(signal.times) <= 2 * _BUCKETS:
        return signal.times, signal.values
    stretches = np.array_split(np.arange(len(signal.times)), _BUCKETS)
    rows = np.unique(
        [rows[pick(signal.values[rows])] for rows in stretches for pick in (np.argmin, np.argmax)]
    )
    return signal.times[rows], signal.values[rows]


def _draw_symbol(content: Content, symbol: str, axes: Any) -> None:
    times, columns = content.times, content.columns
    if symbol in columns and content.about(symbol)[0] == "inputs":
        axes.step(*thin(times, columns[symbol]), where="post", color=_COLOURS[0], label="input")
    elif symbol in columns:
        axes.plot(*thin(times, columns[symbol]), ".", color="#a0a0a0", markersize=2.5, label="measured")
    if (true := columns.get(f"truth.{symbol}")) is not None:
        axes.plot(*thin(times, true), "k--", linewidth=1, label="truth", zorder=3)
    if (target := content.series.get(f"set_point.{symbol}")) is not None:
        axes.plot(*thin(times, target), "k:", label="set point")
    for index, observer in enumerate(content.observers):
        own, colour = content.of_observer(observer), _COLOURS[index % len(_COLOURS)]
        if symbol in own:
            label = observer + (
                ", bounds" if f"{symbol}.lower" in own else " ± 2 sd" * (f"{symbol}.sd" in own)
            )
            axes.plot(*thin(times, own[symbol]), color=colour, linewidth=1.4, label=printable(label))
            _draw_band(axes, times, own, symbol, colour)
    if lab := content.lab.get(symbol):
        style = {"color": _ALARM, "markeredgecolor": "white", "markersize": 6, "zorder": 4}
        axes.plot(*thin(lab.times, lab.values), "D", label="lab", **style)
    _fit_to_lines(axes)


def _draw_band(axes: Any, times: Floats, own: dict[str, Floats], symbol: str, colour: str) -> None:
    spread = 2 * own.get(f"{symbol}.sd", np.nan)
    lower = own.get(f"{symbol}.lower", own[symbol] - spread)
    upper = own.get(f"{symbol}.upper", own[symbol] + spread)
    rows = np.flatnonzero(~np.isnan(lower + upper))
    if len(rows):
        starts = np.arange(0, len(rows), len(rows) // (2 * _BUCKETS) + 1)
        ends = np.minimum.reduceat(lower[rows], starts), np.maximum.reduceat(upper[rows], starts)
        axes.fill_between(times[rows][starts], *ends, color=colour, alpha=0.17, linewidth=0)


def _fit_to_lines(axes: Any) -> None:
    """A band that starts very wide must not flatten everything else."""
    values = np.concatenate([np.empty(0), *(line.get_ydata() for line in axes.lines)])
    if len(values) and (room := 0.5 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        low, high = axes.get_ylim()
        floor = -0.06 * values.max() if values.min() >= 0 else -np.inf
        axes.set_ylim(max(low, values.min() - room, floor), min(high, values.max() + room))


def _draw_dilution(content: Content, axes: Any) -> None:
    styles: dict[str, dict[str, Any]] = {
        "requested": {"color": "#b8b8b8", "linewidth": 3.5},
        "delivered": {"color": _COLOURS[0]},
    }
    for name, style in styles.items():
        axes.step(*thin(content.times, content.series[f"dilution.{name}"]), where="pre", label=name, **style)
    alarms = np.array([event.time for event in content.events if event.severity != "info"])
    if len(alarms):
        at = thin(alarms, np.ones(len(alarms)))[0]
        top = axes.get_xaxis_transform()
        axes.plot(at, np.ones(len(at)), "v", color=_ALARM, transform=top, clip_on=False, label="warning")


def _draw_volume(content: Content, axes: Any) -> None:
    axes.plot(*thin(content.times, content.series["volume"]), color=_COLOURS[0], label="as booked")
    if "truth.volume" in content.series:
        axes.plot(*thin(content.times, content.series["truth.volume"]), "k--", linewidth=1, label="truth")


@contextmanager
def _styled() -> Iterator[None]:
    with import_extra("matplotlib", "report").rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def draw(content: Content, shown: Sequence[Panel], kind: str, title: str = "") -> bytes:
    """These panels above one another, as `png` or `svg`."""
    with _styled():
        size = (_WIDTH_IN, _HEIGHT_IN * len(shown))
        figure = import_extra("matplotlib.figure", "report").Figure(size)
        for axes, panel in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
            panel.draw(axes)
            axes.set_title(printable(panel.title), loc="left", fontweight="bold")
            axes.set_xlabel(with_unit("time", content.time_unit))
            if content.times[-1] > content.times[0]:
                axes.set_xlim(content.times[0], content.times[-1] + 0.01 * np.ptp(content.times))
            # Labels are passed outright, since matplotlib drops those that start with an underscore.
            labels = [line.get_label() for line in axes.lines]
            axes.legend(axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        # Fixed margins put the time axes of separate figures under one another.
        top_in = 0.7 if title else 0.35
        figure.subplots_adjust(0.07, 0.5 / size[1], 0.8, 1 - top_in / size[1], hspace=0.45)
        if title:
            figure.suptitle(printable(title), y=1 - 0.1 / size[1], fontsize=12)
        stream = io.BytesIO()
        figure.savefig(stream, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return stream.getvalue()


def overview(content: Content, kind: str) -> bytes:
    shown = [panel for panel in panels(content) if not panel.minor][:30]
    if not shown:
        raise InputError(f"{content.title}: has nothing to plot")
    return draw(content, shown, kind, content.title + " (emulated)" * ("Plant" in content.facts))
