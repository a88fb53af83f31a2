"""What the server needs of a port, and the kind that every system has: TCP on the loopback interface."""

import socket
from contextlib import suppress
from typing import Literal, Protocol

Condition = Literal["plugged", "unplugged", "taken"]


class Connection(Protocol):
    def fileno(self) -> int: ...

    def receive(self) -> bytes:
        """Empty once the client has gone."""

    def send(self, data: bytes) -> None:
        """Never blocks: like a real line, it loses what nobody listens to."""

    def speaks_at(self, baud: int) -> bool: ...

    def close(self) -> None: ...


class Outlet(Protocol):
    """A port that clients open. `listener` is where new connections arrive, if they do."""

    port: str
    connections: list[Connection]
    listener: socket.socket | None

    def replug(self, condition: Condition) -> None:
        """Cut off every client, and be in this condition from now on."""

    def close(self) -> None: ...


class TcpConnection:
    def __init__(self, client: socket.socket) -> None:
        self._client = client
        client.setblocking(False)
        with suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def fileno(self) -> int:
        return self._client.fileno()

    def receive(self) -> bytes:
        try:
            return self._client.recv(4096)
        except OSError:
            return b""

    def send(self, data: bytes) -> None:
        with suppress(OSError):
            self._client.send(data)

    def speaks_at(self, baud: int) -> bool:
        return True

    def close(self) -> None:
        self._client.close()


class TcpOutlet:
    """Listens at port `number` of the loopback interface, or at any free one for 0."""

    def __init__(self, scheme: str, number: int = 0) -> None:
        self._listener = socket.create_server(("127.0.0.1", number))
        self._listener.setblocking(False)
        self.listener: socket.socket | None = self._listener
        self.port = f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        self.connections: list[Connection] = []

    def replug(self, condition: Condition) -> None:
        # The listener stays, to keep its number; the server turns clients away while it is not plugged.
        while self.connections:
            self.connections.pop().close()

    def close(self) -> None:
        self.replug("unplugged")
        self._listener.close()
