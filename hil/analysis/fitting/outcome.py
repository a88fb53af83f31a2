"""A fit as people read it, and as the experiment file that it leads to."""

import os
from collections.abc import Iterator, Mapping, MutableMapping, MutableSequence, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from itertools import combinations
from pathlib import Path
from typing import Any

import tomlkit
from rich.table import Table

from hil.analysis.closing import add_row, plain_table
from hil.analysis.fitting.search import Finding, Fit
from hil.experiment.schema import Experiment
from observers import Interval

_SILENT = 0.8  # of the declared width
_TIED = 0.95
_NOTABLE = 0.7
_POOR_FIT = 2.0


def _label(finding: Finding, runs: Sequence[str]) -> str:
    symbol, run = finding.unknown.symbol, finding.unknown.run
    return symbol if run is None else f"{symbol}(0)" + f" in {runs[run]}" * (len(runs) > 1)


def _pairs(fit: Fit, runs: Sequence[str], least: float) -> list[tuple[str, str, float]]:
    pairs = [
        (_label(one, runs), _label(other, runs), float(fit.correlations[i, j]))
        for (i, one), (j, other) in combinations(enumerate(fit.findings), 2)
    ]
    return sorted((pair for pair in pairs if abs(pair[2]) >= least), key=lambda pair: -abs(pair[2]))


def tables(fit: Fit, runs: Sequence[str]) -> Iterator[Table]:
    table = plain_table("Fitted values", "symbol", "value", "95 % interval", "declared", "unit")
    for finding in fit.findings:
        spans = (
            f"{span.lower:.4g} to {span.upper:.4g}" for span in (finding.interval, finding.unknown.declared)
        )
        add_row(table, _label(finding, runs), f"{finding.value:.4g}", *spans, finding.unknown.unit)
    yield table
    if len(fit.findings) > 1:
        table = plain_table("Strongest correlations", "of", "with", "correlation")
        for one, other, correlation in _pairs(fit, runs, _NOTABLE)[:12] or _pairs(fit, runs, 0)[:3]:
            add_row(table, one, other, f"{correlation:+.2f}")
        yield table
    table = plain_table(
        "What the model leaves unexplained", "run", "signal", "values", "RMS", "scatter / noise"
    )
    for misfit in fit.misfits:
        signal = misfit.symbol + " (lab)" * misfit.lab
        add_row(
            table, runs[misfit.run], signal, str(misfit.count), f"{misfit.rms:.3g}", f"{misfit.scatter:.1f}"
        )
    yield table


def warnings(fit: Fit, runs: Sequence[str], starts: int) -> Iterator[str]:
    """What the data cannot identify, and where they disagree with the file."""
    if silent := [_label(finding, runs) for finding in fit.findings if finding.unlearnt > _SILENT]:
        yield f"The data cannot identify {', '.join(silent)}, which so stay much as declared."
    for one, other, _ in _pairs(fit, runs, _TIED)[:5]:
        yield f"The data cannot tell {one} from {other}; fix one of them if you know it."
    for finding in fit.findings:
        unknown, label = finding.unknown, _label(finding, runs)
        place = unknown.coordinate(finding.value)
        ends = [end for end in (unknown.limits.lower, unknown.limits.upper) if end != 0]
        if any(abs(unknown.coordinate(end) - place) < 1e-3 for end in ends):
            yield f"{label} ended at the limit of the search; check the model, units and interval."
        elif abs(place) > 1:
            yield f"{label} lies outside its declared interval; see that it makes sense, or use --confine."
    for symbol in dict.fromkeys(misfit.symbol for misfit in fit.misfits if misfit.scatter > _POOR_FIT):
        yield f"{symbol} scatters by over twice its noise: the noise is larger, or the model lacks something."
    if fit.rivals:
        yield "Other starts ended elsewhere and fit about as well; the intervals take them in."
    elif fit.agreeing_starts == 1 < starts:
        yield "Only one start reached the best fit, so there may be a better one; try more --starts."


def next_intervals(fit: Fit, margin: float) -> dict[str, dict[str, Interval]]:
    """For the next run: the 95 % intervals, at least `margin` either side, and all the runs' starts."""
    found: dict[str, dict[str, Interval]] = {"parameters": {}, "initial": {}}
    for finding in fit.findings:
        unknown, room = finding.unknown, margin * abs(finding.value)
        ends = [finding.interval.lower, finding.interval.upper]
        ends += [
            max(finding.value - room, unknown.limits.lower),
            min(finding.value + room, unknown.limits.upper),
        ]
        section = found["parameters" if unknown.run is None else "initial"]
        if earlier := section.get(unknown.symbol):
            ends += [earlier.lower, earlier.upper]
        section[unknown.symbol] = Interval(min(ends), max(ends))
    return found


def fitted_text(experiment: Experiment, intervals: Mapping[str, Mapping[str, Interval]], out: Path) -> str:
    """The experiment file with new intervals and its own comments, for the place `out`."""
    document: Any = tomlkit.parse(experiment.text)
    states = experiment.require_model().states
    for key, section in intervals.items():
        for symbol, interval in section.items():
            if key not in document["model"]:
                document["model"][key] = tomlkit.inline_table()
            lower, upper = _rounded(interval.lower, ROUND_FLOOR), _rounded(interval.upper, ROUND_CEILING)
            if state := states.get(symbol):
                lower, upper = max(lower, state.bounds.lower), min(upper, state.bounds.upper)
            document["model"][key][symbol] = [lower, upper]
    if not out.parent.samefile(experiment.files.folder):
        named = [
            *experiment.files.used,
            *(f for run in experiment.file.data.runs.values() for f in run.files),
        ]
        _replace_texts(document, {name: _seen_from(out.parent, experiment, name) for name in named})
    return tomlkit.dumps(document)


def _rounded(value: float, direction: str) -> float:
    return float(Context(prec=4, rounding=direction).create_decimal(f"{value:.12g}"))


def _seen_from(folder: Path, experiment: Experiment, name: str) -> str:
    if name.startswith("~") or Path(name).is_absolute():
        return name
    path = (experiment.files.folder / name).resolve()
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _replace_texts(node: Any, new: Mapping[str, str]) -> None:
    for key in list(node if isinstance(node, MutableMapping) else range(len(node))):
        if isinstance(node[key], MutableMapping | MutableSequence):
            _replace_texts(node[key], new)
        elif isinstance(node[key], str) and node[key] in new:
            node[key] = new[node[key]]
