"""Whose turn it is on a line: first come, first served, except that stops go before everything else."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from drivers.host import Flag, Host

_stopping = ContextVar("stopping", default=False)


class Turns:
    """A fair lock with a fast lane."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._lock = threading.Lock()
        self._stops: list[Flag] = []
        self._others: list[Flag] = []
        self._taken = False

    @property
    def urgent(self) -> bool:
        """Whether this task is stopping a pump."""
        return _stopping.get()

    @property
    def stop_waiting(self) -> bool:
        return bool(self._stops)

    @contextmanager
    def hurry(self) -> Iterator[None]:
        """Put this task in the fast lane."""
        before = _stopping.set(True)
        try:
            yield
        finally:
            _stopping.reset(before)

    def __enter__(self) -> None:
        with self._lock:
            if not self._taken:
                self._taken = True
                return
            queue, called = self._stops if self.urgent else self._others, self._host.flag()
            queue.append(called)
        try:
            called.wait()
        except BaseException:
            with self._lock:
                if still_waiting := called in queue:
                    queue.remove(called)
            if not still_waiting:
                self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if queue := self._stops or self._others:
                queue.pop(0).set()
            else:
                self._taken = False
