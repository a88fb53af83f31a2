"""One session with an OPC UA server. It is never resumed: a new one looks everything up again."""

import asyncio
import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, Node, ua
from asyncua.crypto.uacrypto import CertProperties

from drivers.errors import NotSentError
from drivers.opcua import trust
from drivers.opcua.names import NodeName
from drivers.ports import Port

_SESSION_MS = 60_000  # so that killed clients do not fill a small controller's slots for an hour
_PROBE_S = 10.0
_WHOLE = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_LOGIN = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_DISTRUST = ("BadSecurityChecksFailed", "BadCertificate")
_IDS = ua.ObjectIds

Message = dict[str, Any]


class Session:
    def __init__(self, port: Port) -> None:
        self._port, self._access = port, port.access
        self._client = Client(port.url, timeout=port.access.timeout_s + 1, watchdog_intervall=_PROBE_S)
        self._client.name = self._client.description = "hil"
        self._client.session_timeout = _SESSION_MS
        self._namespaces: list[str] = []
        self._types: dict[ua.NodeId, ua.VariantType] = {}
        self._in_order = asyncio.Lock()

    async def offer(self) -> tuple[bool, trust.Encryption | None]:
        """Whether the server takes clients without encryption, and what it offers with it."""
        try:
            endpoints = await self._client.connect_and_get_server_endpoints()
        except Exception as error:  # asyncua raises whatever it meets
            cure = "check the address and the cable, and that its OPC UA server is on and licensed"
            raise NotSentError(f"cannot connect to {self._port.url} ({_named(error)}); {cure}") from None
        is_open = any(each.SecurityMode == ua.MessageSecurityMode.None_ for each in endpoints)
        return is_open, trust.offered(endpoints)

    async def open(self) -> None:
        """Raises NotSentError."""
        client, own = self._client, None
        if login := self._access.login():
            client.set_user(login[0])
            client.set_password(login[1])
        encryption = self._choose(*await self.offer())
        try:
            if encryption:
                own = trust.own_credentials()
                client.application_uri = own.uri
                theirs = CertProperties(encryption.certificate, "der")
                await client.set_security(encryption.policy, own.certificate, own.key, None, theirs)
            await client.connect()
            self._namespaces = await client.get_namespace_array()
        except NotSentError:
            raise
        except Exception as error:
            await self.close(politely=False)
            raise NotSentError(self._explain(error, own)) from None

    def _choose(self, is_open: bool, encryption: trust.Encryption | None) -> trust.Encryption | None:
        url, pinned = self._port.url, self._access.certificate
        if not pinned and is_open:
            return None
        if encryption is None:
            cure = "turn on Basic256Sha256 with SignAndEncrypt there"
            raise NotSentError(f"{url} offers no encryption that hil can use; {cure}")
        if encryption.fingerprint == pinned:
            return encryption
        cause = "shows another certificate than the one in the file" if pinned else "demands encryption"
        raise NotSentError(
            f"{url} {cause}; if the server's own display shows this SHA-256 fingerprint, "
            f'give its bus certificate = "{encryption.fingerprint}"'
        )

    def _explain(self, error: Exception, own: trust.Credentials | None) -> str:
        url, name = self._port.url, _named(error)
        if name.startswith(_LOGIN):
            user, password = self._access.username_env, self._access.password_env
            cure = f"check the values of {user} and {password}"
            if not password:
                cure = "give its bus password_env" if user else "give its bus username_env and password_env"
            return f"{url} refuses the login ({name}); {cure}"
        # Some servers say why, some hang up, and from some asyncua makes a bare AssertionError.
        if own and (name.startswith(_DISTRUST) or isinstance(error, AssertionError | ConnectionError)):
            said = f" ({name})" if name.startswith(_DISTRUST) else ""
            return (
                f"{url} does not trust this PC yet{said}, which is usual at first contact; on the server, "
                f"move hil's certificate from the rejected to the trusted ones, or copy {own.certificate} "
                "there, and try again"
            )
        return f"{url} did not open a session ({name}); check the server's log and its limit on clients"

    async def close(self, *, politely: bool) -> None:
        if not politely:
            self._client.disconnect_socket()
        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), 1.0)
        self._client.disconnect_socket()

    async def answer(self, request: Message) -> Message:
        """Raises only if the session is lost."""
        if "read" in request:
            return {"values": await self._read(request["read"])}
        if "write" in request:
            async with self._in_order:
                return {"status": await self._write(request["write"], request["value"])}
        if "describe" in request:
            return {"nodes": await asyncio.gather(*map(self._describe, request["describe"]))}
        if "browse" in request:
            return {"children": await self._browse(request["browse"])}
        return await self._hello()

    async def _hello(self) -> Message:
        asked = (
            _IDS.Server_ServerStatus_BuildInfo_ProductName,
            _IDS.Server_ServerStatus_BuildInfo_SoftwareVersion,
            _IDS.Server_ServerArray,
            _IDS.Server_ServerStatus_StartTime,
        )
        found = await self._client.read_attributes([self._client.get_node(each) for each in asked])
        product, version, servers, started = (_content(each) for each in found)
        texts = {"product": product, "version": version, "uri": servers and servers[0], "started": started}
        return {key: str(text or "") for key, text in texts.items()} | {"namespaces": self._namespaces}

    async def _node(self, text: str) -> Node | None:
        name = NodeName.parse(text)
        if isinstance(name.namespace, str):
            if name.namespace not in self._namespaces:  # a server may add one while it starts
                self._namespaces = await self._client.get_namespace_array()
            if name.namespace not in self._namespaces:
                return None
            name = NodeName(self._namespaces.index(name.namespace), name.identifier)
        return self._client.get_node(str(name))

    async def _read(self, names: list[str]) -> list[Message]:
        nodes = [await self._node(name) for name in names]
        known = [node for node in nodes if node]
        # Not read_values, which drops each status and gives the number of a failed sensor.
        found = iter(await self._client.read_attributes(known) if known else ())
        return [_value(next(found)) if node else {"status": "BadNodeIdUnknown"} for node in nodes]

    async def _type_of(self, node: Node) -> ua.VariantType:
        if node.nodeid not in self._types:
            kind = await node.read_data_type_as_variant_type()
            if kind == ua.VariantType.Variant:  # declared only as some number, so its value has to tell
                held = (await node.read_data_value(raise_on_bad_status=False)).Value
                kind = held.VariantType if held else kind
            self._types[node.nodeid] = kind
        return self._types[node.nodeid]

    async def _write(self, name: str, value: float) -> str:
        if (node := await self._node(name)) is None:
            return "BadNodeIdUnknown"
        try:
            kind = await self._type_of(node)
            if (typed := _as(kind.name, value)) is None:
                return "BadOutOfRange" if kind.name in _WHOLE else "BadTypeMismatch"
            # With no time stamp, which many servers refuse.
            await node.write_attribute(ua.AttributeIds.Value, ua.DataValue(ua.Variant(typed, kind)))
        except ua.UaStatusCodeError as error:
            return _unless_lost(error)
        return "Good"

    async def _describe(self, name: str) -> Message:
        if (node := await self._node(name)) is None:
            return {"status": "BadNodeIdUnknown"}
        try:
            kind, access = await self._type_of(node), await node.get_user_access_level()
        except ua.UaStatusCodeError as error:
            return {"status": _unless_lost(error)}
        is_writable = ua.AccessLevel.CurrentWrite in access
        return {"status": "Good", "is_whole": kind.name in (*_WHOLE, "Boolean"), "is_writable": is_writable}

    async def _browse(self, name: str) -> list[Message]:
        children: list[ua.ReferenceDescription] = []
        with suppress(ua.UaStatusCodeError):
            node = await self._node(name)
            children = await node.get_children_descriptions() if node else []
        return [
            {
                "node": str(NodeName.parse(ua.NodeId.to_string(child.NodeId)).by_uri(self._namespaces)),
                "name": child.BrowseName.Name,
                "is_variable": child.NodeClass == ua.NodeClass.Variable,
            }
            for child in children
            if child.NodeId.NamespaceIndex and child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)
        ]


