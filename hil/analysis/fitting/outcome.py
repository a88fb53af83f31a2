"""A fit as people read it, and as the experiment file that it leads to."""

import os
from collections.abc import Iterator, Mapping, MutableMapping, MutableSequence, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import tomlkit
import tomlkit.items
from rich.table import Table

from hil.analysis.fitting.prior import Shortfall
from hil.analysis.fitting.search import Finding, Fit
from hil.analysis.plain_table import add_row, plain_table
from hil.experiment.schema import Experiment
from observers import Model, Noise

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
        yield f"The data cannot identify {', '.join(silent)} any better than the file already does."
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


def describe(fit: Fit, model: Model, shortfall: Shortfall) -> Iterator[str]:
    """What is written, besides the fitted values."""
    starts = dict.fromkeys(found.unknown.symbol for found in fit.findings if found.unknown.run is not None)
    if listed := ", ".join(
        f"{name} = {model.values[name]}" for name in starts if name not in model.auxiliary
    ):
        yield f"The next run is taken to start like these, with {listed}. Widen `initial` if it may not."
    for name, noise in shortfall.noise.items():
        sizes = ", ".join(f"{key} = {size:g}" for key, size in _sizes(noise).items())
        yield f"To cover what the model cannot follow, the noise of {name} is now {sizes}."
    if shortfall.wander:
        drifting = ", ".join(shortfall.wander)
        yield f"The model's error is best explained by a drift of {drifting}, which observers will follow."
    if shortfall.held:
        yield (
            f"The sensors would lead {', '.join(shortfall.held)} away from what the lab found, "
            "so they are written with just the margin, and not with their 95 % intervals."
        )


def _sizes(noise: Noise) -> dict[str, float]:
    return {key: size for key, size in {"relative": noise.relative, "floor": noise.floor}.items() if size}


def fitted_text(experiment: Experiment, fit: Fit, model: Model, shortfall: Shortfall, out: Path) -> str:
    """The experiment file with what was learnt and its own comments, for the place `out`."""
    document: Any = tomlkit.parse(experiment.text)
    _give_heading(document, "model")
    of_sensor = {symbol: name for name, errors in model.sensors.items() for symbol in errors.symbols}
    for symbol in dict.fromkeys(finding.unknown.symbol for finding in fit.findings):
        value = model.values[symbol]
        written = [value.lower, value.nominal, value.upper]
        if symbol not in of_sensor:
            part = "initial" if symbol in model.states else "parameters"
            _table(document["model"], part, own_lines=True)[symbol] = written
        elif symbol in model.parameters:
            document["sensors"][of_sensor[symbol]][symbol.rpartition("_")[2]] = written
    for name, noise in shortfall.noise.items():
        _table(document["sensors"][name], "noise").update(_sizes(noise))
    for symbol in shortfall.wander:
        _table(document["model"], "drift")[symbol] = model.drift[symbol]
    document["model"].pop("correlations", None)
    for (one, other), correlation in model.correlations.items():
        _table(_table(document["model"], "correlations", own_lines=True), one)[other] = correlation
    if isinstance(table := document["model"].get("correlations"), tomlkit.items.Table):
        table.add(tomlkit.nl())
    if not out.parent.samefile(experiment.files.folder):
        named = [
            *experiment.files.used,
            *(f for run in experiment.file.data.runs.values() for f in run.files),
        ]
        _replace_texts(document, {name: _seen_from(out.parent, experiment, name) for name in named})
    return tomlkit.dumps(document)


def _give_heading(document: Any, key: str) -> None:
    """Turn `key = { ... }` into a section, as all that is written would not fit on its line."""
    if isinstance(inline := document[key], tomlkit.items.InlineTable):
        table = tomlkit.table()
        table.update(inline)
        if inline.trivia.comment:
            table.comment(inline.trivia.comment)
        del document[key]
        document[key] = table


def _table(parent: Any, key: str, own_lines: bool = False) -> Any:
    if key not in parent:
        # Only under a [heading] is there room for another.
        own_lines &= isinstance(parent, tomlkit.items.Table) and not parent.is_super_table()
        parent[key] = tomlkit.table() if own_lines else tomlkit.inline_table()
    return parent[key]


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
