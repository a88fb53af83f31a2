"""The ways by which a controller tells the world outside how its run stands."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from hil.errors import InputError
from hil.record.entries import Event
from hil.record.status import Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

Report = Callable[[str], None]


class Outlet(Protocol):
    """Sends from threads of its own, so that no call waits for the network or raises because of it.

    It starts nothing until it is given something, so a run that is refused stays unheard of.
    """

    def event(self, event: Event) -> None:
        """Take an event as it is logged."""

    def status(self, status: Status) -> None:
        """Take the status each time that it is written."""

    def close(self) -> None:
        """Send what is left, giving up after a few seconds."""


def secret(experiment: "Experiment", key: str, variable: str) -> str:
    """The value of the environment variable that a key of the experiment file names."""
    if value := os.environ.get(variable, "").strip():
        return value
    raise InputError(
        f"{experiment.path}: {key}: the environment variable {variable} is not set;"
        " set it in the shell or service that starts hil"
    )
