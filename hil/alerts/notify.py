"""Sends alarms through Apprise. Each service has its own thread and queue, so none holds up another."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hil.alerts.outlet import Report, secret
from hil.errors import InputError, import_extra
from hil.record import wording
from hil.record.entries import Event, Severity
from hil.record.status import Manifest, Status
from hil.text import printable

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

SPACING_S = 10.0  # what happens in between goes out as one message
RETRY_S = (5.0, 15.0, 60.0, 300.0)
CLOSING_S = 8.0
_MOST_WAITING = 1000
_MOST_LINES = 20
_TYPES = {"info": "info", "warning": "warning", "critical": "failure"}


@dataclass(frozen=True)
class Service:
    """`name` tells it from the others, and gives nothing away."""

    name: str
    apprise: Any

    def send(self, title: str, body: str, severity: Severity) -> bool:
        try:
            sent = self.apprise.notify(
                body=body, title=title, notify_type=_TYPES[severity], body_format="text"
            )
        except Exception:  # from any of a hundred plug-ins, and its text may hold the URL
            return False
        return bool(sent)


def services(experiment: "Experiment") -> list[Service]:
    variable = experiment.file.notify and experiment.file.notify.urls_env
    assert variable
    urls = secret(experiment, "notify.urls_env", variable).split()
    apprise = import_extra("apprise", "notify")
    found = []
    for number, url in enumerate(urls, start=1):
        sender = apprise.Apprise()
        if not sender.add(url):
            raise InputError(
                f"{experiment.path}: notify.urls_env: address {number} in {variable} is not one that Apprise"
                " knows; a webhook looks like jsons://host/path, and e-mail like mailtos://user:password@host"
            )
        found.append(Service(f"service {number} ({sender[0].service_name})", sender))
    return found


class Notifier:
    def __init__(self, experiment: "Experiment", manifest: Manifest, report: Report) -> None:
        assert experiment.file.notify
        self._manifest = manifest
        self._only_critical = experiment.file.notify.least_severity == "critical"
        self._untold: set[str] = set()  # alarms that were not sent, whose end is no news either
        self._couriers = [_Courier(service, self._compose, report) for service in services(experiment)]

    def event(self, event: Event) -> None:
        grave = event.severity == "critical" or not self._only_critical
        if event.kind == "alarm":
            (self._untold.discard if grave else self._untold.add)(event.source)
        if (event.kind in ("alarm", "state") and grave) or (
            event.kind == "cleared" and event.source not in self._untold
        ):
            for courier in self._couriers:
                courier.post(event)

    def status(self, status: Status) -> None:
        pass

    def close(self) -> None:
        deadline = time.monotonic() + CLOSING_S
        for courier in self._couriers:
            courier.hurry()
        for courier in self._couriers:
            courier.finish(deadline)

    def _compose(self, events: list[Event]) -> tuple[str, str, Severity]:
        """The gravest event heads the message. Of a long backlog, the gravest and latest are listed."""
        ranked = sorted(range(len(events)), key=lambda n: wording.SEVERITIES.index(events[n].severity))
        gravest, manifest = events[ranked[-1]], self._manifest
        labels = ["[EMULATED]" * manifest["options"]["emulate"], f"{manifest['name']}:", _words(gravest)]
        lines = [
            f"{wording.run_time(events[n].time_s, manifest)}: {_words(events[n])}"
            for n in sorted(ranked[-_MOST_LINES:])
        ]
        if len(events) > _MOST_LINES:
            lines.append(f"and {len(events) - _MOST_LINES} more, which are in the run's log")
        lines.append(
            f"From {socket.gethostname()}; the last of these was at {wording.clock(events[-1].utc)}."
        )
        return printable(" ".join(labels).strip())[:200], "\n".join(map(printable, lines)), gravest.severity


def _words(event: Event) -> str:
    return event.message if event.severity == "info" else f"{event.severity.upper()} {event.message}"


class _Courier:
    """Keeps trying one service until it takes what is waiting."""

    def __init__(
        self, service: Service, compose: Callable[[list[Event]], tuple[str, str, Severity]], report: Report
    ) -> None:
        self._service, self._compose, self._report = service, compose, report
        self._waiting: deque[Event] = deque(maxlen=_MOST_WAITING)
        self._posted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._deliver, name="notify", daemon=True)

    def post(self, event: Event) -> None:
        self._waiting.append(event)
        self._posted.set()
        if self._thread.ident is None:
            self._thread.start()

    def hurry(self) -> None:
        self._closing.set()
        self._posted.set()

    def finish(self, deadline: float) -> None:
        if self._thread.is_alive():
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _deliver(self) -> None:
        events: list[Event] = []
        failures, last_try = 0, False
        while not last_try:
            if not events:
                self._posted.wait()
            self._posted.clear()
            last_try = self._closing.is_set()
            events += [self._waiting.popleft() for _ in range(len(self._waiting))]
            del events[:-_MOST_WAITING]
            if not events:
                continue
            if self._service.send(*self._compose(events)):
                if failures:
                    self._report(f"alarms reach {self._service.name} again")
                events, failures = [], 0
            else:
                if not failures:
                    self._report(f"alarms do not reach {self._service.name}; they are kept and tried again")
                failures += 1
            if self._closing.wait(RETRY_S[min(failures, len(RETRY_S)) - 1] if failures else SPACING_S):
                self._posted.set()
