"""Reactors on other PCs, as an MQTT broker tells of them. Nothing is ever published from here."""

import time
from typing import TYPE_CHECKING, Any

from hil.alerts.broker import Connection
from hil.control.lifecycle import has_ended
from hil.errors import HilError
from hil.monitor import payloads
from hil.monitor.reactors import Reactor, View
from hil.record.directory import SILENT_AFTER_S, RunDirectory
from hil.record.status import Status

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

_MOST_REACTORS = 500
_PATIENCE_S = 10.0


class RemoteReactor:
    run: RunDirectory | None = None

    def __init__(self, place: str, connection: Connection) -> None:
        self.place, self._connection = place, connection
        self.heard: dict[str, Any] = {}

    def look(self) -> View:
        status: Status = self.heard["status"].copy()
        view = View(self.heard["run"], status)
        if has_ended(status["state"]):
            status["alive"] = False
        elif self._connection.trouble:
            return view.out_of_contact("this PC has lost the broker")
        elif not self.heard["online"]:
            return view.out_of_contact("it has died, or lost the broker")
        elif time.time() - status["updated_utc"] > SILENT_AFTER_S:
            return view.out_of_contact("no news")
        return view


class Subscription:
    """`reactors` grows as they are heard of."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.reactors: list[Reactor] = []
        self._known: dict[str, RemoteReactor] = {}
        connection.on_change, connection.client.on_message = self._subscribe, self._hear
        connection.start()
        if trouble := connection.settle(_PATIENCE_S):
            connection.close()
            raise HilError(f"MQTT broker {connection.place}: {trouble}")

    def close(self) -> None:
        self.connection.close()

    def _subscribe(self) -> None:
        if not self.connection.trouble:
            prefix = self.connection.broker.prefix
            self.connection.client.subscribe([(f"{prefix}/+/{topic}", 1) for topic in payloads.SHAPES])

    def _hear(self, client: Any, userdata: None, message: "MQTTMessage") -> None:
        place, topic = message.topic.split("/")[-2:]
        if (value := payloads.parse(topic, message.payload)) is None:
            return
        if place not in self._known and len(self._known) >= _MOST_REACTORS:
            return
        if topic == "status" and not message.retain:
            value["updated_utc"] = time.time()  # by this PC's clock, with which its age is measured
        reactor = self._known.setdefault(place, RemoteReactor(place, self.connection))
        reactor.heard[topic] = value
        if len(reactor.heard) == len(payloads.SHAPES) and reactor not in self.reactors:
            self.reactors.append(reactor)
