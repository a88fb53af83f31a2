"""How a table is written and which of its columns to read, as an experiment file says it."""

import codecs
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from hil import units
from hil.errors import suggest
from hil.section import Section


def _heading(value: object) -> str | int:
    if (isinstance(value, str) and value.strip()) or (type(value) is int and value >= 1):
        return value
    raise ValueError(f"{value!r} should be a column's name in quotes, or its number counted from 1")


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _texts(value: object) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _time_unit(unit: str) -> str:
    if not units.DURATION.fits(unit):
        raise ValueError(f'"{unit}" is not a unit of time; choose from s, min, h, d')
    return unit


def _shift(value: object) -> float:
    if isinstance(value, str) and value.startswith("-"):
        return -units.DURATION.parse(value[1:])
    return units.DURATION.parse(value)


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        cure = suggest(name, sorted(available_timezones()))
        cure = cure if cure.endswith("?") else 'write one such as "Europe/Berlin" or "UTC"'
        raise ValueError(f'"{name}" is not a time zone; {cure}') from None


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f'"{name}" is not an encoding; write one such as "cp1250"') from None
    return codecs.lookup(name).name


Heading = Annotated[str | int, PlainValidator(_heading)]


Zone = Annotated[str, AfterValidator(_zone)]
Texts = Annotated[list[str], BeforeValidator(_texts)]


class ColumnSection(Section):
    """A bare name or number stands for `{ column = ... }`."""

    column: Heading
    """Its name, or its number counted from 1."""
    unit: str | None = None
    """The unit of its numbers. By default the one in its header, or else the model's."""
    scale: float | None = None
    """The value is scale x number + offset, whatever unit the header gives."""
    offset: float = 0.0
    """See `scale`."""
    over_s: units.Duration | None = Field(default=None, alias="over", gt=0)
    """For a log of doses: each value is an amount, such as vessel volumes, given over this time."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return value if isinstance(value, dict | ColumnSection) else {"column": value}


class Dialect(Section):
    """How a file is written. All of it is detected, and a message names the key if a file is ambiguous."""

    timezone: Zone | None = None
    """The zone of dates that name none, such as `Europe/Berlin`. It accounts for daylight saving."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    separator: str | None = Field(default=None, min_length=1, max_length=1, pattern=r'[^"\r\n]')
    """The character between cells."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Such as `cp1251`."""
    missing: Texts = Field(default_factory=list)
    """Further spellings of "no value", such as `["ERR", "-999"]`."""
    skip_unreadable: bool = False
    """Report unreadable cells and go on without them, instead of stopping."""
    sort: bool = False
    """Put rows in order of time, instead of stopping where time goes back."""


class Layout(Dialect):
    time: Annotated[list[Heading], BeforeValidator(_listed), Field(max_length=2)] = Field(
        default_factory=list
    )
    """The column of the time, or two with the date and the time of day. By default `time`."""
    time_unit: Annotated[str, AfterValidator(_time_unit)] | None = None
    """The unit of elapsed time. By default the one in the header, or else the model's."""
    shift_s: Annotated[float, BeforeValidator(_shift)] = Field(default=0.0, alias="shift")
    """Added to every time, for a clock that is off: `"-2 min"`."""
    columns: dict[str, ColumnSection] = Field(default_factory=dict)
    """The column of each symbol that is not named after it."""
    where: dict[str, Texts] = Field(default_factory=dict)
    """Read only the rows that have one of these values: `{ Reactor = "R2" }`."""
    sheet: str | None = None
    """The sheet of a workbook, or the `[section]` of a text file."""
