"""Ctrl-C, SIGTERM, a closed terminal and a shutdown as a flag, so that what must be tidied up always is."""

import signal
from contextlib import ExitStack
from typing import Self

from hil.shutdown import delaying_shutdown


class Interruption:
    def __init__(self) -> None:
        self.seen = False

    def __enter__(self) -> Self:
        numbers = [
            getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
        ]
        # One that is ignored already, as under nohup, stays so.
        heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
        self._undo = ExitStack()
        for number in (signal.SIGINT, *heeded):
            self._undo.callback(signal.signal, number, signal.signal(number, self._note))
        self._undo.enter_context(delaying_shutdown(self._note))
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _note(self, *_: object) -> None:
        self.seen = True
