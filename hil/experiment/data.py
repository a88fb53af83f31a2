"""How recorded files map onto the model's symbols."""

from datetime import date
from typing import Annotated

from pydantic import Field, PlainValidator

from hil import units
from hil.experiment.estimation import Bounds, to_interval
from hil.experiment.sensor_errors import NoiseSection
from hil.section import Section
from hil.tables.layout import Dialect, Layout, Texts
from observers import Interval, Model

FLOW_COLUMNS = ("D", "feed", "volume", "step")  # what `hil summary` reads of a table, even without a model


def _moment(value: object) -> str:
    if not isinstance(value, str | date):
        raise ValueError(f'{value!r} should be a date such as "2024-03-01 09:30", or a time such as "2 h"')
    return str(value)


Moment = Annotated[str, PlainValidator(_moment)]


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
