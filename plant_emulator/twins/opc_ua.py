"""A controller that has whatever OPC UA nodes the experiment file gives it. What was written stays.

It is asked in lines of JSON, by the driver on an emulated PC or by the real server of `opcua_outlet`.
"""

import json
import math
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from plant_emulator.twin import Mount, Twin

Key = tuple[str, str]
"""A namespace's URI, and an identifier."""

STANDARD = "http://opcfoundation.org/UA/"
_ML_MIN_PER = {"mL/min": 1.0, "mL/h": 1 / 60, "L/h": 1000 / 60}


def numbered_uri(index: int) -> str:
    """Of a namespace that the file knows only by its index."""
    return f"urn:hil:emulator:{index}" if index else STANDARD


def key_of(node: str) -> Key:
    found = re.match(r"ns=([0-9]{1,5});|nsu=([^;]*);|", node)
    assert found
    return unquote(found[2]) if found[2] else numbered_uri(int(found[1] or 0)), node[found.end() :]


class OpcUaTwin(Twin):
    loses_corrupt_frames = True

    def __init__(self, mount: Mount) -> None:
        settings = mount.settings
        self.pumps = tuple(settings["pumps"])
        self.resting = dict.fromkeys(settings["channels"], 20.0)
        self._channels = {key_of(each["node"]): name for name, each in settings["channels"].items()}
        outputs = [*settings["pumps"].values(), *settings["levels"].values()]
        self._at_rest = {each["node"]: 0.0 for each in (*outputs, *settings["setup"])}
        self._at_rest |= {each["run"]["node"]: each["run"]["off"] for each in outputs if each["run"]}
        self._written = {key_of(node): node for node in self._at_rest}
        super().__init__(mount)

    @property
    def nodes(self) -> dict[Key, tuple[str, bool]]:
        """Each one's name, and whether it can be written."""
        written = {key: (re.split(r"[=./]", key[1])[-1], True) for key in self._written}
        return {key: (name, False) for key, name in self._channels.items()} | written

    def power_up(self) -> None:
        self.memory |= {"values": dict(self._at_rest), "started_s": self.world.now_s}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self.memory["values"] = self._at_rest | self.memory["values"]

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        *requests, rest = heard.split(b"\r")
        return requests, rest

    def addressed(self, request: bytes) -> bool:
        """Several devices may share a server. The one that has the nodes answers."""
        message = _message(request)
        names = message.get("read") or message.get("describe") or [message.get("write")]
        return "hello" in message or all(isinstance(n, str) and key_of(n) in self.nodes for n in names)

    def thinks_s(self, request: bytes) -> float:
        return 0.02

    def answer(self, request: bytes) -> bytes:
        message = _message(request)
        return json.dumps({"n": message.get("n"), **self._obey(message)}).encode() + b"\r"

    def halted(self, pump: str, cause: str) -> None:
        layout = self.settings["pumps"][pump]
        node = (layout["run"] or layout)["node"]
        self.memory["values"][node] = self._at_rest[node]

    def levels(self) -> Mapping[str, float]:
        return {name: self._output(each) for name, each in self.settings["levels"].items()}

    def _obey(self, message: Mapping[str, Any]) -> dict[str, Any]:
        if "read" in message:
            return {"values": [self._read(key_of(node)) for node in message["read"]]}
        if "describe" in message:
            writable = [key_of(node) in self._written for node in message["describe"]]
            return {
                "nodes": [{"status": "Good", "is_whole": False, "is_writable": is_so} for is_so in writable]
            }
        if "write" in message:
            return {"status": self._write(key_of(message["write"]), message.get("value"))}
        about = {"product": "Emulated controller", "version": "1", "uri": numbered_uri(1)}
        namespaces = [numbered_uri(index) for index in range(8)]
        return about | {"started": str(self.memory["started_s"]), "namespaces": namespaces}

    def _read(self, key: Key) -> dict[str, Any]:
        if key in self._written:
            return {"status": "Good", "value": self.memory["values"][self._written[key]]}
        name = self._channels[key]
        value = self.sense(name) / self.settings["channels"][name]["scale"]
        return {"status": "Good", "value": value} if math.isfinite(value) else {"status": "BadSensorFailure"}

    def _write(self, key: Key, value: object) -> str:
        if key not in self._written:
            return "BadNotWritable"
        if not isinstance(value, int | float):
            return "BadTypeMismatch"
        self.memory["values"][self._written[key]] = value
        for name, pump in self.settings["pumps"].items():
            self.motors[name].run(self._output(pump) * _ML_MIN_PER[pump["unit"]])
        return "Good"

    def _output(self, layout: Mapping[str, Any]) -> float:
        values, run = self.memory["values"], layout["run"]
        return (
            float(values[layout["node"]] * layout["scale"])
            if not run or values[run["node"]] == run["on"]
            else 0.0
        )


def _message(request: bytes) -> dict[str, Any]:
    try:
        message = json.loads(request)
    except ValueError:
        return {}
    return message if isinstance(message, dict) else {}
