"""The ways by which a controller tells the world outside how its run stands."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from hil.record.entries import Event
from hil.record.status import Manifest, Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


class Outlet(Protocol):
    """Sends from a thread of its own, so that no call waits for the network or raises because of it."""

    def event(self, event: Event) -> None:
        """Take an event as it is logged."""

    def status(self, status: Status) -> None:
        """Take the status each time that it is written."""

    def close(self) -> None:
        """Send what is left, giving up after a few seconds."""


def open_outlets(experiment: "Experiment", manifest: Manifest, report: Callable[[str], None]) -> list[Outlet]:
    """The outlets that the experiment asks for. Any thread may call `report` about a failed delivery."""
    return []
