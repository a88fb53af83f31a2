"""From a sensor's raw reading to its value, and the files in which `hil calibrate` keeps its results."""

import bisect
import math
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from hil.errors import InputError
from hil.experiment.files import Files, read_text
from hil.section import Section

FILE_VERSION = 1


class Curve(Section):
    """A line, a polynomial or a table. In its place can stand the name of a file from `hil calibrate`."""

    slope: float = 1.0
    """The value is slope x reading + offset."""
    offset: float = 0.0
    """The value at a reading of zero."""
    polynomial: list[float] | None = Field(default=None, min_length=2, max_length=6)
    """Coefficients, the constant first: `[a, b, c]` is a + b x + c x^2."""
    table: list[tuple[float, float]] | None = Field(default=None, min_length=2, max_length=1000)
    """Pairs of a reading and its value, joined by straight lines that go on past the ends."""

    @model_validator(mode="after")
    def _one_usable_form(self) -> Self:
        line = bool(self.model_fields_set & {"slope", "offset"})
        if line + (self.polynomial is not None) + (self.table is not None) > 1:
            raise ValueError("give only one of: slope and offset, polynomial, table")
        if self.slope == 0 or (self.polynomial and not any(self.polynomial[1:])):
            raise ValueError("the value would not depend on the reading; give a slope other than 0")
        steps = [(x1 - x0, y1 - y0) for (x0, y0), (x1, y1) in pairwise(sorted(self.table or []))]
        if not all(across > 0 and up * steps[0][1] > 0 for across, up in steps):
            raise ValueError(
                "a table's readings must differ, and its values only rise or only fall with them"
            )
        return self

    def apply(self, raw: float) -> float:
        if self.table:
            return _interpolate(sorted(self.table), raw)
        value = 0.0
        for coefficient in reversed(self.polynomial or [self.offset, self.slope]):
            value = value * raw + coefficient
        return value

    def invert(self, value: float) -> float:
        """A reading that gives this value, or NaN if none does."""
        if self.table:
            return _interpolate(sorted((y, x) for x, y in self.table), value)
        if not self.polynomial:
            return (value - self.offset) / self.slope
        from numpy.polynomial.polynomial import polyroots

        roots = polyroots([self.polynomial[0] - value, *self.polynomial[1:]])
        return min((float(root.real) for root in roots if root.imag == 0), key=abs, default=math.nan)


def _interpolate(points: list[tuple[float, float]], x: float) -> float:
    index = min(max(bisect.bisect(points, (x, 0.0)), 1), len(points) - 1)
    (x0, y0), (x1, y1) = points[index - 1 : index + 1]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)


def _stored(kind: str, key: str) -> BeforeValidator:
    """Replaces the name of a calibration file by the entry `key` in it."""

    def look_up(given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, str):
            return given
        assert isinstance(info.context, Files)
        try:
            stored = tomllib.loads(read_text(info.context.find(Path(given).as_posix())))
        except InputError as error:
            raise ValueError(str(error)) from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f'"{given}" is not a calibration file: {error}') from None
        version = stored.get("version")
        if isinstance(version, int) and version > FILE_VERSION:
            raise ValueError(
                f'"{given}" has version {version}, and this hil reads {FILE_VERSION}; upgrade hil'
            )
        if version != FILE_VERSION or stored.get("kind") != kind or key not in stored:
            raise ValueError(f'"{given}" is not the calibration of a {kind}; make one with `hil calibrate`')
        return stored[key]

    return BeforeValidator(look_up)


SensorCalibration = Annotated[Curve, _stored("sensor", "curve")]
PumpCalibration = Annotated[float, Field(gt=0.1, lt=10), _stored("pump", "factor")]
