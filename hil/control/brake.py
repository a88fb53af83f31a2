"""Stops the pumps from a thread of its own, whatever the cycle is busy with."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hil.control.bench import Bench
from hil.control.clock import Clock
from hil.record.directory import RunDirectory
from hil.run.stop import BRAKE_FILE

_LOOK_EVERY_S = 0.05
# The system shutting down is no operator's stop: it is not latched, so the run resumes at boot.
_LATCHED = {"SIGINT": True, "SIGQUIT": True, "SIGBREAK": True, "SIGTERM": False}


class Brake:
    def __init__(self, run: RunDirectory, bench: Bench, clock: Clock) -> None:
        self._run, self._bench, self._clock = run, bench, clock
        self._answer = run.path / BRAKE_FILE  # tells `hil stop` that there is no need to kill us
        self._signal = ""
        self._released = threading.Event()
        self.cause = ""
        self.time_s: float | None = None
        self.signals = 0

    @contextmanager
    def armed(self) -> Iterator[None]:
        handlers = dict.fromkeys(_LATCHED, self._note) | {"SIGHUP": signal.SIG_IGN}
        numbers = {
            getattr(signal, name): handler for name, handler in handlers.items() if hasattr(signal, name)
        }
        in_main_thread = threading.current_thread() is threading.main_thread()
        before = {n: signal.signal(n, handler) for n, handler in numbers.items()} if in_main_thread else {}
        self._answer.unlink(missing_ok=True)
        watcher = threading.Thread(target=self._watch, name="brake")
        watcher.start()
        try:
            yield
        finally:
            self._released.set()
            watcher.join()
            self._answer.unlink(missing_ok=True)
            for number, handler in before.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        self._signal = self._signal or signal.Signals(number).name
        self.signals += 1

    def _watch(self) -> None:
        while not (cause := self._reason()):
            if self._released.wait(_LOOK_EVERY_S):
                return
        self.cause, self.time_s = cause, self._clock.now()
        # Side by side, so that neither a slow disk nor a silent pump holds up the other.
        halting = threading.Thread(target=self._bench.halt, name="halt")
        halting.start()
        with suppress(OSError):
            self._answer.touch()
            if _LATCHED.get(self._signal):
                self._run.latch_stop(cause)
        halting.join()

    def _reason(self) -> str:
        if self._signal:
            return "interrupted from the keyboard" if _LATCHED[self._signal] else "asked to end by the system"
        with suppress(OSError):
            return self._run.stop_cause() or ""
        return ""
