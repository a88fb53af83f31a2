"""The ways by which a controller tells the world outside how its run stands."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from hil.errors import HilError, InputError
from hil.record.entries import Event
from hil.record.status import Manifest, Status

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


def open_outlets(experiment: "Experiment", manifest: Manifest, report: Report) -> list[Outlet]:
    """The outlets that the experiment asks for. Any thread may call `report`, and never with a secret.

    One that cannot be set up is an error. An emulated run only reports it, so that any file can be tried.
    """
    notify, mqtt = experiment.file.notify, experiment.file.mqtt
    openers: list[Callable[[Experiment, Manifest, Report], Outlet]] = []
    if notify and notify.urls_env:
        from hil.monitor.notify import Notifier

        openers.append(Notifier)
    if notify and notify.heartbeat_env:
        from hil.monitor.heartbeat import Heartbeat

        openers.append(lambda experiment, _, report: Heartbeat(experiment, report))
    if mqtt:
        from hil.monitor.publisher import Publisher

        openers.append(Publisher)
    outlets, errors = [], []
    for opener in openers:
        try:
            outlets.append(opener(experiment, manifest, report))
        except HilError as error:
            errors.append(error)
    if errors and not manifest["options"]["emulate"]:
        raise type(errors[0])("\n".join(map(str, errors)))
    for failure in errors:
        report(f"a real run would not start: {failure}")
    return outlets
