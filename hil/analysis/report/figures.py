"""Plots as pictures. All those over time have one axis and the same margins, so they line up."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hil.analysis.plain_table import with_unit
from hil.analysis.report.against_dilution import panels_against_dilution
from hil.analysis.report.one_run import of_one
from hil.analysis.report.panels import PARAMETERS, Panel, colour, time_scale
from hil.analysis.report.several_runs import of_several
from hil.analysis.summary.results import Results
from hil.errors import InputError, import_extra
from hil.text import printable

Runs = dict[str, Results]
_WIDTH_IN, _PLOT_IN, _ABOVE_IN, _BELOW_IN = 9.5, 1.3, 0.3, 0.42
_SMALL_IN = (_WIDTH_IN / 3, 2.4)
_LEFT, _RIGHT = 0.07, 0.8
_MOST_MARKS, _MOST_PANELS = 200, 30
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.hashsalt": "hil",
    "text.parse_math": False,
}


def named(results: Sequence[Results]) -> Runs:
    """Each by the name of its folder or file, or by its whole path if those are alike."""
    places = [next(iter(each.data.facts.values())) for each in results]
    names = [Path(place).resolve().name for place in places]
    if len(set(places)) < len(places):
        raise InputError(f"{max(places, key=places.count)}: is given twice; give each run once")
    return dict(zip(names if len(set(names)) == len(names) else places, results, strict=True))


def panels_over_time(runs: Runs) -> list[Panel]:
    return of_several(runs) if len(runs) > 1 else of_one(*runs.values())


@contextmanager
def _figure(size_in: tuple[float, float], kind: str, stream: io.BytesIO) -> Iterator[Any]:
    with import_extra("matplotlib", "report").rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = import_extra("matplotlib.figure", "report").Figure(size_in)
        yield figure
        figure.savefig(stream, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)


def _add_over_time(figure: Any, bottom_in: float, runs: Runs, panel: Panel) -> None:
    height_in, first = figure.get_figheight(), next(iter(runs.values())).data
    axes = figure.add_axes((_LEFT, (bottom_in + _BELOW_IN) / height_in, _RIGHT - _LEFT, _PLOT_IN / height_in))
    panel.draw(axes)
    # Labels are passed outright, since matplotlib drops those that start with an underscore.
    labels = [printable(line.get_label()) for line in axes.lines]
    labels = [label if len(label) < 26 else f"…{label[-24:]}" for label in labels]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1.1), "labelspacing": 0.2}
    for key in axes.legend(axes.lines, labels, frameon=False, **place).legend_handles:
        key.set_markersize(9 if key.get_marker() == "." else key.get_markersize())
    ends = [each.data.times[[0, -1]] * time_scale(each.data, first) for each in runs.values()]
    start, end = min(each[0] for each in ends), max(each[1] for each in ends)
    _mark_steps(axes, runs, end - start)
    if end > start:
        axes.set_xlim(start, end + 0.01 * (end - start))
    axes.set_title(printable(panel.title), loc="left", fontweight="bold")
    axes.annotate(with_unit("time", first.time_unit), (1, 0), (14, -14), "axes fraction", "offset points")


def _mark_steps(axes: Any, runs: Runs, length: float) -> None:
    """A line where a step begins. A single run also has their numbers, and a shade where it is steady."""
    first, whole_height = next(iter(runs.values())).data, axes.get_xaxis_transform()
    for index, results in enumerate(runs.values()):
        steps = results.steps[:: len(results.steps) // _MOST_MARKS + 1]
        starts = [step.span.start * time_scale(results.data, first) for step in steps[1:]]
        shade = colour(index) if len(runs) > 1 else "#777777"
        axes.vlines(starts, 0, 1, transform=whole_height, colors=shade, linewidth=0.6, linestyles=":")
        if len(runs) == 1:
            windows = [(s.window.start, s.window.end - s.window.start) for s in steps if s.window.settled]
            axes.broken_barh(windows, (0, 1), transform=whole_height, color="#e9f5ee", zorder=0)
            for span in (
                s.span for s in steps if len(steps) > 1 and s.span.end - s.span.start > 0.025 * length
            ):
                style = {"color": "#777777", "fontsize": 7.5, "va": "top", "transform": whole_height}
                axes.text(span.start + 0.004 * length, 1, str(span.number), **style)


def _add_against_dilution(figure: Any, corner_in: tuple[float, float], runs: Runs, panel: Panel) -> None:
    (width_in, height_in), (left_in, bottom_in) = figure.get_size_inches(), corner_in
    box_in = (left_in + 0.65, bottom_in + 0.5, _SMALL_IN[0] - 0.8, _SMALL_IN[1] - 0.85)
    axes = figure.add_axes([size / (height_in if n % 2 else width_in) for n, size in enumerate(box_in)])
    panel.draw(axes)
    axes.set_title(printable(panel.title), loc="left", fontweight="bold", fontsize=9)
    axes.set_xlabel(f"D [1/{next(iter(runs.values())).data.time_unit or 'time'}]")
    axes.locator_params(nbins=5)


def over_time(runs: Runs, panel: Panel) -> bytes:
    """As SVG."""
    with _figure((_WIDTH_IN, _ABOVE_IN + _PLOT_IN + _BELOW_IN), "svg", stream := io.BytesIO()) as figure:
        _add_over_time(figure, 0, runs, panel)
    return stream.getvalue()


def against_dilution(runs: Runs, panel: Panel) -> bytes:
    """As SVG."""
    with _figure(_SMALL_IN, "svg", stream := io.BytesIO()) as figure:
        _add_against_dilution(figure, (0, 0), runs, panel)
    return stream.getvalue()


def overview(runs: Runs, kind: str) -> bytes:
    """All the plots in one picture, as `png` or `svg`."""
    timed = [panel for panel in panels_over_time(runs) if panel.group != PARAMETERS][:_MOST_PANELS]
    small, every = panels_against_dilution(runs)[:_MOST_PANELS], [each.data for each in runs.values()]
    title = ", ".join(dict.fromkeys(data.title + " (emulated)" * ("Plant" in data.facts) for data in every))
    if not timed:
        raise InputError(f"{title}: has nothing to plot")
    each_in, grid_in = _ABOVE_IN + _PLOT_IN + _BELOW_IN, -(-len(small) // 3) * _SMALL_IN[1]
    height_in = 0.4 + each_in * len(timed) + grid_in
    with _figure((_WIDTH_IN, height_in), kind, stream := io.BytesIO()) as figure:
        figure.suptitle(printable(title), y=1 - 0.1 / height_in, fontsize=12)
        for index, panel in enumerate(reversed(timed)):
            _add_over_time(figure, grid_in + index * each_in, runs, panel)
        for index, panel in enumerate(small):
            row, column = divmod(index, 3)
            _add_against_dilution(
                figure, (column * _SMALL_IN[0], grid_in - (row + 1) * _SMALL_IN[1]), runs, panel
            )
    return stream.getvalue()
