"""Ctrl-C, SIGTERM and a closed terminal, as a controller takes them."""

import signal
import threading
from typing import Any, Self

# The system shutting down is no operator's stop: it is not latched, so the run resumes at boot.
_LATCHED = {"SIGINT": True, "SIGQUIT": True, "SIGBREAK": True, "SIGTERM": False}


class Signals:
    def __init__(self) -> None:
        self.count = 0
        self.is_latched = False
        self._before: dict[int, Any] = {}

    @property
    def cause(self) -> str:
        return "interrupted from the keyboard" if self.is_latched else "asked to end by the system"

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = dict.fromkeys(_LATCHED, self._note) | {"SIGHUP": signal.SIG_IGN}
            for name in (name for name in handlers if hasattr(signal, name)):
                self._before[getattr(signal, name)] = signal.signal(getattr(signal, name), handlers[name])
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        self.is_latched |= not self.count and _LATCHED[signal.Signals(number).name]
        self.count += 1
