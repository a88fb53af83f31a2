"""The user's experiment file, rewritten with what a fit has learnt."""

import os
from collections.abc import Mapping, MutableMapping, MutableSequence
from pathlib import Path
from typing import Any

import tomlkit
import tomlkit.items

from hil.analysis.fitting.prior import Shortfall
from hil.analysis.fitting.search import Fit
from hil.experiment.schema import Experiment
from observers import Model, Noise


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
        _table(document["sensors"][name], "noise").update(noise_keys(noise))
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


def noise_keys(noise: Noise) -> dict[str, float]:
    return {key: size for key, size in {"relative": noise.relative, "floor": noise.floor}.items() if size}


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