def _named(error: BaseException) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(ua.UInt32(error.code)).name)
    return "no reply" if isinstance(error, TimeoutError) else str(error) or type(error).__name__


def _unless_lost(error: ua.UaStatusCodeError) -> str:
    if (name := _named(error)).startswith(
        ("BadSession", "BadSecureChannel", "BadShutdown", "BadServerHalted")
    ):
        raise error
    return name


def _content(found: ua.DataValue) -> Any:
    return found.Value.Value if found.Value else None


def _value(found: ua.DataValue) -> Message:
    status, content = found.StatusCode or ua.StatusCode(), _content(found)
    if not status.is_good():
        return {"status": status.name if not status.name.startswith("Good") else "Uncertain"}
    value = float(content) if isinstance(content, int | float) and math.isfinite(content) else None
    stamp = found.SourceTimestamp
    age_s = None if stamp is None else round((datetime.now(UTC) - stamp).total_seconds(), 1)
    return {"status": "Good", "value": value, "age_s": age_s}


def _as(kind: str, value: float) -> float | None:
    """None if a node of this type cannot hold it."""
    if kind in ("Float", "Double"):
        return float(value) if kind == "Double" or abs(value) < 3e38 else None
    if kind == "Boolean":
        return bool(value) if value in (0, 1) else None
    if kind not in _WHOLE:
        return None
    bits, is_signed = 8 if "Byte" in kind else int(kind[-2:]), kind[0] in "SI"
    least = -(2 ** (bits - 1)) if is_signed else 0
    return round(value) if least <= round(value) < least + 2**bits else None
