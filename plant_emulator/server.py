"""Serves the plant's wires at their ports, from one thread."""

import select
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from plant_emulator.cabling import cabling
from plant_emulator.outlet import Condition, Connection, Outlet, TcpConnection
from plant_emulator.session import Session
from plant_emulator.wire import Wire
from plant_emulator.world import World

_MOST_CLIENTS = 32


class Server:
    """Hold `lock` to touch the plant, then call `keep_up` without it.

    `before_request` is called with the lock held, for a plant that follows a real clock.
    """

    def __init__(self, world: World, wires: Mapping[str, Wire], outlets: Mapping[str, Outlet]) -> None:
        self.lock = threading.RLock()
        self.timed = False  # whether replies take as long as on a real line
        self.before_request: Callable[[], None] = lambda: None
        self._world, self._wires, self._outlets = world, wires, outlets
        self._cabling: dict[str, tuple[Condition, str]] = {name: ("plugged", name) for name in wires}
        self._clients: dict[Connection, Session] = {}
        self._bell, self._button = socket.socketpair()
        self._recabling = threading.Lock()
        self._failure: Exception | None = None
        self._thread = self._start()

    def keep_up(self) -> None:
        """Send what the twins said unasked, and plug and unplug as the faults demand."""
        if self._failure:
            raise self._failure
        with self._recabling:
            with self.lock:
                wanted = cabling(self._world, self._wires)
            if wanted != self._cabling:
                self._halt()  # a port cannot be closed under a thread that waits on it
                for name, outlet in self._outlets.items():
                    if wanted[name] != self._cabling[name]:
                        for connection in outlet.connections:
                            self._clients.pop(connection, None)
                        outlet.replug(wanted[name][0])
                self._cabling = wanted
                self._thread = self._start()
            with self.lock:
                self._pass_on_unasked()

    def attend_ports(self) -> None:
        """Notice clients that have sent nothing. One with parity could not open its port again otherwise."""
        with self.lock:
            for name, outlet in self._outlets.items():
                for connection in outlet.connections:
                    connection.speaks_at(self._wires[name].baud)

    def close(self) -> None:
        self._halt()
        for outlet in self._outlets.values():
            outlet.close()
        self._bell.close()
        self._button.close()

    def _start(self) -> threading.Thread:
        thread = threading.Thread(target=self._serve, name="emulator", daemon=True)
        thread.start()
        return thread

    def _halt(self) -> None:
        self._button.send(b"!")
        self._thread.join()
        self._bell.recv(1)

    def _serve(self) -> None:
        try:
            while self._serve_once():
                pass
        except Exception as error:  # raised again in the thread that drives the plant
            self._failure = error

    def _serve_once(self) -> bool:
        sources: dict[socket.socket | Connection, str] = {self._bell: ""}
        for name, outlet in self._outlets.items():
            sources |= {source: name for source in (*outlet.connections, outlet.listener) if source}
        due = min((due for client in self._clients.values() for due, _ in client.coming), default=None)
        ready = select.select(sources, [], [], None if due is None else max(due - time.monotonic(), 0))[0]
        if self._bell in ready:
            return False
        with self.lock:
            for source in ready:
                if isinstance(source, socket.socket):
                    self._accept(sources[source], source)
                else:
                    self._hear(sources[source], source)
            self._release()
        return True

    def _accept(self, name: str, listener: socket.socket) -> None:
        with suppress(OSError):
            connection = TcpConnection(listener.accept()[0])
            connections = self._outlets[name].connections
            if self._cabling[name][0] == "plugged" and len(connections) < _MOST_CLIENTS:
                connections.append(connection)
                self._session(name, connection)
            else:
                connection.close()

    def _hear(self, name: str, connection: Connection) -> None:
        if not (data := connection.receive()):
            self._drop(connection)
            return
        wire = self._wires[self._cabling[name][1]]
        if not (connection.speaks_at(wire.baud) or wire.any_baud):
            return
        self.before_request()
        self._pass_on_unasked()
        session, now = self._session(name, connection), time.monotonic()
        # A reply that this thread was too slow to send would come later than the fault declares.
        session.coming = [(due, piece) for due, piece in session.coming if due > now]
        session.hear(data, now + len(data) * self._byte_s(wire, connection))

    def _byte_s(self, wire: Wire, connection: Connection) -> float:
        return 11 / wire.baud if self.timed and not isinstance(connection, TcpConnection) else 0.0

    def _session(self, name: str, connection: Connection) -> Session:
        if connection not in self._clients:
            wire = self._wires[self._cabling[name][1]]
            byte_s = self._byte_s(wire, connection)
            self._clients[connection] = Session(wire, time.monotonic(), byte_s=byte_s, timed=self.timed)
        return self._clients[connection]

    def _release(self) -> None:
        now = time.monotonic()
        for connection, session in list(self._clients.items()):
            if ripe := session.take(now):
                connection.send(ripe)
            if session.is_over and isinstance(connection, TcpConnection):
                self._drop(connection)
            elif session.is_over:  # a serial port has no connection to close
                del self._clients[connection]

    def _drop(self, connection: Connection) -> None:
        for outlet in self._outlets.values():
            if connection in outlet.connections:
                outlet.connections.remove(connection)
        self._clients.pop(connection, None)
        connection.close()

    def _pass_on_unasked(self) -> None:
        for name, outlet in self._outlets.items():
            if said := self._wires[self._cabling[name][1]].unasked():
                for connection in outlet.connections:
                    connection.send(said)
