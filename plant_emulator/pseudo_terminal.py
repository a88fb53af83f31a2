"""A serial port made of a pseudo-terminal. POSIX only: on Windows, `outlet.TcpOutlet` stands in."""

import os
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from plant_emulator.outlet import Condition, Connection

assert sys.platform != "win32"
import fcntl  # noqa: E402
import termios  # noqa: E402
import tty  # noqa: E402


class Terminal:
    def __init__(self, baud: int) -> None:
        # The client's end is held open too, or the emulator's end would fail between clients.
        self._near, self.far = os.openpty()
        os.set_blocking(self._near, False)
        tty.setraw(self.far)
        if speed := getattr(termios, f"B{baud}", None):
            attributes = termios.tcgetattr(self.far)
            attributes[4:6] = speed, speed
            termios.tcsetattr(self.far, termios.TCSANOW, attributes)

    def fileno(self) -> int:
        return self._near

    def receive(self) -> bytes:
        try:
            return os.read(self._near, 4096)
        except BlockingIOError:  # the client flushed it meanwhile, which leaves no more than a glitch
            return b"\n"

    def send(self, data: bytes) -> None:
        with suppress(OSError):
            os.write(self._near, data)

    def speaks_at(self, baud: int) -> bool:
        speed = getattr(termios, f"B{baud}", None)
        return speed is None or termios.tcgetattr(self.far)[5] == speed

    def close(self) -> None:
        os.close(self._near)
        os.close(self.far)


class TerminalOutlet:
    """`port` is a link, like those in /dev/serial/by-id: what it points to changes with each replug."""

    listener: socket.socket | None = None

    def __init__(self, name: str, baud: int) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hil-emulator-")
        self._link = Path(self._folder.name, name)
        self._baud = baud
        self.port = str(self._link)
        self.connections: list[Connection] = []
        self.replug("plugged")

    def replug(self, condition: Condition) -> None:
        self._link.unlink(missing_ok=True)
        old, self.connections = self.connections, []
        if condition != "unplugged":
            terminal = Terminal(self._baud)
            if condition == "taken":
                fcntl.flock(terminal.far, fcntl.LOCK_EX)
            self._link.symlink_to(os.ttyname(terminal.far))
            self.connections.append(terminal)
        for connection in old:
            connection.close()

    def close(self) -> None:
        self.replug("unplugged")
        self._folder.cleanup()
