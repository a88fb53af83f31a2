"""Fetches a URL for as long as the controller works, so that a service outside notices when it ceases."""

import threading
import time
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import TYPE_CHECKING

from hil.alerts.outlet import Report, secret
from hil.errors import InputError
from hil.record.entries import Event
from hil.record.status import Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

_TIMEOUT_S = 10.0
RETRY_S = 10.0


def heartbeat_url(experiment: "Experiment") -> str:
    variable = experiment.file.notify and experiment.file.notify.heartbeat_env
    assert variable
    url = secret(experiment, "notify.heartbeat_env", variable)
    if not url.lower().startswith(("http://", "https://")):
        raise InputError(
            f"{experiment.path}: notify.heartbeat_env: {variable} should hold an https:// address"
        )
    return url


def beat(url: str) -> str:
    """What went wrong, if anything, in words that do not give the URL away."""
    try:
        urllib.request.urlopen(url, timeout=_TIMEOUT_S).close()
    except urllib.error.HTTPError as error:
        error.close()
        return f"HTTP status {error.code}"
    except (OSError, HTTPException, ValueError) as error:
        return type(getattr(error, "reason", error)).__name__
    return ""


class Heartbeat:
    """Only a fresh status starts a beat, so a controller that hangs falls silent too."""

    def __init__(self, experiment: "Experiment", report: Report) -> None:
        assert experiment.file.notify
        self._url, self._report = heartbeat_url(experiment), report
        self._every_s = experiment.file.notify.heartbeat_every_s
        self._due, self._failing = 0.0, False
        self._thread: threading.Thread | None = None

    def event(self, event: Event) -> None:
        pass

    def status(self, status: Status) -> None:
        busy = self._thread is not None and self._thread.is_alive()
        if status["state"] in ("running", "paused") and not busy and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._every_s
            self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
            self._thread.start()

    def close(self) -> None:
        if self._thread:
            self._thread.join(1.0)

    def _beat(self) -> None:
        if trouble := beat(self._url):
            self._due = min(self._due, time.monotonic() + RETRY_S)
        if bool(trouble) != self._failing:
            self._failing = bool(trouble)
            self._report(
                f"the heartbeat fails ({trouble})" if trouble else "the heartbeat gets through again"
            )
