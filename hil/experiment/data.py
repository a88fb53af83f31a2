"""How recorded files map onto the model's symbols."""

import codecs
from collections.abc import Iterator
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from hil.errors import suggest
from hil.experiment import units
from hil.experiment.equipment import NoiseSection
from hil.experiment.estimation import Bounds, check_schedule, to_interval
from hil.experiment.section import Place, Problem, Section
from observers import Interval, Model

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


def _heading(value: object) -> str | int:
    if (isinstance(value, str) and value.strip()) or (type(value) is int and value >= 1):
        return value
    raise ValueError(f"{value!r} should be a column's name in quotes, or its number counted from 1")


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _texts(value: object) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _moment(value: object) -> str:
    if not isinstance(value, str | date):
        raise ValueError(f'{value!r} should be a date such as "2024-03-01 09:30", or a time such as "2 h"')
    return str(value)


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
Texts = Annotated[list[str], BeforeValidator(_texts)]
Moment = Annotated[str, PlainValidator(_moment)]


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

    timezone: Annotated[str, AfterValidator(_zone)] | None = None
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


class TableSection(Layout):
    """A further kind of file. It takes `time` and the way of writing from `[data]` unless it has its own."""

    files: str | None = None
    """A pattern such as `*_OD.txt`. By default, any file that has one of its `columns`."""
    lab: bool = False
    """Its values are lab results, even for a symbol that has a sensor."""


class RunSection(Section):
    """A recorded run, which commands then take by name."""

    files: Annotated[Texts, Field(min_length=1)]
    """Its tables, from the folder of the experiment file."""
    start: Moment | None = None
    """As in `[data]`."""
    where: dict[str, Texts] = Field(default_factory=dict)
    """As in `[data]`, for each table that has the column."""
    initial: dict[str, Bounds] = Field(default_factory=dict)
    """What is known of this run's state at its start."""
    inputs: dict[str, list[tuple[units.Duration, float]]] = Field(default_factory=dict)
    """Inputs that its tables lack, as a schedule: `{ F = [["0 h", 0], ["20 min", 0.007]] }`."""

    def known_start(self, model: Model) -> dict[str, Interval]:
        return {name: to_interval(bounds, model.states[name].unit) for name, bounds in self.initial.items()}


class DataSection(Layout):
    start: Moment | None = None
    """The date, or the elapsed time, at which the run began. By default its first row."""
    lab_noise: dict[str, NoiseSection] = Field(default_factory=dict)
    """The error of lab results, by symbol: `{ X = { relative = 0.03, floor = 0.05 } }`. By default 5 %."""
    tables: dict[str, TableSection] = Field(default_factory=dict)
    """Further kinds of file, under names of your choice."""
    runs: dict[str, RunSection] = Field(default_factory=dict)
    """Recorded runs, under names of your choice."""

    def inherited(self, table: TableSection) -> TableSection:
        """A kind of file, with what it takes from this section filled in."""
        shared = [*Dialect.model_fields, *([] if table.time else ["time", "time_unit"])]
        return table.model_copy(
            update={key: getattr(self, key) for key in shared if key not in table.model_fields_set}
        )


def check_data(experiment: "Experiment") -> Iterator[Problem]:
    data, model = experiment.file.data, experiment.model
    if experiment.file.model and not model:
        return
    inputs, states = (model.inputs, model.states) if model else ({}, {})
    known = [*experiment.file.sensors, *inputs, *states, *(model.outputs if model else ())]
    layouts: dict[Place, Layout] = {("data", "tables", name): table for name, table in data.tables.items()}
    for place, layout in {("data",): data, **layouts}.items():
        for symbol, column in layout.columns.items():
            here = (*place, "columns", symbol)
            if symbol not in known:
                message = f"is neither a sensor nor a symbol of the model; {suggest(symbol, known)}"
                yield Problem(here, message, ("sensors", symbol) if model else ("model",))
            elif column.over_s and symbol not in inputs:
                yield Problem(here, '"over" is for doses, and so only for an input of the model')
    measurable = [*states, *(model.outputs if model else ())]
    for symbol in (symbol for symbol in data.lab_noise if symbol not in measurable):
        message = f"the model has no such state or output; {suggest(symbol, measurable)}"
        yield Problem(("data", "lab_noise", symbol), message)
    for name, run in data.runs.items():
        for symbol, bounds in run.initial.items():
            try:
                if model is None or symbol not in states:
                    raise ValueError(f"the model has no such state; {suggest(symbol, states)}")
                model.with_values(initial={symbol: to_interval(bounds, states[symbol].unit)})
            except ValueError as error:
                yield Problem(("data", "runs", name, "initial", symbol), str(error))
        for symbol, changes in run.inputs.items():
            try:
                if symbol not in inputs:
                    raise ValueError(f"the model has no such input; {suggest(symbol, inputs)}")
                check_schedule(changes)
            except ValueError as error:
                yield Problem(("data", "runs", name, "inputs", symbol), str(error))
