"""Reads an experiment file and reports all of its mistakes at once."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hil.errors import InputError, suggest
from hil.experiment.checks.data import check_data
from hil.experiment.checks.derived import check_derived_sensors
from hil.experiment.checks.emulator import check_emulator
from hil.experiment.checks.equipment import check_equipment
from hil.experiment.checks.loops import check_loops
from hil.experiment.checks.observers import check_observers
from hil.experiment.checks.profile import check_profile
from hil.experiment.checks.safety import check_safety
from hil.experiment.checks.scale import check_scale
from hil.experiment.checks.variables import check_limits
from hil.experiment.estimation import resolve_model
from hil.experiment.files import Files, read_text, shipped_examples
from hil.experiment.places import mistakes
from hil.experiment.schema import FORMAT, Experiment, ExperimentFile
from hil.experiment.sensor_errors import add_sensor_errors
from hil.section import Place, Problem

_CHECKS = (
    check_derived_sensors,
    check_observers,
    check_profile,
    check_limits,
    check_loops,
    check_data,
    check_emulator,
)


def load_experiment(source: str | Path, copies: Mapping[str, Path] | None = None) -> Experiment:
    """Load a file or a shipped example. `copies` stand in for the files that it names."""
    path = Path(source)
    if not path.is_file():
        if str(source) not in shipped_examples():
            cure = suggest(
                path.stem, [*shipped_examples(), *(other.name for other in path.parent.glob("*.toml"))]
            )
            raise InputError(f"{source}: is neither an experiment file nor a shipped example; {cure}")
        path = shipped_examples()[str(source)]
    return parse_experiment(read_text(path), path, copies)


def parse_experiment(text: str, path: Path, copies: Mapping[str, Path] | None = None) -> Experiment:
    files = Files(path.parent, copies)
    file, problems, dropped = _validate(_parse_toml(text, path), files)
    model, later = resolve_model(file.model, files) if file.model else (None, [])
    if model:
        model, misdeclared = add_sensor_errors(model, file.sensors)
        later += misdeclared
    experiment = Experiment(path, text, file, files, model)
    later += [*check_equipment(file), *check_safety(file), *check_scale(experiment)]
    for check in _CHECKS:
        later += check(experiment)
    problems += [problem for problem in later if not _follows_from(problem, dropped)]
    if problems:
        raise mistakes(path, text, problems)
    return experiment


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_toml_cure(text, str(error))}") from None
    if not data:
        raise InputError(f"{path}: is empty; `hil new droop-chemostat` writes a file to start from")
    if isinstance(version := data.get("format"), int) and version > FORMAT:
        raise InputError(f"{path}: has format {version}, and this hil reads up to {FORMAT}; upgrade hil")
    return data


def _toml_cure(text: str, complaint: str) -> str:
    where = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(where[1]) - 1] if where else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return '; replace the curly quotes with straight ones (")'
    if "\\" in line:
        return "; write a Windows path with / or in single quotes"
    if re.search(r"=\s*\d+,\d", line):
        return "; write a decimal point, not a comma"
    if re.search(r"=\s*([\d.]+ *[A-Za-z/]|[A-Za-z/])", line):
        return '; text and quantities go in quotes, as in cycle = "10 min"'
    return ""


def _validate(data: dict[str, Any], files: Files) -> tuple[ExperimentFile, list[Problem], list[Place]]:
    """Drop what is wrong until the rest is valid, so that the rest can still be checked."""
    problems: list[Problem] = []
    dropped: list[Place] = []
    while True:
        try:
            return ExperimentFile.model_validate(data, context=files), problems, dropped
        except ValidationError as error:
            found = [Problem(tuple(k for k in e["loc"] if k != "[key]"), e["msg"]) for e in error.errors()]
            problems = problems or found
            dropped += [_drop(data, problem.place) for problem in reversed(found)]


def _drop(data: Any, place: Place) -> Place:
    """Remove the innermost part of `place` that exists. A list goes whole, to keep its numbering true."""
    depth = 0
    while depth + 1 < len(place) and isinstance(inner := data.get(place[depth]), dict):
        if place[depth + 1] not in inner:
            break
        data, depth = inner, depth + 1
    data.pop(place[depth], None)
    return place[: depth + 1]


def _follows_from(problem: Problem, dropped: list[Place]) -> bool:
    if not problem.relies_on:
        return False
    tables, *rest = problem.relies_on
    places = [(table, *rest) for table in str(tables).split("|")]
    return any(gone[: len(needed)] == needed[: len(gone)] for gone in dropped for needed in places)
