"""The way to this user's bench service: a Unix socket in a private folder, or a named pipe on Windows."""

import os
import sys
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Client
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any, Protocol

from hil.bench.messages import PROTOCOL, Hello, Lost, Order, Report, decode, encode
from hil.errors import HilError
from hil.processes import spawn

LARGEST_MESSAGE = 10_000_000
_START_TAKES_S = 60.0
_HUNG_AFTER_S = 15
_services: list["Popen[bytes]"] = []  # never collected, since nobody is to wait for them


class Channel(Protocol):
    def send(self, order: Order) -> None:
        """Never raises. A service that is gone is reported as `Lost`."""

    def close(self) -> None: ...


Dial = Callable[[Callable[[Report], None]], Channel]
"""Reaches the service, which then reports to the function that is given. Raises HilError."""


def home() -> Path:
    """The folder of its socket, lock and log. It is the same in a login and in a system service."""
    if chosen := os.environ.get("HIL_BENCH"):
        folder = Path(chosen)
    elif sys.platform == "win32":
        folder = Path.home() / "AppData" / "Local" / "hil-bench"  # TEMP differs from one login to the next
    else:
        folder = Path("/tmp", f"hil-bench-{os.getuid()}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform != "win32" and ((found := folder.lstat()).st_uid != os.getuid() or found.st_mode & 0o022):
        raise HilError(f"{folder}: another user can write here, and could command the pumps; remove it")
    return folder


def address() -> str:
    if sys.platform == "win32":
        return rf"\\.\pipe\hil-bench-{zlib.crc32(bytes(home().resolve()).lower()):08x}"
    return str(home() / "socket")


class Connection:
    """A `Channel` to the service's process. One that has hung is killed, so that another can start."""

    def __init__(self, pipe: Any, hello: Hello, deliver: Callable[[Report], None]) -> None:
        self._pipe, self.hello, self._deliver = pipe, hello, deliver
        self._is_closed = False
        self._sending = threading.Lock()
        self._reader = threading.Thread(target=self._read, name="bench", daemon=True)
        deliver(hello)
        self._reader.start()

    def send(self, order: Order) -> None:
        with self._sending, suppress(OSError):
            self._pipe.send_bytes(encode(order))

    def close(self) -> None:
        self._is_closed = True
        with self._sending, suppress(OSError):
            self._pipe.send_bytes(b"")  # the service hangs up, which ends the reader
        self._reader.join(timeout=2.0)

    def _read(self) -> None:
        cause, silences = "the bench service has died", 0
        with suppress(OSError, EOFError, ValueError):
            while not self._is_closed and silences < _HUNG_AFTER_S:
                # Counted in short waits, so that a PC that wakes from sleep is not taken for a hang.
                silences = 0 if self._pipe.poll(1.0) else silences + 1
                if not silences and (data := self._pipe.recv_bytes(LARGEST_MESSAGE)):
                    self._deliver(decode(data))
        if silences >= _HUNG_AFTER_S:
            import psutil

            cause = "the bench service has hung"
            with suppress(psutil.Error):
                psutil.Process(self.hello.pid).kill()
        with self._sending:
            self._pipe.close()
        if not self._is_closed:
            self._deliver(Lost(cause))


def find(deliver: Callable[[Report], None], patience_s: float = _HUNG_AFTER_S) -> Connection | None:
    """The service, of whatever release, if one is running and answers."""
    try:
        pipe = Client(address())
    except OSError:
        return None
    with suppress(OSError, EOFError, ValueError):
        if pipe.poll(patience_s):
            return Connection(pipe, decode(pipe.recv_bytes(LARGEST_MESSAGE)), deliver)
        kill_service()
    pipe.close()
    return None


def kill_service() -> None:
    """End one that holds the ports and does not answer."""
    import psutil

    with suppress(psutil.Error, OSError, ValueError):
        process = psutil.Process(int((home() / "pid").read_text()))
        if "hil.bench" in process.cmdline():
            process.kill()
            process.wait(timeout=1.0)


def dial(deliver: Callable[[Report], None]) -> Connection:
    """The service, which is started if there is none."""
    give_up, started = time.monotonic() + _START_TAKES_S, None
    while (connection := find(deliver)) is None:
        if time.monotonic() > give_up or (started and started.poll()):
            raise HilError(f"the bench service does not start; see {home() / 'service.log'}")
        if started is None or started.poll() == 0:  # it gives way to one that was about to end
            with (home() / "service.log").open("ab") as log:
                started = spawn("hil.bench", stdin=DEVNULL, stdout=log, stderr=log, cwd=home())
            _services[:] = [*(each for each in _services if each.poll() is None), started]
        time.sleep(0.02)
    if (hello := connection.hello).protocol != PROTOCOL:
        connection.close()
        users = " and ".join(hello.holders) or "nobody"
        raise HilError(
            f"the bench service on this PC (process {hello.pid}) belongs "
            f"to another release of hil, and is in "
            f"use by {users}; stop those runs, wait a few seconds for it to end, "
            f"and resume them with this release"
        )
    return connection
