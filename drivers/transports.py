"""Bytes to and from a serial port or a TCP socket, held by one program at a time."""

import errno
import os
import re
import select
import socket
import struct
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Protocol

import serial

from drivers.errors import NotSentError, PortBusyError
from drivers.ports import Line, Port

LINK_ERRORS: tuple[type[Exception], ...] = (OSError,)
if sys.platform != "win32":
    import termios

    LINK_ERRORS += (termios.error,)  # pyserial lets it through, and it is no OSError
_OPEN_ERRORS: tuple[type[Exception], ...] = (*LINK_ERRORS, ValueError)

SLICE_S = 0.02  # the longest that one read blocks, so that a waiting stop is noticed
_CONNECT_S = 0.7
_BUSY = "is in use by another program; end the other run or terminal program (`hil stop` ends a run)"


class Transport(Protocol):
    """An open port. Its calls raise one of LINK_ERRORS once the link is lost."""

    def write(self, data: bytes) -> None: ...

    def read(self, *, wait: bool) -> bytes:
        """What has arrived, after waiting up to SLICE_S for it if asked to."""

    def close(self) -> None: ...


def usb_adapters() -> dict[str, str]:
    """The serial number of each port that has one, by the port's name."""
    from serial.tools.list_ports import comports

    return {port.device: port.serial_number for port in comports() if port.serial_number}


def find_adapter(serial_number: str) -> str:
    """The present name of the USB adapter with this serial number."""
    adapters = usb_adapters()
    names = [name for name, number in adapters.items() if number.casefold() == serial_number.casefold()]
    if len(names) > 1:
        raise NotSentError(f"{' and '.join(names)} share the serial number {serial_number}; name one by path")
    if not names:
        present = ", ".join(f"usb:{number}" for number in adapters.values()) or "none"
        raise NotSentError(f"no USB adapter has the serial number {serial_number} (plugged in: {present})")
    return names[0]


class SerialTransport:
    def __init__(self, name: str, line: Line) -> None:
        bits, parity, stop_bits = tuple(line.format)
        if is_pseudo_terminal(name):
            bits, parity = "8", "N"  # it passes bytes unchanged, and refuses to be reopened with parity
        try:
            # Settings are given once: pyserial applies all of them again whenever one changes.
            self._port = serial.Serial(
                name, line.baud, int(bits), parity, int(stop_bits), SLICE_S, write_timeout=1, exclusive=True
            )
        except _OPEN_ERRORS as error:
            raise _explain_serial(name, error) from error

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read(self, *, wait: bool) -> bytes:
        first = self._port.read(1) if wait else b""
        waiting = self._port.in_waiting
        return first + self._port.read(waiting) if waiting else first

    def close(self) -> None:
        with suppress(*LINK_ERRORS):
            self._port.close()


def is_pseudo_terminal(name: str) -> bool:
    return re.fullmatch(r"/dev/(pts/|ttys)\d+", os.path.realpath(name)) is not None


def _explain_serial(name: str, error: Exception) -> NotSentError:
    code = getattr(error, "errno", None)
    # On Windows, pyserial gives only the text of the cause, and "access is denied" means "in use".
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return PortBusyError(f"{name} {_BUSY}")
    if code in (errno.EACCES, errno.EPERM):
        cure = "join its group (`sudo usermod -aG dialout $USER`, uucp on Arch) and log in again"
        return NotSentError(f"no permission to open {name}; {cure}")
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in str(error):
        return NotSentError(f"{name} does not exist; plug the adapter in, or find its name with `hil scan`")
    return NotSentError(f"{name} cannot be opened as a serial port ({error}); `hil scan` lists the ports")


class TcpTransport:
    def __init__(self, port: Port) -> None:
        name = f"{port.name}:{port.number}"
        with ExitStack() as stack:
            try:
                self._claim(port, stack)
                self._socket = stack.enter_context(
                    socket.create_connection((port.name, port.number), _CONNECT_S)
                )
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._socket.setblocking(False)
            except (OSError, UnicodeError) as error:
                cure = "check the address and the cable, and that the device or `hil emulate` is running"
                raise NotSentError(f"cannot connect to {name} ({error}); {cure}") from error
            self._held, self._is_unanswered = stack.pop_all(), False

    @staticmethod
    def _claim(port: Port, stack: ExitStack) -> None:
        """A server may accept any number of clients, so programs on this PC agree through a lock file."""
        import filelock

        # By address, so that two names for one host share a lock.
        found = socket.getaddrinfo(port.name, port.number, type=socket.SOCK_STREAM)
        address = re.sub(r"\W", "-", str(min(found, key=lambda entry: entry[0])[4][0]))
        path = Path(tempfile.gettempdir(), f"hil-port-{address}-{port.number}.lock")
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0, mode=0o666, thread_local=False))
        except filelock.Timeout:
            raise PortBusyError(f"{port.name}:{port.number} {_BUSY}") from None

    def write(self, data: bytes) -> None:
        self._is_unanswered = True
        self._socket.sendall(data)

    def read(self, *, wait: bool) -> bytes:
        if not select.select([self._socket], [], [], SLICE_S if wait else 0)[0]:
            return b""
        try:
            if data := self._socket.recv(4096):
                self._is_unanswered = False
                return data
        except BlockingIOError:
            return b""
        raise ConnectionResetError("closed by the other end")

    def close(self) -> None:
        if self._is_unanswered:
            # Or the system would go on sending it, and a start could arrive after the stop that followed it.
            with suppress(OSError):
                at_once = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, at_once)
        self._held.close()
