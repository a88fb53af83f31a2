"""Whose turn it is on a line: first come, first served, except that stops go before everything else."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Turns:
    """A fair lock with a fast lane."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._queue: list[int] = []
        self._stopping: set[int] = set()
        self._holder: int | None = None

    @property
    def urgent(self) -> bool:
        """Whether this thread is stopping a pump."""
        return threading.get_ident() in self._stopping

    @property
    def stop_waiting(self) -> bool:
        with self._lock:
            return not self._stopping.isdisjoint(self._queue)

    @contextmanager
    def hurry(self) -> Iterator[None]:
        """Put this thread in the fast lane."""
        with self._lock:
            self._stopping.add(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._stopping.discard(threading.get_ident())

    def __enter__(self) -> None:
        me = threading.get_ident()
        with self._lock:
            if self._holder is None and not self._queue:
                self._holder = me
                return
            self._queue.append(me)
            try:
                while self._holder is not None or self._next() != me:
                    self._changed.wait()
                self._holder = me
            finally:
                self._queue.remove(me)
                self._changed.notify_all()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holder = None
            if self._queue:
                self._changed.notify_all()

    def _next(self) -> int:
        return next((thread for thread in self._queue if thread in self._stopping), self._queue[0])
