"""Ctrl-C, SIGTERM, a closed terminal and a shutdown, as a controller takes them."""

import signal
import threading
from contextlib import ExitStack
from typing import Self

from hil.shutdown import delaying_shutdown

# The system shutting down is no operator's stop: it is not latched, so the run resumes at boot.
_LATCHED = {"SIGINT": True, "SIGQUIT": True, "SIGBREAK": True, "SIGTERM": False}


class Signals:
    def __init__(self) -> None:
        self.count = 0
        self.is_latched = False
        self.is_urgent = False  # the process has only seconds left
        self._undo = ExitStack()

    @property
    def cause(self) -> str:
        return "interrupted from the keyboard" if self.is_latched else "asked to end by the system"

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = dict.fromkeys(_LATCHED, self._note) | {"SIGHUP": signal.SIG_IGN}
            for name in (name for name in handlers if hasattr(signal, name)):
                number = getattr(signal, name)
                self._undo.callback(signal.signal, number, signal.signal(number, handlers[name]))
            self._undo.enter_context(delaying_shutdown(self._note_shutdown))
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _note_shutdown(self) -> None:
        self.is_urgent = True
        self.count += 1

    def _note(self, number: int, frame: object) -> None:
        self.is_latched |= not self.count and _LATCHED[signal.Signals(number).name]
        self.count += 1
