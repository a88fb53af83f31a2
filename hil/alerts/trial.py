"""`hil notify`: tries each way out once, and says how it went."""

import socket
from collections.abc import Iterator
from contextlib import closing

from hil.alerts.heartbeat import beat, heartbeat_url
from hil.alerts.notify import services
from hil.alerts.publisher import connection_for, reactor_name
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.text import printable

_PATIENCE_S = 10.0


def try_outlets(experiment: Experiment) -> Iterator[tuple[str, bool]]:
    """A line about each, and whether it works. Nothing is sent unless all of them can be set up."""
    notify, mqtt = experiment.file.notify, experiment.file.mqtt
    if not (notify or mqtt):
        raise InputError(f'{experiment.path}: sends nothing; add [notify] with urls_env = "HIL_NOTIFY"')
    receivers = services(experiment) if notify and notify.urls_env else []
    url = heartbeat_url(experiment) if notify and notify.heartbeat_env else None
    connection = connection_for(experiment) if mqtt else None
    title = printable(f"{experiment.name}: test message")
    for service in receivers:
        sent = service.send(title, f"Alarms from {socket.gethostname()} will arrive like this.", "info")
        yield f"{service.name}: {'sent' if sent else 'FAILED; `apprise -vv -b test URL` shows why'}", sent
    if url:
        trouble = beat(url)
        yield f"heartbeat: {f'FAILED ({trouble})' if trouble else 'sent'}", not trouble
    if connection:
        with closing(connection):
            connection.start()
            trouble = connection.settle(_PATIENCE_S)
        topics = f"{connection.broker.prefix}/{reactor_name(experiment, emulated=False)}/#"
        outcome = f"FAILED ({trouble})" if trouble else f"connected; a run publishes {topics}"
        yield f"MQTT broker {connection.place}: {outcome}", not trouble
