"""The bench service's process. Clients start it when they need it, and it ends when it is idle."""

import os
import queue
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Listener
from typing import Any

from drivers.host import THIS_PC
from hil.bench import channel
from hil.bench.messages import PROTOCOL, Hello, Lost, Report, decode, encode, release
from hil.bench.service import Service
from hil.record import lock
from hil.shutdown import delaying_shutdown

_IDLE_S = 2.0
_FIRST_CLIENT_S = 10.0
_MOST_UNSENT = 100_000
_SHUTDOWN_S = 5.0


def _attend(service: Service, pipe: Any) -> None:
    """One client. Its reports have a thread and a queue of their own, so that it can hold up nobody."""
    unsent: queue.SimpleQueue[Report | None] = queue.SimpleQueue()
    with service.lock:
        holders = [lease.terms.holder for lease in service.leases if lease.terms.holder]
        unsent.put(Hello(PROTOCOL, release(), os.getpid(), holders))
        lease = service.greet(lambda report: unsent.put(report) if unsent.qsize() < _MOST_UNSENT else None)

    def write() -> None:
        with suppress(OSError):
            while True:
                try:
                    if (report := unsent.get(timeout=1.0)) is None:
                        return
                    pipe.send_bytes(encode(report))
                except queue.Empty:
                    with service.lock:  # a sign of life, which a service that is stuck cannot give
                        pass
                    pipe.send_bytes(b"")

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        while data := pipe.recv_bytes(channel.LARGEST_MESSAGE):
            service.handle(lease, decode(data))
    except (OSError, EOFError):
        pass
    except Exception as error:  # this client's lease is forfeit, and the others go on
        traceback.print_exc()
        lease.tell(Lost(f"the bench service could not follow an order: {error!r}"))
    service.part(lease)
    unsent.put(None)
    writer.join(timeout=5.0)
    pipe.close()


def _accept(service: Service, listener: Listener) -> None:
    while True:
        with suppress(ConnectionError):  # a client that left before it was accepted
            threading.Thread(target=_attend, args=[service, listener.accept()], daemon=True).start()


def _die(failure: threading.ExceptHookArgs) -> None:
    """A service that has lost a task is worse than none, which the controllers replace."""
    traceback.print_exception(failure.exc_value)
    sys.stderr.flush()
    os._exit(1)


def main() -> None:
    home, service, ending = channel.home(), Service(THIS_PC), threading.Event()
    release()  # of the code that is running, whatever is installed later
    threading.excepthook = _die
    signal.signal(signal.SIGTERM, lambda *_: ending.set())
    with (
        delaying_shutdown(ending.set, last=True),
        suppress(lock.RunBusyError),
        lock.hold(home / "lock", patience_s=0.2),
    ):
        (home / "pid").write_text(str(os.getpid()))
        (home / "socket").unlink(missing_ok=True)
        listener = Listener(channel.address(), backlog=64)
        threading.Thread(target=_accept, args=[service, listener], daemon=True).start()
        needed_until, touched_at = time.monotonic() + _FIRST_CLIENT_S, time.monotonic()
        while not ending.wait(0.1) and home.exists():
            with service.lock:
                if not service.is_idle:
                    needed_until = time.monotonic() + _IDLE_S
                elif time.monotonic() > needed_until:
                    break
            if time.monotonic() - touched_at > 3600:  # some systems clear away what has lain still for days
                touched_at = time.monotonic()
                for path in (home, *home.iterdir()):
                    os.utime(path)
        (home / "socket").unlink(missing_ok=True)
        service.close(_SHUTDOWN_S)
        os._exit(0)  # with the lock held, so that the next service finds the ports free


if __name__ == "__main__":
    main()
