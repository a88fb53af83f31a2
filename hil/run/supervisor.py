"""The controller's end of the observer worker. Nothing here waits for a solver."""

import json
import subprocess
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import IO

from hil.control.alarms import Condition
from hil.processes import spawn
from hil.record.directory import RunDirectory
from hil.record.status import EstimateStatus

_STRIKES = 2
_LEAST_TIME_TO_START_S = 60.0


class Supervisor:
    """Restarts a worker that crashes or hangs, and leaves out an observer that makes it do so twice."""

    def __init__(self, run: RunDirectory, names: Iterable[str], timeout_s: float) -> None:
        self._run, self.names, self._timeout_s = run, list(names), timeout_s
        self._strikes: Counter[str] = Counter()
        self._process: subprocess.Popen[bytes] | None = None
        self._answered = threading.Event()
        self._answered.set()
        self._news = False
        self._working, self._heard_at = "", 0.0
        self._mishaps: deque[tuple[str, str]] = deque()
        self.estimates: dict[str, EstimateStatus] = {}
        self.on_answer: Callable[[], None] = lambda: None
        self.left_out: dict[str, str] = {}
        self._start()

    def notify(self) -> None:
        """There is more in the log."""
        self._news = self._process is not None
        self._ask()

    def wait(self, timeout_s: float) -> bool:
        """Whether the estimates take in everything notified so far."""
        self._ask()
        return self._answered.wait(timeout_s) and not self._news

    def check(self) -> list[Condition]:
        """Replace the worker if need be, and tell what has gone wrong since this was last asked."""
        self._check_worker()
        mishaps = [self._mishaps.popleft() for _ in range(len(self._mishaps))]
        return [Condition(f"observer:{name}", f"{name}: {what}") for name, what in mishaps]

    def conditions(self) -> Iterator[Condition]:
        for name, estimate in self.estimates.items():
            if estimate["status"] in ("failed", "contradicted", "misfit") and name not in self.left_out:
                yield Condition(f"observer:{name}", f"{name}: {estimate['message']}")
        for name, what in self.left_out.items():
            yield Condition(f"observer:{name}", f"{name}: {what} again, and is left out", critical=True)

    def _check_worker(self) -> None:
        if self._process is None:
            return
        allowed_s = self._timeout_s if self._working else max(self._timeout_s, _LEAST_TIME_TO_START_S)
        if self._process.poll() is not None:
            what = f"crashed with exit status {self._process.returncode} (see worker.log)"
        elif not self._answered.is_set() and time.monotonic() - self._heard_at > allowed_s:
            what = f"hung for more than {allowed_s:g} s"
        else:
            self._ask()
            return
        self.close()
        culprit = self._working
        self._strikes[culprit] += 1
        if self._strikes[culprit] >= _STRIKES:
            self.left_out |= dict.fromkeys([culprit] if culprit else self.names, what)
        self._start()
        self.notify()
        self._mishaps.append((culprit or "worker", what))

    def close(self) -> None:
        if process := self._process:
            process.kill()
            process.wait()
            self._reader.join()
            for stream in (process.stdin, process.stdout):
                assert stream is not None
                stream.close()
        self._process, self._news = None, False
        self._answered.set()

    def _start(self) -> None:
        if names := [name for name in self.names if name not in self.left_out]:
            self._working = ""
            with suppress(OSError), (self._run.path / "worker.log").open("ab") as errors:
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
                self._process = spawn("hil.run.worker", str(self._run.path), *names, bufsize=0, **pipes)
                self._reader = threading.Thread(target=self._read, args=[self._process.stdout], daemon=True)
                self._reader.start()

    def _ask(self) -> None:
        """Only one question is ever open, so the pipe to a hung worker cannot fill."""
        if self._news and self._answered.is_set() and self._process and self._process.stdin:
            self._news, self._heard_at = False, time.monotonic()
            self._answered.clear()
            with suppress(OSError):  # `check` finds it dead
                self._process.stdin.write(b"\n")

    def _read(self, stream: IO[bytes]) -> None:
        with open(stream.fileno(), "rb", closefd=False) as lines, suppress(ValueError):
            for line in lines:
                message = json.loads(line)
                self._working, self._heard_at = message.get("working", ""), time.monotonic()
                self._mishaps.extend(message.get("contradictions", {}).items())
                self.estimates = self.estimates | message.get("meanwhile", {}) | message.get("estimates", {})
                if "estimates" in message:
                    self._answered.set()
                    self.on_answer()
