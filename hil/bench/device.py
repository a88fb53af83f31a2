"""One device and its task, which connects it, polls it at its own pace and carries out orders."""

import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import drivers
from drivers.host import Host
from drivers.instrument import Instrument
from hil.bench.lease import Lease
from hil.bench.level import LeasedLevel
from hil.bench.messages import Measurement, Polled, Watch
from hil.bench.output import explain
from hil.bench.pump import LeasedPump

_USUAL_LEAD_S = 0.8
_LONGEST_PAUSE_S = 60.0


@dataclass
class User:
    """One client's use of a device. `watches` holds the time at which each is next due, by its period."""

    name: str
    identity: str
    first_channels: list[str] | None  # until it has had its first readings
    watches: dict[float, tuple[float, list[str]]] = field(default_factory=dict)


def measurements(readings: Mapping[str, drivers.Reading]) -> dict[str, Measurement]:
    return {name: (r.value, r.unit, str(r.quality), r.detail) for name, r in readings.items()}


def describe(identity: drivers.Identity) -> str:
    return f"{identity.model} {identity.serial_number}".strip()


class SharedDevice:
    """After any failure it is connected anew before use. Its task ends when `may_go` has let it."""

    def __init__(
        self, host: Host, lock: threading.RLock, instrument: Instrument[Any], table: Mapping[str, Any]
    ) -> None:
        self.instrument, self.table = instrument, table
        self._host, self._lock = host, lock
        self.users: dict[Lease, User] = {}
        self.outputs: dict[tuple[str, str], LeasedPump | LeasedLevel] = {}
        self.errands: deque[Callable[[], None]] = deque()
        self.identity: drivers.Identity | None = None
        self.is_ready = False
        self._failure, self._failures = "", 0
        self._polled_s = self._retry_s = -math.inf
        self._latencies_s: deque[float] = deque([0.0], maxlen=20)
        self._wake = host.flag()
        self.wake = self._wake.set

    def watch(self, lease: Lease, order: Watch) -> None:
        self.users[lease].watches[order.period_s] = order.first_s + lease.zero_s, order.channels
        self.wake()

    def serve(self, may_go: Callable[[], bool]) -> None:
        while True:
            self._wake.clear()
            with self._lock:
                now_s = self._host.now()
                self._sweep(now_s)
                if not (self.users or self.outputs or self.errands) and may_go():
                    return
                waiting = [each for each in self.outputs.values() if each.deadline_s is not None]
                poll_s = self._next_poll_s(bool(waiting))
                ready = [each for each in waiting if self.is_ready and not each.is_switching_off]
                pumps = [
                    each for each in self.outputs.values() if isinstance(each, LeasedPump) and self.is_ready
                ]
                asked = min(pumps, key=lambda each: each.ask_s, default=None)
                ask_s = asked.ask_s if asked else math.inf
            if ready:
                if failure := min(ready, key=lambda each: each.deadline_s or 0.0).work():
                    self._fail(failure)
            elif poll_s <= now_s:
                self._poll()
            elif asked and ask_s <= now_s:
                try:
                    asked.ask()
                except Exception as error:  # a third party's driver can fail in any way
                    self._fail(explain(error), error)
            elif self.errands:
                self.errands.popleft()()
            else:
                until_s = min([poll_s, ask_s, *(each.deadline_s or now_s for each in waiting)])
                self._wake.wait(None if until_s == math.inf else until_s - now_s)

    def _sweep(self, now_s: float) -> None:
        for key, output in list(self.outputs.items()):
            if (deadline_s := output.deadline_s) is not None and deadline_s <= now_s:
                output.refuse(self._failure or "its bus was busy", failed=True)
            if output.lease.is_over and output.is_settled:
                del self.outputs[key]

    def _lead_s(self, period_s: float) -> float:
        """How long before a reading is due to begin on it."""
        return min(period_s, max(min(_USUAL_LEAD_S, period_s / 4), 2 * max(self._latencies_s)))

    def _next_poll_s(self, has_orders: bool) -> float:
        users = [user for lease, user in self.users.items() if not lease.terms.passive]
        if any(user.first_channels is not None for user in users) or (has_orders and not self.is_ready):
            return self._retry_s
        times_s = [due_s - self._lead_s(every_s) for u in users for every_s, (due_s, _) in u.watches.items()]
        if users and not self.is_ready:
            times_s.append(self._retry_s)
        elif users and (keep_alive_s := self.instrument.keep_alive_s):
            times_s.append(self._polled_s + keep_alive_s)
        return min(times_s, default=math.inf)

    def _take_due(self, now_s: float) -> dict[Lease, list[str]]:
        """The channels that each client is to get from this poll. A period that was missed is not made up."""
        due: dict[Lease, list[str]] = {}
        for lease, user in self.users.items():
            if user.first_channels is not None:
                due[lease] = list(user.first_channels)
            for period_s, (due_s, channels) in user.watches.items():
                if due_s - max(self._lead_s(period_s), min(_USUAL_LEAD_S, period_s / 2)) <= now_s + 1e-6:
                    due.setdefault(lease, []).extend(channels)
                    periods = max(1, math.floor((now_s - due_s) / period_s) + 1)
                    user.watches[period_s] = due_s + periods * period_s, channels
        return due

    def _poll(self) -> None:
        host, was_ready = self._host, self.is_ready
        with self._lock:
            due = self._take_due(host.now())
        news = ""
        try:
            if not was_ready:
                self._connect()
            began_s = self._polled_s = host.now()
            if news := "; ".join(self.instrument.poll()):
                for output in list(self.outputs.values()):
                    output.suspect(news)
                self._connect()
            for output in list(self.outputs.values()):
                output.verify(news)
            readings = self._read({channel for channels in due.values() for channel in channels})
            self._introduce(everyone=bool(news) or not was_ready)
        except Exception as error:  # a third party's driver must not take the bench down with it
            self._fail(explain(error), error, news)
            return
        with self._lock:
            now_s = host.now()
            self._latencies_s.append(now_s - began_s)
            self._failure, self._failures, self._retry_s = "", 0, -math.inf
            identity = describe(self.identity) if self.identity else ""
            for lease, user in self.users.items():
                if not lease.terms.passive and (lease in due or news or not was_ready):
                    own = {channel: readings[channel] for channel in due.get(lease, ())}
                    user.first_channels = None if lease in due else user.first_channels
                    at_s = now_s - lease.zero_s
                    lease.tell(Polled(user.name, at_s, own, "", "", news, identity, now_s - began_s))

    def _read(self, channels: Collection[str]) -> dict[str, Measurement]:
        return measurements(self.instrument.read(sorted(channels))) if channels else {}

    def _connect(self) -> None:
        # A driver remembers its device for one process. Adapters swap names across a reboot too.
        expected = {user.identity for user in list(self.users.values()) if user.identity}
        if (
            self.identity is None
            and expected
            and (found := describe(self.instrument.identify())) not in expected
        ):
            cure = "swap the cables back, or accept it with `hil resume --apply`"
            raise drivers.DeviceError(f"{found} answers in place of {min(expected)}; {cure}")
        self.identity = self.instrument.connect()
        self.is_ready = True
        for output in list(self.outputs.values()):
            output.device_is_down = False
            output.device_is_back()

    def _introduce(self, *, everyone: bool) -> None:
        with self._lock:
            for output in self.outputs.values():
                user = self.users.get(output.lease)
                if isinstance(output, LeasedPump) and user and (everyone or user.first_channels is not None):
                    output.tell_range()

    def _fail(self, cause: str, error: Exception | None = None, news: str = "") -> None:
        port: Any = "busy" if isinstance(error, drivers.PortBusyError) else ""
        if error and not port and not self.instrument.link.is_open:
            port = "missing"
        with self._lock:
            now_s = self._host.now()
            self.is_ready, self._failure, self._failures = False, cause, self._failures + 1
            self._retry_s = now_s + min(0.25 * 2 ** min(self._failures - 1, 10), _LONGEST_PAUSE_S)
            for output in self.outputs.values():
                output.device_is_down = True
                output.suspect(cause)
            for lease, user in self.users.items():
                if not lease.terms.passive:
                    lease.tell(Polled(user.name, now_s - lease.zero_s, {}, cause, port, news))
