"""Keeps the cycle on a fixed grid of times, and does the chores in between."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from hil.control import states
from hil.control.alarms import Condition
from hil.control.brake import Brake
from hil.control.controller import Controller
from hil.control.orders import Orders
from hil.control.overview import overview
from hil.record import commands
from hil.record.directory import RunDirectory
from hil.text import duration

_TICK_S = 0.05
_PUBLISH_EVERY_S = 0.25
_CLOCK_STEP_S = 5.0
_ESTIMATES_AFTER_A_STOP_S = 5.0


class Scheduler:
    """Cycle n is due at origin + n x cycle, so lateness never adds up. A missed one is never made up."""

    def __init__(
        self, controller: Controller, run: RunDirectory, orders: Orders, heartbeat: Callable[[], None]
    ) -> None:
        self._controller, self._run, self._orders, self._heartbeat = controller, run, orders, heartbeat
        self._clock, self._manifest = controller.clock, run.manifest()
        self._brake = Brake(run, controller.bench, controller.clock)
        self._published_at = self._served_at = -math.inf
        self._calendar_s = 0.0
        controller.while_waiting = controller.bench.while_waiting = self._stay_in_touch

    def run(self, cause: str) -> None:
        """Until the run ends. However it ends, the pumps are stopped first."""
        controller = self._controller
        with self._brake.armed():
            try:
                self.publish()
                controller.dosing.stop()  # whatever an earlier program left them doing
                controller.change("pause" if controller.position.paused_by_operator else "start", cause)
                self._keep_time()
            except BaseException as error:
                controller.bench.halt()
                if not states.has_ended(controller.state):
                    controller.change("fault", f"the controller failed: {error!r}")
                raise
            finally:
                self._end()

    def _keep_time(self) -> None:
        controller, cycle_s = self._controller, self._controller.cycle_s
        origin_s, slot = self._clock.begin(), 0
        self._calendar_s = self._clock.utc() - self._clock.glance()
        while not states.has_ended(controller.state) and self._wait(origin_s + slot * cycle_s):
            if missed := math.floor((self._clock.now() - origin_s) / cycle_s - slot + 0.5):
                slot += missed
                cause = "cycles were missed as the PC slept or was overloaded"
                controller.note_gap(origin_s + slot * cycle_s, cause)
                controller.alarms.sound(Condition("gap", cause), self._clock.glance())
                self._do_chores()
                continue
            self._watch_calendar()
            controller.run_cycle(origin_s + slot * cycle_s)
            slot += 1

    def _wait(self, until_s: float) -> bool:
        """False if the run was stopped meanwhile."""
        bench = self._controller.bench
        every_s = bench.keep_alive_s or math.inf
        next_s = min(until_s, self._clock.glance() + every_s)
        while not bench.halted.is_set():
            if self._clock.glance() < next_s:
                self._do_chores()
            if self._clock.wait(next_s, longest_s=_TICK_S, idle=self._controller.position.paused_by_operator):
                if next_s >= until_s:
                    return True
                self._clock.now()
                bench.keep_alive(self._clock.patience(0.0))
                next_s = min(until_s, self._clock.glance() + every_s)
        return False

    def _watch_calendar(self) -> None:
        before_s, self._calendar_s = self._calendar_s, self._clock.utc() - self._clock.glance()
        if abs(step_s := self._calendar_s - before_s) > _CLOCK_STEP_S:
            message = (
                f"the PC's clock was set {'forward' if step_s > 0 else 'back'} by {duration(abs(step_s))}"
            )
            self._controller.log("gap", "warning", "clock", f"{message}; run time is not affected")

    def _do_chores(self) -> None:
        if time.monotonic() - self._served_at > _TICK_S:
            self._served_at = time.monotonic()
            with suppress(OSError):
                commands.serve(self._run, self._carry_out)
            self._controller.commit()
            self._stay_in_touch()

    def _carry_out(self, name: str, arguments: dict[str, object]) -> str:
        answer = self._orders.carry_out(name, arguments)
        self.publish()  # so that the status is never behind the answer
        return answer

    def _stay_in_touch(self) -> None:
        self._heartbeat()
        for condition in self._controller.supervisor.check():
            self._controller.alarms.sound(condition, self._clock.glance())
        if time.monotonic() - self._published_at > _PUBLISH_EVERY_S:
            self.publish()

    def publish(self) -> None:
        self._published_at = time.monotonic()
        status = overview(self._controller, self._manifest)
        with suppress(OSError):  # the journal raises the alarm about a full disk
            self._run.write_status(status)
        for listener in self._controller.log.listeners:
            listener.status(status)

    def _end(self) -> None:
        controller, brake = self._controller, self._brake
        controller.bench.halted.set()
        if not states.has_ended(controller.state):
            controller.change("stop", brake.cause)
        if controller.interlock and controller.interlock.action == "stop":
            with suppress(OSError):
                self._run.latch_stop(controller.cause)
        controller.close_books(self._clock.now() if brake.time_s is None else brake.time_s)
        self.publish()
        deadline = time.monotonic() + (math.inf if controller.finished else _ESTIMATES_AFTER_A_STOP_S)
        signals = brake.signals
        while (
            not controller.supervisor.wait(_TICK_S)
            and time.monotonic() < deadline
            and brake.signals == signals
        ):
            self._stay_in_touch()
        controller.commit(at_once=True)
        self.publish()
