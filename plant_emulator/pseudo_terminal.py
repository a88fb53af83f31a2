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
    def __init__(self) -> None:
        # The client's end is held open too, or the emulator's end would fail between clients.
        self._near, self.far = os.openpty()
        os.set_blocking(self._near, False)
        tty.setraw(self.far)
        self._speed: int | None = None
        self._take_speed()

    def _take_speed(self) -> int | None:
        """The speed that a client has set since the last call, if any.

        Linux refuses settings that change nothing but the parity, so a client with parity could not
        open the port twice. Putting the speed back to one that nobody uses leaves it something to change.
        """
        attributes = termios.tcgetattr(self.far)
        speed: int = attributes[5]
        if speed == termios.B50:
            return None
        attributes[4:6] = termios.B50, termios.B50
        termios.tcsetattr(self.far, termios.TCSANOW, attributes)
        return speed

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
        self._speed = self._take_speed() or self._speed
        return self._speed in (None, getattr(termios, f"B{baud}", self._speed))

    def close(self) -> None:
        os.close(self._near)
        os.close(self.far)


class TerminalOutlet:
    """`port` is a link, like those in /dev/serial/by-id: what it points to changes with each replug."""

    listener: socket.socket | None = None

    def __init__(self, name: str) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hil-emulator-")
        self._link = Path(self._folder.name, name)
        self.port = str(self._link)
        self.connections: list[Connection] = []
        self.replug("plugged")

    def replug(self, condition: Condition) -> None:
        self._link.unlink(missing_ok=True)
        old, self.connections = self.connections, []
        if condition != "unplugged":
            terminal = Terminal()
            if condition == "taken":
                fcntl.flock(terminal.far, fcntl.LOCK_EX)
            self._link.symlink_to(os.ttyname(terminal.far))
            self.connections.append(terminal)
        for connection in old:
            connection.close()

    def close(self) -> None:
        self.replug("unplugged")
        self._folder.cleanup()
