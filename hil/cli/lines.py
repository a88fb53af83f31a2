"""A run as plain lines, for a log file or a terminal without the monitor."""

import os
import queue
import sys
import threading
import time
from contextlib import suppress

from hil.monitor.plain import event_line, status_line
from hil.record.entries import Event
from hil.record.status import Manifest, Status

_LEAST_PAUSE_S = 1.0


class PlainLines:
    """Prints from a thread of its own: a blocked pipe or a closed terminal must not touch the cycle."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._lines: queue.Queue[str | None] = queue.Queue(maxsize=1000)
        self._shown = (-1, "idle")
        self._shown_at = 0.0
        self._printer = threading.Thread(target=self._print, daemon=True)
        self._printer.start()

    def event(self, event: Event) -> None:
        self._put(event_line(event, self._manifest))

    def status(self, status: Status) -> None:
        now = (status["cycle"], status["state"])
        due = now[1] != self._shown[1] or time.monotonic() - self._shown_at > _LEAST_PAUSE_S
        if due and now != self._shown and status["cycle"] >= 0:
            self._shown, self._shown_at = now, time.monotonic()
            self._put(status_line(status, self._manifest))

    def close(self) -> None:
        self._put(None)
        self._printer.join(timeout=2.0)

    def _put(self, line: str | None) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(line)

    def _print(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                print(line, flush=True)
            except OSError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
