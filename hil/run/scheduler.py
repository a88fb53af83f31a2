"""Keeps the cycles on their grid of times, and in between hears the bench and the operator.

It waits for no wire.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hil.bench import messages
from hil.bench.output import LONGEST_STOP_S, NAMED_AFTER_S
from hil.control import commands, continuity, cycle
from hil.control.lifecycle import has_ended
from hil.control.state import FEED
from hil.errors import HilError
from hil.record import commands as mailbox
from hil.record.directory import ALL_OFF
from hil.run.controller import Controller
from hil.run.signals import Signals
from hil.run.surroundings import TICK_S
from hil.text import duration, unstopped_message

_PUBLISH_EVERY_S = 0.25
_CLOCK_STEP_S = 5.0
_FIRST_READINGS_S = 5.0
_LONGEST_WAIT_FOR_ESTIMATES_S = 5.0
_ESTIMATES_AFTER_A_STOP_S = 5.0


class Scheduler:
    def __init__(self, controller: Controller) -> None:
        self.controller, self._around, self._run = controller, controller.around, controller.run
        self._signals = Signals()
        self._stop_cause = ""
        self._truth: dict[str, float] = {}
        self._published_at = self._served_at = -math.inf
        self._calendar_s = 0.0
        self._pausing: list[tuple[mailbox.Request, str]] = []  # answered once the pumps have

    def run(self, cause: str, outage: str = "") -> None:
        """Until the run ends. However it ends, the outputs are made safe first."""
        with self._signals:
            try:
                self.begin(cause, outage)
                while self.next_cycle():
                    pass
            except Exception as error:
                self.controller.apply(continuity.end, "fault", f"the controller failed: {error!r}")
                self.end()
                raise
            self.end()

    def begin(self, cause: str, outage: str = "") -> None:
        """`outage` says why a run that is resumed was down."""
        controller, around = self.controller, self._around

        def is_ready() -> bool:
            state = controller.state
            return not state.is_stopping and all(device.has_reported for device in state.devices.values())

        self.publish()
        self._wait(around.host.now() + _FIRST_READINGS_S, is_ready)
        first_s = around.begin(controller.setup.cycle_s)
        controller.bench.send(messages.SetClock(around.zero_s or 0.0))
        if outage:
            controller.apply(continuity.bridge, first_s, f"the run was down ({outage})", around.truth())
        if not self._stop_cause:
            controller.apply(continuity.begin, first_s, cause)
        self._calendar_s = around.host.utc() - around.now()

    def next_cycle(self) -> bool:
        """Wait for it and run it. False once the run is over."""
        controller, around, setup = self.controller, self._around, self.controller.setup
        if self._stop_cause or not self.wait_until(cycle.due_s(setup, controller.state)):
            return False
        if around.now() - cycle.due_s(setup, controller.state, FEED) >= setup.cycle_s / 2:
            controller.apply(continuity.miss_cycles, around.truth())
            self._do_chores()
            return True
        self._watch_calendar()
        self._truth = around.truth()
        table = controller.apply(cycle.measure, self._truth).state.timetable
        controller.has_unheard_sample |= table.is_sampled
        if not self._gather_estimates(table.is_sampled):
            return False
        troubles = [*controller.worker.conditions(), *controller.storage_conditions()]
        state = controller.apply(cycle.decide, controller.estimates, troubles).state
        if state.paused_by_operator:
            around.idle()
        return not has_ended(state.mode)

    def _gather_estimates(self, is_sampled: bool) -> bool:
        """Feedback waits a tenth of a cycle for those of this very sample.

        False if the run was stopped meanwhile.
        """
        controller, around, worker = self.controller, self._around, self.controller.worker

        def has_answered() -> bool:
            return around.worker_has_answered(worker, self._stay_in_touch)

        if controller.setup.needs_estimates and is_sampled:
            controller.commit(at_once=True)
            around.worker_asked(worker, controller.bench.arrived)
            patience_s = min(0.1 * min(controller.setup.periods_s.values()), _LONGEST_WAIT_FOR_ESTIMATES_S)
            self._wait(around.host.now() + patience_s, has_answered)
        elif controller.has_unheard_sample and (around.is_real or controller.journal.due):
            if not around.is_real:  # where time can wait, the worker is never more than one batch behind
                has_answered()
            controller.commit(at_once=True)
        if around.is_real or not controller.setup.needs_estimates or has_answered():
            controller.estimates = worker.estimates
        return not self._stop_cause

    def wait_until(self, time_s: float) -> bool:
        """False if the run was stopped meanwhile."""
        self.controller.bench.is_patient = True
        self._wait((self._around.zero_s or 0.0) + time_s, lambda: bool(self._stop_cause))
        self.controller.bench.is_patient = False
        return not self._stop_cause

    def _wait(self, until_s: float, is_done: Callable[[], bool]) -> None:
        """Until this time on the host's clock."""
        controller, around = self.controller, self._around
        while True:
            controller.listen()
            left_s = until_s - around.host.now()
            # No chore begins just before a cycle should.
            is_calm = left_s > TICK_S / 2 or not around.is_real
            if time.monotonic() - self._served_at > (TICK_S / 2 if is_calm else 10 * TICK_S):
                self._do_chores()
                left_s = until_s - around.host.now()
            self._heed_stop()
            if left_s <= 1e-7 or is_done():
                return
            seconds = min(left_s, around.longest_wait_s)
            controller.renew_lease(seconds)
            around.wait(controller.bench.arrived, seconds)

    def _watch_calendar(self) -> None:
        before_s, self._calendar_s = self._calendar_s, self._around.host.utc() - self._around.now()
        if abs(step_s := self._calendar_s - before_s) > _CLOCK_STEP_S:
            message = (
                f"the PC's clock was set {'forward' if step_s > 0 else 'back'} by {duration(abs(step_s))}"
            )
            self.controller.log("gap", "warning", "clock", f"{message}; run time is not affected")

    def _do_chores(self) -> None:
        controller, self._served_at = self.controller, time.monotonic()
        with suppress(OSError):
            for request in (
                mailbox.waiting(self._run) if controller.state.mode in ("running", "paused") else ()
            ):
                self._serve(request)
        if self._pausing and not controller.state.is_stopping:
            self._answer_pauses()
        if not (controller.has_unheard_sample and not self._around.is_real and self._is_hurried()):
            controller.commit()
        self._stay_in_touch()

    def _is_hurried(self) -> bool:
        """Whether the next cycle is so near in real time that the log can wait for it."""
        return self._around.longest_wait_s > self.controller.setup.cycle_s

    def _serve(self, request: mailbox.Request) -> None:
        try:
            answer = self.command(request.name, **request.arguments)
        except (HilError, ValueError, KeyError, TypeError) as error:
            request.answer(str(error), done=False)
            return
        if request.name == "pause":
            self._pausing.append((request, answer))
        else:
            self.publish()  # so that the status is never behind the answer
            request.answer(answer, done=True)

    def _answer_pauses(self) -> None:
        self.publish()
        failures = [unstopped_message(name, why) for name, why in self.controller.state.unsafe.items()]
        while self._pausing:
            request, answer = self._pausing.pop()
            request.answer("\n".join(failures) or answer, done=not failures)

    def command(self, command: str, /, **arguments: Any) -> str:
        """Carry out one of the operator's."""
        controller = self.controller
        if command == "inject":
            answer = self._around.inject(**arguments)
            controller.log("operator", "info", command, answer)
        else:
            if command == "rewind":
                arguments, controller.has_unheard_sample = controller.withdrawals(), True
            answer = controller.apply(commands.carry_out, command, arguments).answer
        controller.commit(at_once=True)
        return answer

    def stop(self, cause: str) -> None:
        """Have the run end now, as a latched stop does once it is seen."""
        self._stop_cause = self._stop_cause or cause
        self.controller.bench.arrived.set()

    def _stay_in_touch(self) -> bool:
        """False once the run is to stop."""
        if mishaps := self.controller.worker.check():
            self.controller.apply(continuity.raise_alarms, mishaps)
        with suppress(OSError):
            self._stop_cause = self._stop_cause or self._run.stop_cause() or ""
        if time.monotonic() - self._published_at > _PUBLISH_EVERY_S:
            self.publish()
        return not (self._stop_cause or self._signals.count)

    def _heed_stop(self) -> None:
        if self._stop_cause:
            return
        if self._signals.count:
            self._stop_cause = self._signals.cause
        elif revoked := self.controller.revoked:
            with suppress(OSError):
                self._stop_cause = self._run.stop_cause() or ""
            self._stop_cause = self._stop_cause or "stopped by the operator" + ALL_OFF * revoked.all_off

    def publish(self) -> None:
        self._published_at = time.monotonic()
        status = self.controller.status()
        status["truth"] = self._truth
        with suppress(OSError):  # the journal raises the alarm about a full disk
            self._run.write_status(status)
        for listener in self.controller.listeners:
            listener.status(status)

    def end(self) -> None:
        controller, around, cause = self.controller, self._around, self._stop_cause
        controller.apply(continuity.end, "stop", cause, all_off=cause.endswith(ALL_OFF))
        state, self._published_at = controller.state, math.inf  # nobody is told that it is over before it is
        if self._signals.is_latched or (state.interlock and state.interlock.action == "stop"):
            with suppress(OSError):
                self._run.latch_stop(state.cause)
        patience_s = NAMED_AFTER_S if self._signals.is_urgent or state.service_error else LONGEST_STOP_S
        self._wait(around.host.now() + patience_s + 0.3, lambda: not controller.state.is_stopping)
        with suppress(HilError):  # an emulated culture that has failed has no more truth to tell
            self._truth = self._truth if controller.state.finished else around.truth()
        controller.apply(continuity.close, around.now(), self._truth)
        controller.bench.send(messages.Release())
        controller.bench.close()
        controller.commit(at_once=True)
        controller.apply(continuity.raise_alarms, list(controller.storage_conditions()), "log")
        self._answer_pauses()
        deadline = time.monotonic() + (math.inf if controller.state.finished else _ESTIMATES_AFTER_A_STOP_S)
        signals = self._signals.count
        while (
            not controller.worker.wait(TICK_S)
            and time.monotonic() < deadline
            and self._signals.count == signals
            and not self._signals.is_urgent
        ):
            self._stay_in_touch()
        controller.estimates = controller.worker.estimates
        controller.commit(at_once=True)
        self.publish()
