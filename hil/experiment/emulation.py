"""The hidden truth of an emulated run. Real hardware ignores it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from hil.errors import suggest
from hil.experiment.section import Problem, Section

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


class EmulatorSection(Section):
    parameters: dict[str, float] = Field(default_factory=dict)
    """The true parameters. Any left out is the middle of its interval."""
    initial: dict[str, float] = Field(default_factory=dict)
    """The true state at the start, likewise."""


def check_emulator(experiment: "Experiment") -> Iterator[Problem]:
    if (model := experiment.model) is None:
        return
    for key, known in (("parameters", model.parameters), ("initial", model.states)):
        for symbol in getattr(experiment.file.emulator, key).keys() - known.keys():
            yield Problem(
                ("emulator", key, symbol), f"the model has no such symbol; {suggest(symbol, known)}"
            )
