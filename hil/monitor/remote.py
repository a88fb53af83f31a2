"""Reactors on other PCs, as an MQTT broker tells of them. Nothing is ever published from here."""

import json
import time
import types
import typing
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from hil.alerts.broker import Connection
from hil.control.lifecycle import has_ended
from hil.errors import HilError
from hil.monitor.reactors import Reactor, View
from hil.record.directory import FORMAT, SILENT_AFTER_S, RunDirectory
from hil.record.status import Manifest, Status

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

_SHAPES = {"run": Manifest, "status": Status, "online": bool}
_LARGEST_BYTES = 1_000_000
_MOST_REACTORS = 500
_PATIENCE_S = 10.0
_fields = cache(typing.get_type_hints)


def conforms(value: Any, shape: Any) -> bool:
    """Whether parsed JSON has a type's shape. pydantic takes these TypedDicts only from Python 3.12 on."""
    origin, inner = get_origin(shape), get_args(shape)
    if typing.is_typeddict(shape):
        fields = _fields(shape).items()
        return isinstance(value, dict) and all(
            conforms(value[key], s) if key in value else key in shape.__optional_keys__ for key, s in fields
        )
    if origin is Literal:
        return value in inner
    if origin is types.UnionType:
        return any(conforms(value, option) for option in inner)
    if origin is dict:
        return isinstance(value, dict) and all(conforms(item, inner[1]) for item in value.values())
    if origin is list:
        return isinstance(value, list) and all(conforms(item, inner[0]) for item in value)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(inner) and all(map(conforms, value, inner))
    if shape in (int, float):
        return isinstance(value, shape | int) and abs(value) < 1e300
    return shape is Any or isinstance(value, shape)


def _parse(topic: str, payload: bytes | bytearray) -> Any:
    """None for anything that this version of hil would not have sent."""
    try:
        value: Any = json.loads(payload) if len(payload) <= _LARGEST_BYTES else None
    except (ValueError, RecursionError):
        return None
    if not conforms(value, _SHAPES[topic]) or (topic != "online" and value["format"] > FORMAT):
        return None
    if topic == "run" and not (value["seconds_per_unit"] > 0 and all(t >= 0 for t, _ in value["plan"])):
        return None
    if topic == "status" and not (0 <= value["updated_utc"] < 1e10 and value["profile"]["elapsed_s"] >= 0):
        return None
    return value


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
            self.connection.client.subscribe([(f"{prefix}/+/{topic}", 1) for topic in _SHAPES])

    def _hear(self, client: Any, userdata: None, message: "MQTTMessage") -> None:
        place, topic = message.topic.split("/")[-2:]
        if (value := _parse(topic, message.payload)) is None:
            return
        if place not in self._known and len(self._known) >= _MOST_REACTORS:
            return
        if topic == "status" and not message.retain:
            value["updated_utc"] = time.time()  # by this PC's clock, with which its age is measured
        reactor = self._known.setdefault(place, RemoteReactor(place, self.connection))
        reactor.heard[topic] = value
        if len(reactor.heard) == len(_SHAPES) and reactor not in self.reactors:
            self.reactors.append(reactor)
