"""The shell around the pure decisions: it keeps the state, commits their entries, then sends their orders."""

import math
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ParamSpec, Protocol

from hil.bench import messages
from hil.bench.client import BenchClient
from hil.control import checkpoint, reports
from hil.control.alarms import Condition
from hil.control.setup import Setup
from hil.control.state import ControlState
from hil.control.status import status_of
from hil.control.turn import Decision, Now, Turn
from hil.errors import HilError
from hil.record.directory import RunDirectory
from hil.record.entries import Entry, Event, EventKind, Severity, storable
from hil.record.journal import Journal
from hil.record.status import EstimateStatus, Status
from hil.run.supervisor import Supervisor
from hil.run.surroundings import Surroundings

_Arguments = ParamSpec("_Arguments")
_RENEW_EVERY_S = 0.5


class Listener(Protocol):
    """Told of a run as it goes. Neither call may block."""

    def event(self, event: Event) -> None: ...

    def status(self, status: Status) -> None: ...


def left_reports(run: RunDirectory) -> list[messages.Report]:
    """What the bench service had to say of the last doses after their lease was over."""
    left = []
    for data in run.bench_reports():
        with suppress(ValueError):
            left.append(messages.decode(data))
    return left


class Controller:
    def __init__(
        self,
        setup: Setup,
        state: ControlState,
        run: RunDirectory,
        around: Surroundings,
        bench: BenchClient,
        terms: messages.Attach,
        journal: Journal,
        worker: Supervisor,
    ) -> None:
        self.setup, self.state, self.run, self.around = setup, state, run, around
        self.bench, self._terms, self.journal, self.worker = bench, terms, journal, worker
        self.manifest = run.manifest()
        self.listeners: Sequence[Listener] = ()
        self.estimates: dict[str, EstimateStatus] = {}
        self.has_unheard_sample = False  # that the worker has yet to be told of
        self.revoked: messages.Revoked | None = None
        self._renewed_until_s = -math.inf

    def apply(
        self, decision: Decision[_Arguments], *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Turn:
        now = Now(self.around.now(), self.around.host.utc())
        turn = decision(self.setup, self.state, now, *args, **kwargs)
        self.state = turn.state
        self._enter(turn.entries)
        if turn.orders and all(isinstance(order, messages.Rest) for order in turn.orders):
            self._send(turn)  # a stop does not wait for the disk
        if self.journal.durable:
            self.commit()
        self._send(turn)
        return turn

    def _send(self, turn: Turn) -> None:
        while turn.orders:
            self.bench.send(turn.orders.pop(0))

    def log(self, kind: EventKind, severity: Severity, source: str, message: str) -> None:
        self._enter(
            [Event(self.around.now(), self.around.host.utc(), kind, severity, source, storable(message))]
        )

    def _enter(self, entries: Sequence[Entry]) -> None:
        self.journal.add(*entries)
        for event in (entry for entry in entries if isinstance(entry, Event)):
            for listener in self.listeners:
                listener.event(event)

    def renew_lease(self, waiting_s: float) -> None:
        """Keep the pumps and outputs through a wait of this length."""
        if (until_s := self.around.host.now() + waiting_s) > self._renewed_until_s:
            self._renewed_until_s = until_s + _RENEW_EVERY_S
            self.bench.send(messages.Renew(waiting_s + _RENEW_EVERY_S))

    def listen(self) -> None:
        """Take in what the bench has said. A service that is lost is replaced in the background."""
        if heard := self.bench.receive():
            self.hear(heard)

    def hear(self, heard: Sequence[messages.Report]) -> None:
        if any(isinstance(report, messages.Attached) for report in heard):
            heard = [*left_reports(self.run), *heard]
        self.apply(reports.hear, heard)
        for report in heard:
            if isinstance(report, messages.Revoked):
                self.revoked = report
            elif isinstance(report, messages.Lost) or (
                isinstance(report, messages.Attached) and report.problems
            ):
                known = {name: device.identity for name, device in self.state.devices.items()}
                terms = replace(self._terms, identities=known)
                self.bench.reattach(terms, self.around.zero_s or 0.0)
            elif isinstance(report, messages.Attached):
                self._renewed_until_s = -math.inf  # a new service has heard of no renewal
                self.commit(at_once=True)
                with suppress(OSError):
                    self.run.forget_halted()
            elif isinstance(report, messages.Hello) and report.release != messages.release():
                users = " and ".join(report.holders) or "another run"
                cure = "it ends, and this release's takes over, once no run uses it"
                self.log(
                    "device",
                    "warning",
                    "bench",
                    f"{users} started a bench service of another release; {cure}",
                )

    def commit(self, *, at_once: bool = False) -> None:
        journal = self.journal
        if journal.lost and not journal.trouble:
            lost, journal.lost = journal.lost, 0
            self.log("gap", "critical", "log", f"{lost} records were lost while the disk was full")
        # An emulated plant is saved along with the state, but not the service that is busy with a dose.
        if at_once or (
            journal.due and (journal.durable or not any(p.intent for p in self.state.pumps.values()))
        ):
            journal.commit(self._checkpoint())
            if self.has_unheard_sample and not journal.trouble:
                self.has_unheard_sample = False
                self.worker.notify()

    def _checkpoint(self) -> dict[str, Any]:
        """With the estimates to go on with while the next worker starts."""
        return {
            "control": checkpoint.dump(self.state),
            "clock": self.around.snapshot(),
            "estimates": self.estimates,
        }

    def withdrawals(self) -> dict[str, float]:
        try:
            return self.journal.withdrawals()
        except sqlite3.Error as error:
            raise HilError(f"the lab samples cannot be read: {error}") from error

    def storage_conditions(self) -> Iterator[Condition]:
        journal, least_mb = self.journal, self.setup.file.safety.min_free_disk_mb
        if journal.trouble:
            yield Condition("log", journal.trouble, critical=True)
        if journal.free_mb < 1.2 * least_mb and (
            journal.free_mb < least_mb or "disk" in self.state.alarms.active
        ):
            yield Condition("disk", f"the run's disk has only {journal.free_mb:.0f} MB left; make room")

    def status(self) -> Status:
        status = status_of(self.setup, self.state, self.manifest, self.around.now(), self.worker.estimates)
        status["alive"], status["pid"], status["updated_utc"] = True, os.getpid(), time.time()
        return status
