"""How recorded files map onto the model's symbols."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from hil.experiment.section import Problem, Section

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


class DataSection(Section):
    time: str = "time"
    """The column that holds the time."""
    columns: dict[str, str] = Field(default_factory=dict)
    """The column of each symbol that is not named after it."""


def check_data(experiment: "Experiment") -> Iterator[Problem]:
    yield from ()
