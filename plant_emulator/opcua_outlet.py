"""A real OPC UA server on the loopback interface, which passes each read and write on to the twins."""

import asyncio
import json
import logging
import socket
import threading
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import quote

from asyncua import Server, ua

from plant_emulator.outlet import Condition, Connection, TcpConnection
from plant_emulator.twin import Twin
from plant_emulator.twins.opc_ua import STANDARD, Key, OpcUaTwin, numbered_uri

_PATIENCE_S = 2.0

logging.getLogger("asyncua").addHandler(logging.NullHandler())


class OpcUaOutlet:
    """It asks for no login and offers no encryption. Raises OSError if the port `number` is taken."""

    listener: socket.socket | None = None

    def __init__(self, twins: Iterable[Twin], number: int = 0) -> None:
        self._nodes = {k: n for twin in twins if isinstance(twin, OpcUaTwin) for k, n in twin.nodes.items()}
        with socket.create_server(("127.0.0.1", number)) as probe:
            self.port = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self.connections: list[Connection] = []
        self._server: Server | None = None
        self._asked = 0
        self._twins: socket.socket
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="opc-ua server", daemon=True)
        self._thread.start()
        self.replug("plugged")

    def replug(self, condition: Condition) -> None:
        while self.connections:
            self.connections.pop().close()
        if self._server:
            self._wait_for(self._server.stop())
            self._server = None
            self._twins.close()
        if condition == "plugged":
            near, self._twins = socket.socketpair()
            self._twins.settimeout(_PATIENCE_S)
            self.connections.append(TcpConnection(near))
            self._wait_for(self._start())

    def close(self) -> None:
        self.replug("unplugged")
        self._wait_for(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _wait_for(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self) -> None:
        server = Server()
        await server.init()
        server.set_endpoint(self.port)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.set_application_uri(numbered_uri(1))
        await server.set_build_info(
            numbered_uri(1), "hil", "Emulated controller", "1", "1", datetime.now(UTC)
        )
        prefix = numbered_uri(1).removesuffix("1")
        indices = [int(uri.removeprefix(prefix)) for uri, _ in self._nodes if uri.startswith(prefix)]
        for index in range(2, max(indices, default=0) + 1):
            await server.register_namespace(numbered_uri(index))
        for key, (name, is_writable) in self._nodes.items():
            index = 0 if key[0] == STANDARD else await server.register_namespace(key[0])
            node_id = ua.NodeId.from_string(f"ns={index};{key[1]}")
            node = await server.nodes.objects.add_variable(
                node_id, ua.QualifiedName(name, node_id.NamespaceIndex), 0.0
            )
            await node.set_writable(is_writable)
            server.set_attribute_value_callback(node_id, partial(self._read, key))
            server.set_attribute_value_setter(node_id, partial(self._write, key))
        await server.start()
        self._server = server

    def _read(self, key: Key, *_: object) -> ua.DataValue:
        [found] = self._ask(read=[_spelt(key)]).get("values", [{"status": "BadNoCommunication"}])
        status = ua.StatusCode(getattr(ua.StatusCodes, found["status"]))
        value = ua.Variant(float(found.get("value", 0)), ua.VariantType.Double)
        return ua.DataValue(value, status, SourceTimestamp=ua.DateTime.now(UTC))

    def _write(self, key: Key, _node: object, _attribute: object, given: ua.DataValue) -> None:
        reply = self._ask(write=_spelt(key), value=given.Value.Value if given.Value else None)
        ua.StatusCode(getattr(ua.StatusCodes, reply.get("status", "BadNoCommunication"))).check()

    def _ask(self, **message: object) -> dict[str, Any]:
        """Nothing, if the twins keep silent."""
        self._asked += 1
        heard, opening = b"", b'{"n": %d,' % self._asked
        with suppress(OSError, ValueError):
            self._twins.sendall(json.dumps({"n": self._asked, **message}).encode() + b"\r")
            while data := self._twins.recv(4096):
                heard += data
                line, is_whole, _ = heard.rpartition(opening)[2].partition(b"\r")
                if opening in heard and is_whole:
                    return dict(json.loads(opening + line))
        return {}


def _spelt(key: Key) -> str:
    return f"nsu={quote(key[0])};{key[1]}"
