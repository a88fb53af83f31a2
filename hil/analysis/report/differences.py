"""How the files of several runs differ, key by key. Comments, order and spelling do not count."""

import json
import math
import tomllib
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hil import units
from hil.experiment.places import spell
from hil.experiment.schema import Experiment
from hil.section import Place


def differences(experiments: Sequence[Experiment]) -> list[list[str]]:
    """A row for each key, with its value in each file. One that a file leaves out is empty."""
    # Models that go by different names differ throughout, which need not be spelt out.
    one_model = len({each.file.model and Path(each.file.model.use).name for each in experiments}) == 1
    files = [dict(_settings(experiment, with_model=one_model)) for experiment in experiments]
    keys = dict.fromkeys(key for file in files for key in file)
    rows = {key: [file.get(key) for file in files] for key in keys}
    return [
        [key, *map(_written, values)]
        for key, values in rows.items()
        if not all(_same(values[0], value) for value in values[1:])
    ]


def analytes_of(experiment: Experiment) -> dict[str, Any]:
    """As the results have them, which may be as they were written after the run."""
    return {name: one.model_dump(exclude_unset=True) for name, one in experiment.file.analytes.items()}


def _settings(experiment: Experiment, *, with_model: bool) -> Iterator[tuple[str, Any]]:
    yield from _flat(tomllib.loads(experiment.text) | {"analytes": analytes_of(experiment) or None}, ())
    model = experiment.file.model
    if with_model and experiment.model:
        yield from ((f"model file: {key}", v) for key, v in _flat(tomllib.loads(experiment.model.source), ()))
    for name, path in experiment.files.used.items():
        if not (model and name == model.use):
            content = path.read_bytes()
            yield f"contents of {name}", f"{len(content):,} bytes, checksum {zlib.crc32(content):08x}"


def _flat(value: Any, place: Place) -> Iterator[tuple[str, Any]]:
    tables = isinstance(value, list) and all(isinstance(each, dict) for each in value)
    if value and (tables or isinstance(value, dict)):
        for key, inner in enumerate(value) if tables else value.items():
            yield from _flat(inner, (*place, key))
    elif place:
        yield spell(place), value


def _same(one: Any, other: Any) -> bool:
    """`"1 L"` is `"1000 mL"`."""
    if isinstance(one, str) and isinstance(other, str) and one != other:
        with suppress(ValueError):
            number, unit = units.split(one)
            return bool(unit and units.split(other)[1]) and math.isclose(number, units.in_unit(other, unit))
    return bool(one == other)


def _written(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, default=str, ensure_ascii=False)
