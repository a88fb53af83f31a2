"""Calibrations from their points, and the files that keep them."""

import datetime
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit
from numpy.polynomial import Polynomial
from pydantic import ValidationError

from hil.experiment.calibration import FILE_VERSION, Curve
from hil.experiment.files import read_text
from hil.experiment.load import parse_experiment
from hil.experiment.schema import Experiment
from hil.record.directory import write_atomically

Points = Sequence[tuple[float, float]]
"""For a pump, mL told and mL delivered. For a sensor, readings and their true values."""


@dataclass(frozen=True)
class Fit:
    """`error` is the standard error of one point, or None if no point is left over to judge by."""

    kind: str
    points: Points
    result: dict[str, Any]
    error: float | None


def fit_pump(points: Points) -> Fit:
    """The least-squares factor, with its error as a share of the volume. Raises ValueError."""
    if not points or min(told for told, _ in points) <= 0:
        raise ValueError("a pump needs at least one dose, told as more than 0 mL")
    factor = sum(told * got for told, got in points) / sum(told * told for told, _ in points)
    if not 0.1 < factor < 10:
        cure = "check that the line is primed, and the device's tubing or ml_per_rev"
        raise ValueError(f"the pump delivered {factor:.3g} times what it was told; {cure}")
    error = _standard_error([got / (factor * told) - 1 for told, got in points], parameters=1)
    return Fit("pump", points, {"factor": _tidy(factor)}, error)


def fit_sensor(points: Points, shape: str, degree: int) -> Fit:
    """`shape` is linear, polynomial or table. Raises ValueError."""
    degree = degree if shape == "polynomial" else 1
    if min(len({point[side] for point in points}) for side in (0, 1)) <= degree:
        raise ValueError(f"this fit needs {degree + 1} points that differ in both reading and value")
    keys: dict[str, Any]
    if shape == "table":
        keys = {"table": [list(point) for point in sorted(points)]}
    else:
        readings, values = zip(*points, strict=True)
        terms = [_tidy(term) for term in Polynomial.fit(readings, values, degree).convert().coef]
        keys = (
            {"polynomial": terms}
            if shape == "polynomial"
            else {"slope": [*terms, 0.0][1], "offset": terms[0]}
        )
    try:
        curve = Curve(**keys)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"]) from None
    residuals = [curve.apply(reading) - value for reading, value in points]
    return Fit(
        "sensor",
        points,
        {"curve": keys},
        _standard_error(residuals, len(points) if shape == "table" else degree + 1),
    )


def _tidy(value: Any) -> float:
    return float(f"{value:.10g}")


def _standard_error(residuals: Sequence[float], parameters: int) -> float | None:
    spare = len(residuals) - parameters
    return float(f"{math.sqrt(sum(r * r for r in residuals) / spare):.3g}") if spare > 0 else None


def new_path(folder: Path, stem: str, suffix: str) -> Path:
    paths = (folder / f"{stem}{f'-{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
    return next(path for path in paths if not path.exists())


def store(fit: Fit, name: str, source: str, folder: Path) -> Path:
    """Write a new file. An earlier calibration is never replaced, as runs may have relied on it."""
    now = datetime.datetime.now().astimezone().replace(microsecond=0)
    entries = {"version": FILE_VERSION, "kind": fit.kind, "name": name, "source": source, "date": now}
    entries |= {"points": [list(point) for point in fit.points]}
    entries |= {} if fit.error is None else {"error": fit.error}
    meaning = "mL told, mL delivered" if fit.kind == "pump" else "reading, true value"
    text = f"# Written by `hil calibrate`. Each point is [{meaning}].\n{tomlkit.dumps(entries | fit.result)}"
    path = new_path(folder, f"{name}-{now:%Y-%m-%d}", ".calibration.toml")
    with path.open("x", encoding="utf-8") as stream:
        stream.write(text)
    return path


def adopt(experiment: Experiment, fit: Fit, name: str, path: Path) -> None:
    """Name the calibration in the experiment file, keeping its comments and layout."""
    document: Any = tomlkit.parse(read_text(experiment.path))  # afresh: it may have been edited meanwhile
    document[f"{fit.kind}s"][name]["calibration"] = path.name
    text = tomlkit.dumps(document)
    parse_experiment(text, experiment.path)
    write_atomically(experiment.path.resolve(), text.encode(), durable=True)
