"""Gives the doses: record the intent, tell the pump once, record the outcome."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import drivers
from hil.control.alarms import Condition, Log
from hil.control.bench import Bench
from hil.control.clock import Clock
from hil.control.inventory import Inventory
from hil.control.ledger import Account
from hil.control.planner import Line, plan
from hil.control.situation import Demand
from hil.experiment.schema import Experiment
from hil.record.entries import DoseRecord
from hil.record.journal import Journal
from hil.run.stop import unstopped_message

_GUARD_REACTS_WITHIN_S = 2.0


class Dosing:
    def __init__(
        self, experiment: Experiment, bench: Bench, stock: Inventory, clock: Clock, journal: Journal, log: Log
    ) -> None:
        self._file, self._bench, self._stock = experiment.file, bench, stock
        self._clock, self._journal, self._log = clock, journal, log
        self.accounts = {name: Account() for name in self._file.pumps}
        self.corrections = dict.fromkeys(self.accounts, 1.0)  # of the calibration, from a balance
        self.unstopped: dict[str, str] = {}
        self.held_back = ""
        self._lead_s = 0.0  # how far into recent cycles the last pump has started
        self._settled_ml = dict.fromkeys(self.accounts, 0.0)
        self._intended: dict[str, tuple[DoseRecord, bool, float | None]] = {}
        self._interruptions = {name: bench.station_of[name].interruptions for name in self.accounts}

    @property
    def lines(self) -> dict[str, Line]:
        # A finite dose ends before the next cycle begins, so that none is ever cut short by its successor.
        cycle_s = self._file.timing.cycle_s
        window_s = max(0.5 * cycle_s, cycle_s - 1.5 * self._lead_s)
        return {
            name: Line(
                self._bench.wired.pumps[name] if self._bench.station_of[name].ready else None,
                self._file.pumps[name].factor * self.corrections[name],
                account,
                window_s,
            )
            for name, account in self.accounts.items()
        }

    @property
    def least_dose_ml(self) -> dict[str, float]:
        cycle_s = self._file.timing.cycle_s
        return {name: line.least_dose_ml(cycle_s) for name, line in self.lines.items()}

    def settle(self, time_s: float) -> dict[str, float]:
        """What each pump has delivered since this was last asked."""
        for name, account in self.accounts.items():
            account.book(time_s)
            station = self._bench.station_of[name]
            interrupted = station.interruptions != self._interruptions[name]
            self._interruptions[name] = station.interruptions
            if interrupted or (not station.ready and not account.is_running):
                account.doubt("the pump may have stopped early")
            if not account.is_running:
                self._close(name, time_s)
            elif interrupted:
                self.stop([name])
        pumped_ml = {
            name: account.total_ml - self._settled_ml[name] for name, account in self.accounts.items()
        }
        self._settled_ml = {name: account.total_ml for name, account in self.accounts.items()}
        return pumped_ml

    def give(self, demand: Demand, cycle: int, due_s: float, commit: Callable[[], None]) -> None:
        self._lead_s = max(0.9 * self._lead_s, self._clock.now() - due_s)
        cycle_s, lines = self._file.timing.cycle_s, self.lines
        self._stock.hold_level(demand.harvest)
        planned = plan(demand, lines, self._stock, self._file.safety, cycle_s)
        self.held_back = planned.held_back
        for name, carried_ml in planned.carried_ml.items():
            self.accounts[name].carried_ml = carried_ml
        # A pump that holds a speed must be told to stop. A finite dose may run to its end.
        running_on = [name for name, a in self.accounts.items() if a.is_running and a.endless]
        self.stop(
            [name for name in dict.fromkeys([*running_on, *self.unstopped]) if name not in planned.doses]
        )
        if not planned.doses:
            return
        for name, dose in planned.doses.items():
            volume_ml, rate_ml_min = (
                dose.volume_ml * lines[name].factor,
                dose.rate_ml_min * lines[name].factor,
            )
            record = DoseRecord(cycle, name, self._clock.now(), self._clock.utc(), volume_ml, rate_ml_min)
            watchdog_s = self._bench.wired.pumps[name].limits.watchdog_s
            self._intended[name] = record, dose.endless, watchdog_s and record.time_s + cycle_s + watchdog_s
            self._journal.add(record)
        commit()
        harvest = {name: dose for name, dose in planned.doses.items() if name in self._stock.harvest_pumps}
        feed = {name: dose for name, dose in planned.doses.items() if name not in harvest}
        if self._start(harvest):
            self._start(feed)
        else:
            self.held_back = "" if self._bench.halted.is_set() else "the harvest failed"
            for name in feed:
                self._enter(name, "refused", self.held_back or "the run is stopping")
            self.stop([name for name in self._stock.feed_pumps if self.accounts[name].is_running])
        self._lead_s = max(self._lead_s, self._clock.now() - due_s)

    def _start(self, doses: Mapping[str, drivers.Dose]) -> bool:
        """Whether all were confirmed. Stopping any other keeps the doubt about it small."""
        outcomes = self._bench.start(doses, self._clock.patience(0.4 * self._file.timing.cycle_s))
        for name, (outcome, detail) in outcomes.items():
            self._enter(name, outcome, detail)
        failed = {name: result for name, result in outcomes.items() if result[0] != "confirmed"}
        if not self._bench.halted.is_set():
            for name, (outcome, detail) in failed.items():
                self._log("device", "warning", name, f"the dose of {name} is {outcome}: {detail}")
            self.stop([name for name in failed if self.accounts[name].is_running])
        return not failed

    def _enter(self, name: str, outcome: str, detail: str) -> None:
        record, endless, watchdog_at_s = self._intended.pop(name)
        record = replace(
            record, outcome=outcome, detail=detail, time_s=self._clock.now(), utc=self._clock.utc()
        )
        if outcome == "refused":
            self._journal.add(replace(record, delivered_ml=0.0))
            return
        self._close(name, record.time_s)
        self.accounts[name].open(record, endless, watchdog_at_s)
        self.unstopped.pop(name, None)
        self._journal.add(record)

    def stop(self, pumps: list[str] | None = None, since_s: float | None = None) -> None:
        """These pumps, or all. `since_s` is when an earlier halt stopped them, if one did."""
        if pumps is None:
            pumps, self.held_back = list(self.accounts), ""
        time_s = self._clock.now() if since_s is None else since_s
        failures = self._bench.stop(pumps)
        for name in pumps:
            if name in failures:
                self.unstopped[name] = failures[name]
                self.accounts[name].doubt("it could not be stopped")
            else:
                self.unstopped.pop(name, None)
                self._close(name, time_s)

    def lose_sight(self) -> None:
        """Nobody watched the pumps for a while, and one that holds a speed may have lost power meanwhile."""
        for account in self.accounts.values():
            if account.endless:
                account.doubt("nobody saw whether it ran on")

    def _close(self, name: str, time_s: float) -> None:
        if record := self.accounts[name].close(time_s):
            self._journal.add(record)

    def conditions(self) -> Iterator[Condition]:
        if self.held_back:
            yield Condition("limiter", f"pumping is held back: {self.held_back}")
        for name, why in self.unstopped.items():
            yield Condition(f"unstopped:{name}", unstopped_message(name, why), critical=True)

    def snapshot(self) -> dict[str, Any]:
        return {
            "accounts": {name: account.snapshot() for name, account in self.accounts.items()},
            "corrections": self.corrections,
            "settled_ml": self._settled_ml,
            "intended": {name: [asdict(record), *rest] for name, (record, *rest) in self._intended.items()},
        }

    def restore(self, state: dict[str, Any], halted_s: Mapping[str, float]) -> None:
        """`halted_s` says when someone else stopped each pump, after the controller had died."""
        unwatched_s = self._file.timing.cycle_s + _GUARD_REACTS_WITHIN_S
        for name in self.accounts.keys() & state["accounts"].keys():
            account = self.accounts[name] = Account.restored(state["accounts"][name])
            self.corrections[name], self._settled_ml[name] = (
                state["corrections"][name],
                state["settled_ml"][name],
            )
            if name in state["intended"]:
                fields, endless, watchdog_at_s = state["intended"][name]
                self._close(name, fields["time_s"])
                account.open(DoseRecord(**fields), endless, watchdog_at_s)
                account.doubt("the controller died before the pump answered")
                self._log("gap", "warning", name, f"a dose of {name} was never confirmed; it is not repeated")
            ended_s = halted_s.get(name, self._clock.now())
            if account.dose and account.endless and ended_s > account.dose.time_s + unwatched_s:
                account.doubt("nobody saw whether it ran on")  # it may have lost power with the PC
            if name in halted_s:
                self._close(name, ended_s)
