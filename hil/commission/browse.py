"""`hil scan opc.tcp://...`: a server's nodes, as lines for the experiment file. It only reads."""

import json
import os
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import drivers
from drivers.devices.opc_ua import OpcUa
from drivers.opcua.names import NodeName
from drivers.opcua.nodes import Nodes
from drivers.ports import parse_port
from hil.errors import InputError, import_extra

LOGIN = {"username_env": "HIL_OPCUA_USERNAME", "password_env": "HIL_OPCUA_PASSWORD"}
OBJECTS = "i=85"
MOST_NODES = 2000
_AT_ONCE = 50
_LEAST_TIMEOUT_S = 4.0


@dataclass(frozen=True)
class Variable:
    path: tuple[str, ...]
    node: str


def browse(port: str, under: str, timeout_s: float, trace: Callable[[str], None] | None) -> Iterator[str]:
    """Each scan has a session of its own, so it needs nothing from runs that use the server."""
    try:
        NodeName.parse(under)
    except ValueError as error:
        raise InputError(f"--under: {error}") from None
    import_extra("asyncua", "opcua")
    from drivers.opcua.transport import fingerprint

    keys = LOGIN if any(variable in os.environ for variable in LOGIN.values()) else {}
    try:
        is_open, seen = fingerprint(parse_port(port))
        pinned = None if is_open else seen
        with drivers.Bus(
            port,
            timeout_s=max(timeout_s, _LEAST_TIMEOUT_S),
            trace=trace,
            certificate=pinned,
            username_env=keys.get("username_env"),
            password_env=keys.get("password_env"),
        ) as bus:
            device = cast("OpcUa", drivers.create_device("opc-ua", bus, {"channels": {"": {"node": under}}}))
            model = device.identify().model
            variables, branches = _walk(device.nodes, under)
            variables = _top_itself(device.nodes, under) + variables
            lines = list(_channels(device.nodes, variables))
    except drivers.DeviceError as error:
        login = f"set the variables {' and '.join(LOGIN.values())}"
        raise InputError(str(error).replace("give its bus username_env and password_env", login)) from None
    name = re.sub(r"\W+", "-", parse_port(port).name, flags=re.ASCII).strip("-")[:30]
    name = name if name[:1].isalpha() else "controller"
    yield f"[buses.{name}]"
    yield from (f"{key} = {json.dumps(value)}" for key, value in {"port": port, **keys}.items())
    if seen:
        yield "# For encryption. Compare it with the SHA-256 fingerprint that the server itself shows."
        yield f'{"# " * is_open}certificate = "{seen}"'
    yield from ("", f"# {model}", f"[devices.{name}]", 'driver = "opc-ua"', f'bus = "{name}"', *lines)
    if not lines:
        yield "# No node with a number was found. This user may not be allowed to see them."
    if branches:
        yield f"# The scan ended after {MOST_NODES} nodes. To list one branch, add such as:"
        yield from (f"#   --under {json.dumps(each.node)}  for {'/'.join(each.path)}" for each in branches)


def _top_itself(nodes: Nodes, top: str) -> list[Variable]:
    """The node that the scan starts from, if it has a value of its own."""
    [found] = nodes.read([top])
    if found.status.startswith("BadNodeId"):
        raise InputError(f'--under: the server has no node "{top}"; leave --under out to list its nodes')
    name = NodeName.parse(top).identifier.partition("=")[2]
    return [] if found.status == "BadAttributeIdInvalid" else [Variable((name,), top)]


def _walk(nodes: Nodes, top: str) -> tuple[list[Variable], list[Variable]]:
    """Breadth first. If there are too many, also the first branches. A tree can hold a loop."""
    variables: list[Variable] = []
    branches: list[Variable] = []
    seen, waiting = {top}, deque([Variable((), top)])
    while waiting and len(seen) <= MOST_NODES:
        parent = waiting.popleft()
        for child in nodes.browse(parent.node):
            if child["node"] not in seen:
                seen.add(child["node"])
                waiting.append(found := Variable((*parent.path, child["name"]), child["node"]))
                (variables if child["is_variable"] else branches).append(found)
    return sorted(variables, key=lambda each: each.path), branches[:_AT_ONCE] if waiting else []


def _channels(nodes: Nodes, variables: list[Variable]) -> Iterator[str]:
    taken: set[str] = set()
    for at in range(0, len(variables), _AT_ONCE):
        some = variables[at : at + _AT_ONCE]
        ids = [each.node for each in some]
        for each, found, about in zip(some, nodes.read(ids), nodes.describe(ids), strict=True):
            if found.status == "Good" and found.value is None:
                continue  # text, a list or a structure
            name = stem = re.sub(r"\W+", "-", " ".join(each.path[-3:]), flags=re.ASCII).strip("-") or "node"
            while name in taken:
                name = f"{stem}-{len(taken)}" if name == stem else f"{name}-"
            taken.add(name)
            shown = found.status if found.value is None else f"{found.value:.6g}"
            node = json.dumps(each.node, ensure_ascii=False)
            shown += ", writable" if about.get("is_writable") else ""
            yield f"channels.{name} = {{ node = {node} }}  # {shown}"
