"""One cycle: read, check, record, estimate, decide, limit, record the intent, dose, record the outcome."""

import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from drivers import Reading
from hil.control import interlocks, states
from hil.control.alarms import Alarms, Condition
from hil.control.bench import Bench
from hil.control.clock import Clock
from hil.control.dosing import Dosing
from hil.control.events import EventLog
from hil.control.gauges import Gauges
from hil.control.inputs import Stretch, model_inputs
from hil.control.inventory import Inventory
from hil.control.position import ROUNDING_S, Position
from hil.control.profile import Profile
from hil.control.sensors import Sensors
from hil.control.situation import Demand, Situation
from hil.control.supervisor import Supervisor
from hil.errors import HilError
from hil.experiment.derived import derive
from hil.experiment.schema import Experiment
from hil.record.entries import Cycle, Severity
from hil.record.journal import Journal
from hil.record.status import State
from hil.text import duration

_LONGEST_READ_S = 10.0
_LONGEST_WAIT_FOR_ESTIMATES_S = 5.0
_SAMPLES_UNTIL_STALE = 3
_UNWATCHED_S = 30.0
_SEVERITIES: dict[State, Severity] = {"faulted": "critical", "paused": "warning"}


class Controller:
    def __init__(
        self,
        experiment: Experiment,
        clock: Clock,
        bench: Bench,
        journal: Journal,
        supervisor: Supervisor,
        log: EventLog,
        units: Mapping[str, str],
    ) -> None:
        self.experiment, self.clock, self.bench = experiment, clock, bench
        self.journal, self.supervisor, self.log = journal, supervisor, log
        self.cycle_s = experiment.file.timing.cycle_s
        self.until_s = math.inf
        self.state: State = "idle"
        self.cause = "starting"
        self.finished = False
        self.interlock: Condition | None = None  # the one whose action is in force
        self.position = Position()
        self.sensors = Sensors(experiment, units)
        self.stock = Inventory(experiment)
        self.dosing = Dosing(experiment, bench, self.stock, clock, journal, log)
        self.gauges = Gauges(experiment, self.sensors, self.stock, self.dosing, log)
        self.limits = interlocks.Limits(experiment.file.limits)
        self.profile = Profile(experiment, log)
        self.alarms = Alarms(log)
        self.while_waiting: Callable[[], None] = lambda: None
        self._unheard = False  # whether the worker has yet to be told of a sample

    def run_cycle(self, time_s: float) -> None:
        late_s, measured_before = self.clock.now() - time_s, self.sensors.believable
        readings = self.bench.read(self.clock.patience(min(0.5 * self.cycle_s, _LONGEST_READ_S)))
        if self.bench.halted.is_set():
            return
        self._take(readings, time_s)
        sampled = self.position.take_sample(time_s, self.experiment.file.timing.estimate_every_s)
        self.position.planned_until_s = time_s + self.cycle_s
        stretch = self._book(time_s)
        self.gauges.weigh()
        inputs = self._record(stretch, late_s, sampled, self.sensors.believable | measured_before)
        if sampled and (self.profile.needs_estimates or self.limits.need_estimates):
            self.commit(at_once=True)
            self.await_estimates(self.clock.patience(min(0.1 * self.cycle_s, _LONGEST_WAIT_FOR_ESTIMATES_S)))
        situation = self._situation(inputs)
        conditions = list(self._interlocks(situation))
        demand = self._decide(situation, interlocks.gravest(conditions))
        if self.state == "running":
            self.dosing.give(demand, self.position.cycle, time_s, self._commit_intent)
        elif self.state == "paused":
            self.dosing.stop(list(self.dosing.unstopped))
        self.alarms.update([*conditions, *self._troubles(demand)], time_s)
        self.commit()
        self.bench.revive(self.clock.patience(0.0))

    def _take(self, readings: Mapping[str, Reading], time_s: float) -> None:
        sensors, cycle, utc = self.sensors, self.position.cycle + 1, self.clock.utc()
        self.journal.add(*sensors.take(readings, cycle, time_s, utc))
        derived = derive(
            self.experiment.file.derived,
            sensors.fresh,
            sensors.units,
            self.stock.volume_ml,
            utc,
        )
        self.journal.add(*sensors.take(derived, cycle, time_s, utc))

    def _book(self, time_s: float) -> Stretch:
        """Close the books on the time since the last cycle."""
        start_s, before_ml = self.position.time_s, self.stock.volume_ml
        moved_ml = self.stock.book(self.dosing.settle(time_s), time_s - start_s)
        self.gauges.count(moved_ml)
        fed_ml = sum(moved_ml[pump] for pump in self.stock.feed_pumps)
        return Stretch(start_s, time_s, moved_ml, fed_ml, (before_ml + self.stock.volume_ml) / 2)

    def _record(
        self, stretch: Stretch, late_s: float, sampled: bool, measured: Mapping[str, float]
    ) -> dict[str, float]:
        position, unit_s = self.position, self.experiment.seconds_per_unit
        position.advance(stretch)
        series = self.clock.series() | {f"set_point.{name}": v for name, v in position.set_points.items()}
        if self.experiment.file.vessel:
            series |= {f"pump.{pump}": 60 * stretch.per_s(ml) for pump, ml in stretch.moved_ml.items()}
            series["volume"] = self.stock.volume_ml
            series["dilution.requested"] = position.requested_per_s * unit_s
            series["dilution.delivered"] = position.delivered_per_s * unit_s
        if self.stock.withdrawn_ml:
            series["withdrawn"] = self.stock.withdrawn_ml
        inputs = model_inputs(self.experiment, stretch, measured)
        utc = self.clock.utc() - (self.clock.glance() - stretch.end_s)
        self.journal.add(Cycle(position.cycle, stretch.end_s, utc, late_s, sampled, inputs, series))
        self._unheard |= sampled
        return inputs

    def _situation(self, inputs: Mapping[str, float]) -> Situation:
        position, sample_s = self.position, self.experiment.file.timing.estimate_every_s or 0.0
        oldest_s = position.time_s - _SAMPLES_UNTIL_STALE * max(sample_s, self.cycle_s)
        blind = self.sensors.at_fault & self.experiment.noise.keys()
        estimates = {
            name: estimate
            for name, estimate in ({} if blind else self.supervisor.estimates).items()
            if estimate["time_s"] >= oldest_s and estimate["status"] not in ("failed", "contradicted")
        }
        return Situation(
            time_s=position.time_s,
            volume_ml=self.stock.volume_ml,
            fed_ml=sum(self.dosing.accounts[pump].total_ml for pump in self.stock.feed_pumps),
            delivered_per_s=position.delivered_per_s,
            inputs=inputs,
            measurements=self.sensors.believable,
            estimates=estimates,
            overruled=bool(self.interlock or self.dosing.held_back or self.state == "paused"),
        )

    def _interlocks(self, situation: Situation) -> Iterator[Condition]:
        active = self.alarms.active
        yield from self.sensors.conditions()
        yield from self.limits.conditions(situation, active)
        yield from self.gauges.conditions(active)
        yield from interlocks.vessel_conditions(self.stock, self.dosing.lines, active)
        yield from interlocks.bottle_conditions(self.stock, self.dosing.least_dose_ml, active)

    def _decide(self, situation: Situation, interlock: Condition | None) -> Demand:
        """The profile's clock stops for an operator's pause, and runs on under an interlock."""
        position, demand = self.position, Demand({})
        span_s = min(self.cycle_s, self.until_s - situation.time_s)
        self.profile.watch(situation)
        self._obey(interlock)
        if self.state == "faulted":
            return demand
        if span_s <= ROUNDING_S:
            self._finish("the time set for the run is over")
        elif not position.paused_by_operator:
            if (wanted := self.profile.demand(situation, span_s)) is None:
                self._finish("the profile is finished")
            demand = wanted or demand
        if self.state == "running" and interlock:
            fallback_ml = self.experiment.file.safety.fallback_rate_per_s * situation.volume_ml * span_s
            if self.experiment.file.safety_filter:  # what it allowed is still the most that is safe
                fallback_ml = min(fallback_ml, demand.total_ml)
            demand = demand.with_total(fallback_ml, self.stock.feed_pumps)
        position.requested_per_s = demand.total_ml / self.cycle_s / max(situation.volume_ml, 1e-9)
        position.set_points = dict(demand.set_points)
        return demand

    def _obey(self, interlock: Condition | None) -> None:
        self.interlock = interlock
        if interlock and interlock.action == "stop":
            self.change("fault", interlock.message)
        elif interlock and interlock.action == "pause":
            if self.state == "running":
                self.change("pause", interlock.message)
        elif self.state == "paused" and not self.position.paused_by_operator:
            self.change("resume", "the interlock has cleared")

    def _troubles(self, demand: Demand) -> Iterator[Condition]:
        """What calls for an alarm, having been dealt with as well as can be."""
        yield from self.bench.conditions()
        yield from self.dosing.conditions()
        yield from self.supervisor.conditions()
        yield from interlocks.storage_conditions(
            self.journal, self.experiment.file.safety, self.alarms.active
        )
        if demand.trouble:
            yield Condition("feedback", demand.trouble, critical=True)

    def change(self, trigger: states.Trigger, cause: str) -> None:
        """The only way from one state to another. No pump is left running in any but `running`."""
        self.state, self.cause = states.after(self.state, trigger), cause
        self.log("state", _SEVERITIES.get(self.state, "info"), "controller", f"{self.state}: {cause}")
        if self.state == "paused":  # a run that ends has its stop latched first, and then closes its books
            self.dosing.stop()

    def _finish(self, cause: str) -> None:
        self.finished = True
        self.change("stop", cause)

    def note_gap(self, end_s: float, cause: str) -> None:
        """No cycle ran from the last one until this time."""
        start_s = self.position.planned_until_s
        gap_s = max(0.0, end_s - start_s)
        self.position.planned_until_s += gap_s
        if gap_s > _UNWATCHED_S:
            self.dosing.lose_sight()
        if gap_s > ROUNDING_S and start_s > self.position.time_s:
            # An entry of its own for the last dose, lest the observers spread it over the whole gap.
            self._record(self._book(start_s), 0.0, False, self.sensors.believable)
            self.position.requested_per_s = 0.0
        if (
            runs_on := self.experiment.file.timing.profile_runs_in_outage
            and not self.position.paused_by_operator
        ):
            self.profile.pass_time(gap_s)
        policy = "ran on" if runs_on else "waited"
        self.log("gap", "warning", "controller", f"{cause}: a gap of {duration(gap_s)}; the profile {policy}")

    def book_lab_samples(self) -> None:
        try:
            self.stock.withdraw(self.journal.withdrawn_ml())
        except sqlite3.Error as error:
            raise HilError(f"the lab samples cannot be read: {error}") from error

    def close_books(self, halted_s: float) -> None:
        """Confirm that every pump has stopped, and record what they gave since the last cycle."""
        self.dosing.stop(since_s=halted_s)
        self.alarms.update(self.dosing.conditions(), halted_s, among="unstopped:")
        if self.position.cycle >= 0 and not self.finished and halted_s > self.position.time_s:
            self._record(self._book(halted_s), 0.0, False, self.sensors.believable)
        self.position.requested_per_s = 0.0
        self.commit(at_once=True)
        storage = interlocks.storage_conditions(self.journal, self.experiment.file.safety, self.alarms.active)
        self.alarms.update(storage, halted_s, among="log")

    def commit(self, *, at_once: bool = False) -> None:
        if self.journal.lost and not self.journal.trouble:
            self.log(
                "gap", "critical", "log", f"{self.journal.lost} records were lost while the disk was full"
            )
            self.journal.lost = 0
        self.journal.add(*self.log.drain())
        if at_once or self.journal.due:
            if self._unheard:  # where time can wait, the worker is never more than one batch behind
                self.await_estimates(self.clock.patience(0.0))
            self.journal.commit(self.snapshot())
            if self._unheard and not self.journal.trouble:
                self._unheard = False
                self.supervisor.notify()

    def _commit_intent(self) -> None:
        """A batch never ends between an intent and its dose, since the plant is saved along with it."""
        if self.journal.durable:
            self.commit()

    def await_estimates(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not self.bench.halted.is_set() and (left_s := deadline - time.monotonic()) > 0:
            if self.supervisor.wait(min(left_s, 0.05)):
                return
            self.while_waiting()

    def snapshot(self) -> dict[str, Any]:
        state = {name: getattr(self, name).snapshot() for name in ("clock", "dosing", *_PLAIN_PARTS)}
        identities = {name: station.status["identity"] for name, station in self.bench.stations.items()}
        estimates = self.supervisor.estimates  # to go on with, while the next worker starts
        return state | {"position": vars(self.position), "identities": identities, "estimates": estimates}

    def restore(self, state: dict[str, Any], halted_s: Mapping[str, float]) -> None:
        """`halted_s` says when someone else stopped each pump, after the controller had died."""
        self.position = Position(**state["position"])
        for name in _PLAIN_PARTS:
            getattr(self, name).restore(state[name])
        self.dosing.restore(state["dosing"], halted_s)
        kept = state["estimates"].keys() & self.experiment.file.observers.keys()
        self.supervisor.estimates = {name: state["estimates"][name] for name in sorted(kept)}
        self.book_lab_samples()
        self._unheard = True


_PLAIN_PARTS = ("sensors", "stock", "gauges", "limits", "profile", "alarms")
