"""One cycle: read, check, record, estimate, decide, limit, record the intent, dose, record the outcome."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from hil.control import states
from hil.control.alarms import Alarms, Condition
from hil.control.bench import Bench
from hil.control.clock import Clock
from hil.control.dosing import Dosing
from hil.control.events import EventLog
from hil.control.inputs import Stretch, model_inputs
from hil.control.inventory import Inventory
from hil.control.profile import Profile
from hil.control.sensors import Sensors
from hil.control.situation import Demand, Situation
from hil.control.supervisor import Supervisor
from hil.experiment.schema import Experiment
from hil.record.entries import Cycle, Severity
from hil.record.journal import Journal
from hil.record.status import State

_LONGEST_READ_S = 10.0
_LONGEST_WAIT_FOR_ESTIMATES_S = 5.0
_ROUNDING_S = 1e-6


@dataclass
class Position:
    """Where the run stands, as of its last cycle."""

    cycle: int = -1
    time_s: float = 0.0
    last_sample: int = -1  # counted in `estimate_every`
    requested_per_s: float = 0.0
    delivered_per_s: float = 0.0
    flows_ml_s: dict[str, float] = field(default_factory=dict)
    set_points: dict[str, float] = field(default_factory=dict)
    paused_by_operator: bool = False
    finished: bool = False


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
        self.position = Position()
        self.state: State = "idle"
        self.cause = "starting"
        self.until_s = math.inf
        self.sensors = Sensors(experiment, units)
        self.stock = Inventory(experiment)
        self.dosing = Dosing(experiment, bench, self.stock, clock, journal, log)
        self.profile = Profile(experiment, log)
        self.alarms = Alarms(log)
        self.while_waiting: Callable[[], None] = lambda: None
        self._trouble = ""
        self._unheard = False  # whether the worker has yet to be told of a sample

    def run_cycle(self, time_s: float) -> None:
        late_s = self.clock.now() - time_s
        measured_before = self.sensors.believable
        readings = self.bench.read(self.clock.patience(min(0.5 * self.cycle_s, _LONGEST_READ_S)))
        if self.bench.halted.is_set():
            return
        rows = self.sensors.take(readings, self.position.cycle + 1, time_s, self.clock.utc())
        sampled = self._sample_is_due(time_s)
        inputs = self._record(time_s, late_s, sampled, measured_before or self.sensors.believable)
        self.journal.add(*rows)
        if sampled and self.profile.needs_estimates:
            self.commit(at_once=True)
            self.await_estimates(self.clock.patience(min(0.1 * self.cycle_s, _LONGEST_WAIT_FOR_ESTIMATES_S)))
        demand = self._decide(self._situation(inputs))
        if not states.has_ended(self.state):
            self.dosing.give(demand, self.position.cycle, time_s, self.commit_if_durable)
            self.alarms.update(self._conditions(), time_s)
            self.commit()
            self.bench.revive(self.clock.patience(0.0))

    def _sample_is_due(self, time_s: float) -> bool:
        every_s = self.experiment.file.timing.estimate_every_s
        sample = math.floor((time_s + _ROUNDING_S) / every_s) if every_s else self.position.cycle + 1
        due, self.position.last_sample = sample != self.position.last_sample, sample
        self._unheard |= due
        return due

    def _record(
        self, time_s: float, late_s: float, sampled: bool, measured: Mapping[str, float]
    ) -> dict[str, float]:
        """Close the books on the time since the last cycle, and enter this one."""
        position, unit_s, before_ml = self.position, self.experiment.seconds_per_unit, self.stock.volume_ml
        moved_ml = self.stock.book(self.dosing.settle(time_s))
        fed_ml = sum(moved_ml[pump] for pump in self.stock.feed_pumps)
        stretch = Stretch(position.time_s, time_s, moved_ml, fed_ml, (before_ml + self.stock.volume_ml) / 2)
        position.cycle, position.time_s = position.cycle + 1, time_s
        position.delivered_per_s = stretch.dilution_per_s
        position.flows_ml_s = {pump: stretch.per_s(ml) for pump, ml in moved_ml.items()}
        series = self.clock.series() | {f"set_point.{name}": v for name, v in position.set_points.items()}
        if self.experiment.file.vessel:
            series |= {f"pump.{pump}": 60 * flow for pump, flow in position.flows_ml_s.items()}
            series["volume"] = self.stock.volume_ml
            series["dilution.requested"] = position.requested_per_s * unit_s
            series["dilution.delivered"] = position.delivered_per_s * unit_s
        if self.stock.withdrawn_ml:
            series["withdrawn"] = self.stock.withdrawn_ml
        inputs = model_inputs(self.experiment, stretch, measured)
        self.journal.add(
            Cycle(position.cycle, time_s, self.clock.utc() - late_s, late_s, sampled, inputs, series)
        )
        return inputs

    def _situation(self, inputs: Mapping[str, float]) -> Situation:
        time_s = self.position.time_s
        oldest_s = time_s - 3 * max(self.experiment.file.timing.estimate_every_s or 0.0, self.cycle_s)
        blind = self.sensors.at_fault & self.experiment.noise.keys()
        estimates = {
            name: estimate
            for name, estimate in self.supervisor.estimates.items()
            if not blind
            and estimate["time_s"] >= oldest_s
            and estimate["status"] not in ("failed", "contradicted")
        }
        fed_ml = sum(self.dosing.accounts[pump].total_ml for pump in self.stock.feed_pumps)
        delivered_per_s, measurements = self.position.delivered_per_s, self.sensors.believable
        return Situation(
            time_s, self.stock.volume_ml, fed_ml, delivered_per_s, inputs, measurements, estimates
        )

    def _decide(self, situation: Situation) -> Demand:
        position, demand = self.position, Demand({}, harvest=self.stock.level_ml is not None)
        span_s = min(self.cycle_s, self.until_s - situation.time_s)
        if span_s <= _ROUNDING_S:
            self.finish("the time set for the run is over")
        elif not position.paused_by_operator:
            if (wanted := self.profile.demand(situation, span_s)) is None:
                self.finish("the profile is finished")
            demand = wanted or demand
        position.requested_per_s = demand.total_ml / self.cycle_s / max(situation.volume_ml, 1e-9)
        position.set_points, self._trouble = dict(demand.set_points), demand.trouble
        return demand

    def _conditions(self) -> Iterator[Condition]:
        yield from self.bench.conditions()
        yield from self.sensors.conditions()
        yield from self.dosing.conditions()
        if self._trouble:
            yield Condition("feedback", self._trouble, critical=True)
        if self.journal.trouble:
            yield Condition("log", self.journal.trouble, critical=True)

    def change(self, trigger: states.Trigger, cause: str) -> None:
        """The only way from one state to another. No pump is left running in any but `running`."""
        self.state, self.cause = states.after(self.state, trigger), cause
        severities: dict[State, Severity] = {"faulted": "critical", "paused": "warning"}
        self.log("state", severities.get(self.state, "info"), "controller", f"{self.state}: {cause}")
        if self.state == "paused":
            self.dosing.stop()

    def finish(self, cause: str) -> None:
        self.position.finished = True
        self.change("stop", cause)

    def close_books(self, halted_s: float) -> None:
        """Confirm that every pump has stopped, and record what they gave since the last cycle."""
        self.dosing.held_back = ""
        self.dosing.stop(since_s=halted_s)
        for condition in self.dosing.conditions():
            self.alarms.sound(condition, halted_s)
        if self.position.cycle >= 0 and not self.position.finished and halted_s > self.position.time_s:
            self._record(halted_s, 0.0, False, self.sensors.believable)
        self.position.requested_per_s = 0.0
        self.commit(at_once=True)

    def commit(self, *, at_once: bool = False) -> None:
        self.journal.add(*self.log.drain())
        if at_once or self.journal.due:
            if self._unheard:  # where time can wait, the worker is never more than one batch behind
                self.await_estimates(self.clock.patience(0.0))
            self.journal.commit(self.snapshot())
            if self._unheard and not self.journal.trouble:
                self._unheard = False
                self.supervisor.notify()

    def commit_if_durable(self) -> None:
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
        parts: dict[str, Any] = {name: getattr(self, name).snapshot() for name in _PARTS}
        identities = {name: station.status["identity"] for name, station in self.bench.stations.items()}
        return parts | {"position": vars(self.position), "identities": identities}


_PARTS = ("clock", "sensors", "stock", "dosing", "profile", "alarms")
