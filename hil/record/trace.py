"""Every byte on every bus, for bug reports. The file is bounded, so it can stay on for a month."""

import logging
import logging.handlers
import sys
import time
from pathlib import Path

_LARGEST_BYTES = 20_000_000


class WireTrace:
    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.parent
        self._early: list[str] = []
        self._file = logging.handlers.RotatingFileHandler(
            path, maxBytes=_LARGEST_BYTES, backupCount=1, encoding="utf-8", delay=True
        )

    def __call__(self, bus: str, line: str) -> None:
        text = f"{time.time():.3f} {bus} {line}"
        if not self._folder.is_dir():  # the devices are greeted before the run directory is made
            self._early.append(text)
            return
        early, self._early = self._early, []
        self._file.handle(logging.makeLogRecord({"msg": "\n".join([*early, text])}))

    def close(self) -> None:
        if self._early:  # a device failed to connect, which is when a trace is needed most
            self._folder.mkdir(parents=True, exist_ok=True)
            self._file.handle(logging.makeLogRecord({"msg": "\n".join(self._early)}))
            self._early = []
            print(f"The wire trace is in {self._path}", file=sys.stderr)
        self._file.close()
