"""Quantities as people write them ("0.5 /d", "1.8 L"), turned into plain floats.

Inside the application, time is in seconds, volume in mL, a dilution rate in 1/s and a flow in mL/s.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator

_QUANTITY = re.compile(r"\s*([-+]?(?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
_POWER_TOWER = re.compile(r"(\^|\*\*)[-+( ]*(\d{3}|[\d.) ]+(\^|\*\*))")
_LONGEST = 80
# A mega or more of litres, grams, moles or seconds: in a lab, always a capital that was meant to be small.
_GIANT = re.compile(r"(?<![A-Za-z])(?:[MGTPEZY](?:[Llgs]|mol)|M[Mm])(?![A-Za-z])")
ON_RECORD = ContextVar("on_record", default=False)

# Loading pint takes a second, in each process of a run. Most files use only these: the kind, and the size.
_TIMES = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_VOLUMES = {"mL": 1.0, "L": 1000.0}
EVERYDAY = {
    **{unit: ("time", size) for unit, size in _TIMES.items()},
    **{unit: ("volume", size) for unit, size in _VOLUMES.items()},
    **{f"{one}/{unit}": ("rate", 1 / size) for unit, size in _TIMES.items() for one in ("", "1")},
    **{f"{v}/{t}": ("flow", ml / seconds) for v, ml in _VOLUMES.items() for t, seconds in _TIMES.items()},
}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _unit(text: str) -> Any:
    spelling = re.sub(r"^(per |/)", "1/", text.strip())
    spelling = re.sub(r"(?<=[A-Za-z]{1})(-\d)\b", r"^\1", spelling)
    if len(spelling) <= _LONGEST and not _POWER_TOWER.search(spelling):
        for candidate in (spelling, spelling.lower().replace("hrs", "h")):
            try:
                return _registry().Quantity(1.0, _registry().parse_units(candidate))
            except Exception:  # pint's parser lets through whatever its tokeniser raises
                continue
    raise ValueError(f'"{text[:_LONGEST]}" is not a known unit')


@contextmanager
def on_record() -> Iterator[None]:
    """For the file of a run that has started, which must open however unlikely its values are."""
    token = ON_RECORD.set(True)
    try:
        yield
    finally:
        ON_RECORD.reset(token)


def check_size(unit: str) -> None:
    if (giant := _GIANT.search(unit)) and not ON_RECORD.get():
        meant = unit.replace(giant[0], f"m{giant[0][1:]}")
        raise ValueError(f'"{giant[0]}" is a million {giant[0][1:]} or more; did you mean "{meant}"?')


@cache
def factor(source: str, target: str) -> float:
    """What to multiply by to go from one unit to another. Raises ValueError if their kinds differ."""
    if source == target:
        return 1.0
    (what, _, per), (wanted_what, _, wanted_per) = source.rpartition("/"), target.rpartition("/")
    if what and what == wanted_what and per in _TIMES and wanted_per in _TIMES:  # also "OD/d", or "NTU/h"
        return factor(wanted_per, per)
    if source in EVERYDAY and target in EVERYDAY:
        (kind, size), (wanted_kind, wanted_size) = EVERYDAY[source], EVERYDAY[target]
        ratio = size / wanted_size if kind == wanted_kind else None
    else:
        given, wanted = _unit(source), _unit(target)
        ratio = given.to(wanted.units).magnitude if given.is_compatible_with(wanted) else None
    if ratio is None:
        raise ValueError(f'"{source}" cannot be converted to "{target}"')
    # Rounding makes "1.8 L" exactly 1800 mL, where pint's own factor is off in the last place.
    return float(f"{ratio:.15g}")


def same(unit: str, other: str) -> bool:
    """Whether two spellings mean one unit."""
    try:
        return factor(unit, other) == 1
    except ValueError:
        return False


def split(text: str) -> tuple[float, str]:
    """The number and the unit of a quantity."""
    match = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-")) if len(text) <= _LONGEST else None
    if match is None:
        raise ValueError(f'"{text[:_LONGEST]}" does not start with a number')
    if "," in match[1]:
        raise ValueError(f'"{text}" has a comma; write a decimal point, and no thousands separator')
    if match[1].count(".") > 1 or not math.isfinite(number := float(match[1])):
        raise ValueError(f'"{match[1]}" is not a finite number')
    return number, match[2]


def in_unit(value: float | str, unit: str) -> float:
    """A number that is in `unit` already, or a quantity converted to it."""
    if not isinstance(value, str):
        return value
    number, given = split(value)
    check_size(given)
    return number * factor(given, unit) if given else number


@dataclass(frozen=True)
class Kind:
    """A kind of quantity that is never negative, and never written without its unit."""

    name: str
    unit: str
    example: str
    most: float = math.inf  # that any lab could have

    def parse(self, value: object) -> float:
        cure = f'{self.name} looks like "{self.example}"'
        if not isinstance(value, str):
            raise ValueError(f"{value!r} has no unit; {cure}")
        try:
            number, unit = split(value)
            if not unit:
                raise ValueError(f'"{value}" has no unit')
            if not self.fits(unit):
                _unit(unit)
                other = next((kind.name for kind in _KINDS if kind.fits(unit)), f"not {self.name}")
                raise ValueError(f'"{value}" is {other}')
            if number < 0:
                raise ValueError(f'"{value}" is negative')
        except ValueError as error:
            raise ValueError(f"{error}; {cure}") from None
        check_size(unit)
        if (size := number * factor(unit, self.unit)) > self.most and not ON_RECORD.get():
            raise ValueError(f'"{value}" is more than any lab has; is the unit right?')
        return size

    def fits(self, unit: str) -> bool:
        try:
            factor(unit, self.unit)
        except ValueError:
            return False
        return True


DURATION = Kind("a duration", "s", "10 min")
VOLUME = Kind("a volume", "mL", "1.8 L", most=1e7)
RATE = Kind("a dilution rate", "1/s", "0.5 /d")
FLOW = Kind("a flow", "mL/s", "7 mL/h")
_KINDS = (DURATION, VOLUME, RATE, FLOW, Kind("a length", "m", "1 mm"), Kind("a mass", "g", "1 g"))

Duration = Annotated[float, BeforeValidator(DURATION.parse), DURATION]
Volume = Annotated[float, BeforeValidator(VOLUME.parse), VOLUME]
Rate = Annotated[float, BeforeValidator(RATE.parse), RATE]
Flow = Annotated[float, BeforeValidator(FLOW.parse), FLOW]
