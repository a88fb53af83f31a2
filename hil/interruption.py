"""Ctrl-C, SIGTERM and a closed terminal as a flag, so that what must be tidied up always is."""

import signal
from typing import Self


class Interruption:
    def __init__(self) -> None:
        self.seen = False

    def __enter__(self) -> Self:
        numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        heeded = [
            number for number in numbers if signal.getsignal(number) != signal.SIG_IGN
        ]  # as under nohup
        self._before = {number: signal.signal(number, self._note) for number in (signal.SIGINT, *heeded)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, *_: object) -> None:
        self.seen = True
