"""The outlets that an experiment asks for."""

from collections.abc import Callable

from hil.alerts.outlet import Outlet, Report
from hil.errors import HilError
from hil.experiment.schema import Experiment
from hil.record.status import Manifest


def open_outlets(experiment: Experiment, manifest: Manifest, report: Report) -> list[Outlet]:
    """The outlets that the experiment asks for. Any thread may call `report`, and never with a secret.

    One that cannot be set up is an error. An emulated run only reports it, so that any file can be tried.
    """
    notify, mqtt = experiment.file.notify, experiment.file.mqtt
    openers: list[Callable[[Experiment, Manifest, Report], Outlet]] = []
    if notify and notify.urls_env:
        from hil.alerts.notify import Notifier

        openers.append(Notifier)
    if notify and notify.heartbeat_env:
        from hil.alerts.heartbeat import Heartbeat

        openers.append(lambda experiment, _, report: Heartbeat(experiment, report))
    if mqtt:
        from hil.alerts.publisher import Publisher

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
