"""The PC as a bus sees it: a clock, ways to wait, and ports. An emulator hands in its own."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Protocol

from drivers.errors import MissingExtraError
from drivers.ports import Line, Port
from drivers.transports import SerialTransport, TcpTransport, Transport


class Flag(Protocol):
    """As `threading.Event`."""

    def set(self) -> None: ...

    def clear(self) -> None: ...

    def wait(self, timeout: float | None = None, /) -> bool: ...


class Host(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never goes back, and that all processes of the PC share."""

    def utc(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...

    def flag(self) -> Flag: ...

    def spawn(self, task: Callable[[], object]) -> None:
        """Run a task beside the caller's."""

    def open(self, port: Port, line: Line) -> Transport:
        """Raises NotSentError."""


class ThisPc:
    def now(self) -> float:
        """It runs on while the PC sleeps, as the culture and the pumps do."""
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        if sys.platform == "darwin":  # where `time.monotonic` is another clock, which stands still
            return time.clock_gettime(time.CLOCK_MONOTONIC)
        return time.perf_counter()  # on Windows, `time.monotonic` moves in steps of 16 ms

    def utc(self) -> float:
        return time.time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def flag(self) -> Flag:
        return threading.Event()

    def spawn(self, task: Callable[[], object]) -> None:
        threading.Thread(target=task, daemon=True).start()

    def open(self, port: Port, line: Line) -> Transport:
        if port.kind == "opc.tcp":
            try:
                from drivers.opcua.transport import OpcUaTransport
            except ImportError as error:
                raise MissingExtraError("asyncua", "opcua") from error
            return OpcUaTransport(port)
        return TcpTransport(port) if port.networked else SerialTransport(port.name, line)


THIS_PC = ThisPc()
