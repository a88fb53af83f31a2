"""A small process that stops the pumps when the controller dies or hangs.

The controller beats down the guard's standard input. The end of that input means that it died, and
silence that it hangs. Nothing on the PC can help when the PC itself loses power.
"""

import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from hil.control.wiring import wire
from hil.processes import spawn
from hil.record import lock
from hil.record.directory import RunDirectory
from hil.run.stop import end_controller, stop_pumps_directly

_BEAT, _DISMISS = b".", b"q"
_BEAT_EVERY_S = 0.5
_ATTEMPTS = 20


class Guard:
    """The controller's end. The guard is on watch by the time that this is made."""

    def __init__(self, run: RunDirectory, timeout_s: float) -> None:
        self._arguments = str(run.path), str(timeout_s)
        self._beaten_at = 0.0
        self._process = self._spawn()
        assert self._process.stdout is not None
        self._process.stdout.read(1)

    def beat(self) -> None:
        if time.monotonic() - self._beaten_at > _BEAT_EVERY_S:
            self._beaten_at = time.monotonic()
            if self._process.poll() is not None:
                self._hang_up()
                self._process = self._spawn()
            self._say(_BEAT)

    def dismiss(self) -> None:
        """Every pump is known to have stopped."""
        self._say(_DISMISS)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=5)

    def close(self) -> None:
        """A guard that was not dismissed now tries to stop the pumps itself."""
        self._hang_up()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        return spawn("hil.control.guard", *self._arguments, bufsize=0, **pipes)

    def _say(self, word: bytes) -> None:
        with suppress(OSError):
            assert self._process.stdin is not None
            self._process.stdin.write(word)

    def _hang_up(self) -> None:
        for stream in (self._process.stdin, self._process.stdout):
            if stream:
                stream.close()


def _is_needed(run: RunDirectory, timeout_s: float) -> bool:
    """Wait until the controller dismisses us, or can no longer."""
    heard: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        while word := os.read(0, 1):
            heard.put(word)
        heard.put(b"")

    threading.Thread(target=listen, daemon=True).start()
    silences = 0  # counted in short waits, so that a PC waking from sleep is not taken for a hang
    while silences < timeout_s / _BEAT_EVERY_S:
        try:
            if (word := heard.get(timeout=_BEAT_EVERY_S)) != _BEAT:
                return word != _DISMISS
            silences = 0
        except queue.Empty:
            silences += 1
    end_controller(run, kill=True)  # it holds the ports
    return True


def main(run: RunDirectory, timeout_s: float) -> None:
    wire(run.manifest()["wiring"])  # loads the drivers now, when there is time
    with lock.hold(run.guard_lock_file):
        with suppress(OSError):
            os.write(1, _BEAT)
        if _is_needed(run, timeout_s):
            for _ in range(_ATTEMPTS):
                if not stop_pumps_directly(run):
                    break
                time.sleep(0.1)


if __name__ == "__main__":
    main(RunDirectory(Path(sys.argv[1])), float(sys.argv[2]))
