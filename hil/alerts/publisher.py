"""Publishes how a run stands over MQTT. It subscribes to nothing, so the network cannot move a pump."""

import hashlib
import json
import re
import socket
import time
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from hil.alerts.broker import Connection
from hil.alerts.outlet import Report, secret
from hil.experiment.outreach import Broker
from hil.record.entries import Event
from hil.record.status import Manifest, Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

EVERY_S = 2.0
ONLINE_EVERY_S = 30.0
_CLOSING_S = 3.0
_LONGEST_PLAN = 2000
_STATE_KEYS = (
    "name",
    "emulated",
    "state",
    "cause",
    "finished",
    "time_s",
    "time_unit",
    "profile",
    "requested_dilution",
    "delivered_dilution",
    "volume_ml",
)


def connection_for(experiment: "Experiment", client_id: str = "") -> Connection:
    section = experiment.file.mqtt
    assert section
    username = section.username_env and secret(experiment, "mqtt.username_env", section.username_env)
    password = section.password_env and secret(experiment, "mqtt.password_env", section.password_env)
    return Connection(Broker.parse(section.url), username, password, section.ca_file, client_id)


def reactor_name(experiment: "Experiment", *, emulated: bool) -> str:
    """An emulated run has topics of its own, and so never speaks for the real reactor."""
    section = experiment.file.mqtt
    assert section
    usual = re.sub(r"\W+", "-", f"{socket.gethostname().split('.')[0]} {experiment.name}".lower())
    return (section.reactor or usual[:80].strip("-")) + "-emulated" * emulated


def _client_id(reactor: str, manifest: Manifest) -> str:
    """The same throughout a run, so that a broker ends its old connection before it takes a new one.

    Otherwise the old one's will comes later, and overwrites `online`. Any broker takes 23 characters.
    """
    run = f"{socket.gethostname()} {reactor} {manifest['started_utc']}"
    return "hil" + hashlib.sha256(run.encode()).hexdigest()[:20]


def _public(manifest: Manifest) -> dict[str, Any]:
    """Without the wiring and the paths, which mean nothing on another PC."""
    return {
        **manifest,
        "options": manifest["options"] | {"playback": None, "ports": {}},
        "plan": manifest["plan"] if len(manifest["plan"]) <= _LONGEST_PLAN else [],
        "wiring": {},
    }


class Publisher:
    def __init__(self, experiment: "Experiment", manifest: Manifest, report: Report) -> None:
        reactor = reactor_name(experiment, emulated=manifest["options"]["emulate"])
        self._connection, self._report = connection_for(experiment, _client_id(reactor, manifest)), report
        self._topic = f"{self._connection.broker.prefix}/{reactor}/"
        self._run = json.dumps(_public(manifest))
        self._latest: Status | None = None
        self._sent: dict[str, str] = {}
        self._due, self._online_due, self._failing = 0.0, 0.0, False
        self._connection.on_change = self._connection_changed
        self._connection.client.will_set(self._topic + "online", "false", qos=1, retain=True)

    def event(self, event: Event) -> None:
        if not self._connection.trouble:
            self._connection.client.publish(self._topic + "event", json.dumps(asdict(event)), qos=1)

    def status(self, status: Status) -> None:
        if self._latest is None:
            self._connection.start()
        changed = self._latest is not None and self._latest["state"] != status["state"]
        self._latest = status
        if not self._connection.trouble and (changed or time.monotonic() >= self._due):
            self._due = time.monotonic() + EVERY_S
            self._publish(status)

    def close(self) -> None:
        if self._latest and not self._connection.settle(_CLOSING_S):
            self._publish(self._latest)
            farewell = self._connection.client.publish(self._topic + "online", "false", qos=1, retain=True)
            with suppress(RuntimeError, ValueError):  # it was not sent, so the will speaks instead
                farewell.wait_for_publish(_CLOSING_S)
        self._connection.close()

    def _publish(self, status: Status) -> None:
        whole: dict[str, Any] = dict(status)
        contents = {
            "status": whole,
            "state": {key: whole[key] for key in _STATE_KEYS},
            "alarms": status["alarms"],
            **{f"readings/{name}": reading for name, reading in status["sensors"].items()},
            **{f"estimates/{name}": estimate for name, estimate in status["estimates"].items()},
        }
        payloads = {"run": self._run, "online": "true"} | {key: json.dumps(v) for key, v in contents.items()}
        sent = self._sent  # the client's thread may put an empty one in its place meanwhile
        if time.monotonic() >= self._online_due:  # the will of an earlier run may have overwritten it
            self._online_due = time.monotonic() + ONLINE_EVERY_S
            sent.pop("online", None)
        for topic, payload in payloads.items():
            if sent.get(topic) != payload:
                queued = self._connection.client.publish(self._topic + topic, payload, qos=1, retain=True)
                sent[topic] = "" if queued.rc else payload

    def _connection_changed(self) -> None:
        trouble, place = self._connection.trouble, self._connection.place
        self._sent, self._due = {}, 0.0  # a broker that restarts may have forgotten everything
        if bool(trouble) != self._failing:
            self._failing = bool(trouble)
            self._report(
                f"MQTT broker {place}: {f'{trouble}; trying again' if trouble else 'connected again'}"
            )
