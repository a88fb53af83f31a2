"""Sends alarms through Apprise. Each service has its own thread and queue, so none holds up another."""

import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hil.alerts.message import compose, foremost, stand_in
from hil.alerts.outlet import Report, secret
from hil.errors import InputError, import_extra
from hil.record import wording
from hil.record.entries import Event, Severity
from hil.record.status import Manifest, Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

SPACING_S = 10.0  # what happens in between goes out as one message
RETRY_S = (5.0, 15.0, 60.0, 300.0)
CLOSING_S = 8.0
_MOST_WAITING = 1000
_LEAST_ROOM = 64
_TYPES = {"info": "info", "warning": "warning", "critical": "failure"}


@dataclass(frozen=True)
class Service:
    """`name` tells it from the others, and gives nothing away. `room` is the longest message it takes."""

    name: str
    apprise: Any
    room: int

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
        room = max(sender[0].body_maxlen, _LEAST_ROOM)
        found.append(Service(f"service {number} ({sender[0].service_name})", sender, room))
    return found


class Notifier:
    def __init__(self, experiment: "Experiment", manifest: Manifest, report: Report) -> None:
        assert experiment.file.notify
        self._only_critical = experiment.file.notify.least_severity == "critical"
        self._untold: set[str] = set()  # alarms that were not sent, whose end is no news either
        self._couriers = [_Courier(service, manifest, report) for service in services(experiment)]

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


class _Courier:
    """Keeps trying one service until it takes what is waiting, or shows that it never will."""

    def __init__(self, service: Service, manifest: Manifest, report: Report) -> None:
        self._service, self._manifest, self._report = service, manifest, report
        self._failures = 0
        self._refused: list[Event] = []  # each gets one more try, alone, when nothing newer waits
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
        last_try = False
        while not last_try:
            if not events and not self._refused:
                self._posted.wait()
            self._posted.clear()
            last_try = self._closing.is_set()
            events += [self._waiting.popleft() for _ in range(len(self._waiting))]
            del events[:-_MOST_WAITING]
            if events:
                if self._dispose_of(events, last_try):
                    events = []
            elif self._refused:
                self._send_alone(self._refused.pop(0))
            else:
                continue
            pause_s = RETRY_S[min(self._failures, len(RETRY_S)) - 1] if self._failures else SPACING_S
            if self._closing.wait(pause_s):
                self._posted.set()

    def _dispose_of(self, events: list[Event], last_try: bool) -> bool:
        """False if the service takes nothing at all, so that the events must wait for it."""
        name, room = self._service.name, self._service.room
        if not self._service.send(*compose(events, self._manifest, room)):
            # Apprise does not tell a refusal from an outage. A service that takes other words is up.
            doubted = self._failures or last_try
            if not (doubted and self._service.send(*stand_in(events, self._manifest, room))):
                if not self._failures:
                    self._report(f"alarms do not reach {name}; they are kept and tried again")
                self._failures += 1
                return False
            self._refused = foremost(self._refused + events)
        if self._failures:
            self._report(f"alarms reach {name} again")
        self._failures = 0
        return True

    def _send_alone(self, event: Event) -> None:
        if not self._service.send(*compose([event], self._manifest, self._service.room)):
            when = wording.run_time(event.time_s, self._manifest)
            self._report(
                f"{self._service.name} refuses the text of the event at {when}; it is only in the log"
            )
