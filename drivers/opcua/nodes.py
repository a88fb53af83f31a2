"""A device's requests to an OPC UA server. All of them are safe to repeat."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers.bus import Request
from drivers.errors import NoReplyError, RefusalError
from drivers.link import Link
from drivers.opcua.names import NodeName

_CURES = {
    "Good": "it holds no number",
    "BadNodeIdUnknown": "the server has no such node; `hil scan` lists them",
    "BadAttributeIdInvalid": "it is a folder or an object, and has no value",
    "BadNotWritable": "the server does not let this user write it",
    "BadUserAccessDenied": "the server does not allow it for this user, or in its present mode",
    "BadOutOfRange": "the value is outside what it takes",
    "BadTypeMismatch": "it does not take a number",
}
# After these the write may have reached the equipment all the same.
_DOUBTS = ("BadTimeout", "BadRequestTimeout", "BadCommunicationError", "BadNoCommunication")


@dataclass(frozen=True)
class Found:
    """A node with any status but Good has no value."""

    status: str
    value: float | None = None
    age_s: float | None = None


def explain(node: str, status: str) -> str:
    cure = _CURES.get(status)
    return f"{node}: {cure}" if status == "Good" else f"{node} is {status}{f': {cure}' if cure else ''}"


def parse_reply(number: int, heard: bytes) -> dict[str, Any] | None:
    start = heard.find(b'{"n": %d,' % number)
    line, is_whole, _ = heard[start:].partition(b"\r")
    if start >= 0 and is_whole:
        with suppress(ValueError):
            reply: dict[str, Any] = json.loads(line)
            return reply
    return None


class Nodes:
    """A namespace's index means what it meant when the server was first met, wherever that is now."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._first_namespaces: list[str] = []

    def lasting(self, node: str) -> str:
        return str(NodeName.parse(node).by_uri(self._first_namespaces))

    def hello(self) -> dict[str, Any]:
        reply = self._ask(hello=True)
        self._first_namespaces += reply["namespaces"][len(self._first_namespaces) :]
        return reply

    def read(self, nodes: Iterable[str]) -> list[Found]:
        names = [self.lasting(node) for node in nodes]
        return [Found(**each) for each in self._ask(read=names)["values"]] if names else []

    def describe(self, nodes: Iterable[str]) -> list[dict[str, Any]]:
        """Each one's `status`, and with a good one `is_writable` and `is_whole`."""
        names = [self.lasting(node) for node in nodes]
        return list(self._ask(describe=names)["nodes"]) if names else []

    def browse(self, node: str) -> list[dict[str, Any]]:
        """Each child's `node`, `name` and `is_variable`. The standard's own nodes are left out."""
        return list(self._ask(browse=node)["children"])

    def write(self, node: str, value: float) -> None:
        status = self._ask(write=self.lasting(node), value=value)["status"]
        if status != "Good":
            kind = NoReplyError if status in _DOUBTS else RefusalError
            raise kind(f"writing {value:g} failed: {explain(node, status)}")

    def _ask(self, **message: object) -> dict[str, Any]:
        def attempt() -> dict[str, Any]:
            number = self._link.next_number()
            data = json.dumps({"n": number, **message}).encode() + b"\r"
            return self._link.once(Request(data, partial(parse_reply, number), numbered=True))

        return self._link.persist(attempt)
