"""Every byte on every bus, for bug reports. The file is bounded, so it can stay on for a month."""

import logging
import logging.handlers
import time
from pathlib import Path

_LARGEST_BYTES = 20_000_000


class WireTrace:
    def __init__(self, path: Path) -> None:
        self._folder = path.parent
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
        self._file.close()
