"""A leased pump: each dose is started at most once, and accounted for as well as the pump can tell."""

import math
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace

import drivers
from drivers.dosing import Head
from drivers.host import Host
from hil.bench.lease import Lease
from hil.bench.messages import Dose, DoseReport, PumpRange, Rested
from hil.bench.output import Output, explain

_SAME_MOMENT_S = 1.0  # a start or a stop that is placed within this is not in doubt
_COUNTER_TOLERANCE = 0.05
_ASKED_AT = 0.9  # of a finite dose, whether it is still running
_ASKED_BEFORE_ITS_END_S = 2.5
_ASKS_WITHOUT_A_COUNTER = 6  # since after a stop nothing shows that such a pump had stalled
_ASKS_APART_S = 8.0


@dataclass
class _Given:
    """The latest dose. Its times are on the PC's clock."""

    dose: drivers.Dose
    report: DoseReport
    started_s: float
    sure_until_s: float  # it is known to have run as told until then
    stopped_s: float = math.inf
    suspicion: str = ""
    is_final: bool = False
    follows_a_failure: bool = False
    asks_s: list[float] = field(default_factory=list)  # whether it still runs, if it volunteers nothing

    def ml_by(self, time_s: float) -> float:
        ml = self.dose.rate_ml_min * max(0.0, min(time_s, self.stopped_s) - self.started_s) / 60
        return ml if self.dose.endless else min(ml, self.dose.volume_ml)

    @property
    def ends_s(self) -> float:
        lasts_s = math.inf if self.dose.endless else self.dose.duration_s
        return min(self.stopped_s, self.started_s + lasts_s)


class LeasedPump(Output):
    def __init__(self, host: Host, lock: threading.RLock, lease: Lease, name: str, head: Head) -> None:
        super().__init__(host, lock, lease, name)
        self._head = head
        self._order: Dose | None = None
        self._last_number: int | None = None
        self._given: _Given | None = None
        self._takes_s: deque[float] = deque([0.3], maxlen=5)  # to start, of late
        self._halted_s = 0.0
        self._halted_ml: float | None = None  # what it had counted of its dose by then

    def hand_over(self, lease: Lease, name: str) -> None:
        """To a new holder, who hears what became of the last dose if that was its own."""
        is_same_run = lease.terms.folder and (lease.terms.folder, name) == (
            self.lease.terms.folder,
            self.name,
        )
        self.lease, self.name, self.given_up_s = lease, name, math.inf
        if not is_same_run:
            self._given = self._last_number = None
        elif self._given:
            lease.tell(self._given.report)

    def tell_range(self) -> None:
        """Raises DeviceError if the device lacks this pump."""
        limits, plan = self._head.limits, self._head.plan
        too_little, enough = 0.0, limits.max_rate_ml_min
        for _ in range(40):  # a pump's steps may make its least more than its limits say
            middle = (too_little + enough) / 2
            too_little, enough = (too_little, middle) if plan(middle, 60.0) else (middle, enough)
        endless = (least := plan(enough, 60.0)) is not None and least.endless
        greatest_ml = self._head.greatest_dose_ml
        self.lease.tell(
            PumpRange(
                self.name,
                enough if endless else limits.min_rate_ml_min,
                limits.max_rate_ml_min,
                0.0 if endless else max(enough, limits.least_dose_ml),
                greatest_ml if math.isfinite(greatest_ml) else None,
                endless,
                str(limits.protection),
                limits.watchdog_s,
            )
        )

    def order(self, order: Dose) -> None:
        self.refuse("another dose took its place")
        self._order, self._last_number = order, order.number
        if self.lease.is_revoked:
            self.refuse("the run is stopping")
        self.wake_device()

    def rest(self) -> None:
        self.refuse("the pump was stopped first")
        self._switch_off()

    def make_safe(self, occasion: str) -> None:
        self.rest()

    @property
    def deadline_s(self) -> float | None:
        return self._order.by_s + self.lease.zero_s if self._order else None

    def refuse(self, why: str, *, failed: bool = False) -> None:
        if order := self._order:
            self._order = None
            self._tell_refusal(order, why, failed)

    def _tell_refusal(self, order: Dose, why: str, failed: bool) -> None:
        now_s = self.host.now() - self.lease.zero_s
        refusal = DoseReport(self.name, order.number, "refused", why, now_s, least_ml=0.0, most_ml=0.0)
        self.lease.tell(replace(refusal, failed=failed))

    def work(self) -> str:
        if (last := self._given) and 0 < (left_s := last.ends_s - self.host.now()) < _SAME_MOMENT_S:
            self.host.sleep(left_s)  # rather than cut it short
        with self.lock:
            if (order := self._order) is None or self.is_switching_off:
                return ""
            self._order, self._is_working = None, True
        began_s, dose = self.host.now(), None
        outcome, detail = drivers.Outcome.REFUSED, "it is less than the pump can give"
        try:
            if dose := self._plan(order):
                outcome, detail = self._head.start(dose)
        except Exception as error:  # a third party's driver can fail in any way
            outcome, detail = drivers.Outcome.UNCERTAIN if dose else outcome, explain(error)
        with self.lock:
            was_called_off = self.is_switching_off
            self._account_for(order, dose, outcome, detail, began_s)
            self._finish_work()
            runs_on = self._given is not None and self._given.ends_s > self.host.now()
            if outcome != drivers.Outcome.CONFIRMED and runs_on:
                self._switch_off()  # which keeps the doubt small
        return "" if outcome == drivers.Outcome.CONFIRMED or was_called_off or not dose else detail

    def _plan(self, order: Dose) -> drivers.Dose | None:
        """A finite dose ends before the next is due. A speed holds until that one replaces it."""
        left_s = order.until_s + self.lease.zero_s - self.host.now() - 1.2 * max(self._takes_s)
        needs_s = 1.02 * 60 * order.volume_ml / self._head.limits.max_rate_ml_min
        dose = self._head.plan(
            order.volume_ml, min(order.span_s, max(left_s, needs_s, min(order.span_s / 4, 1.0)))
        )
        return self._head.plan(order.volume_ml, order.span_s) if dose and dose.endless else dose

    def _account_for(
        self, order: Dose, dose: drivers.Dose | None, outcome: drivers.Outcome, detail: str, began_s: float
    ) -> None:
        now_s, last = self.host.now(), self._given
        if dose is None or outcome == drivers.Outcome.REFUSED:
            if last and dose and not last.dose.endless and last.ends_s <= began_s:
                self._end(last, began_s)  # getting ready for this one may have cleared the pump's count
                last.is_final = True
            elif last and dose and not last.is_final:
                last.suspicion = last.suspicion or detail
            self._tell_refusal(order, detail, failed=not self.is_switching_off)
            return
        is_sure = outcome == drivers.Outcome.CONFIRMED
        if last and not last.is_final:
            self._end(last, now_s if last.dose.endless and is_sure else began_s)
        started_s = now_s if is_sure else began_s
        self._takes_s.append(now_s - began_s if is_sure else self._takes_s[-1])
        report = DoseReport(
            self.name,
            order.number,
            str(outcome),
            detail,
            started_s - self.lease.zero_s,
            dose.volume_ml,
            dose.rate_ml_min,
            dose.endless,
            failed=not (is_sure or self.is_switching_off),
        )
        self._given = _Given(dose, report, started_s, started_s, suspicion=detail)
        self._given.follows_a_failure = last is not None and last.report.failed
        if not (dose.endless or self._head.tells_of_stops):
            lasts_s = self._given.ends_s - started_s
            if (after_s := min(_ASKED_AT * lasts_s, lasts_s - _ASKED_BEFORE_ITS_END_S)) > 0:
                is_counted = self._head.count_before is not None
                asks = 1 if is_counted else min(_ASKS_WITHOUT_A_COUNTER, math.ceil(after_s / _ASKS_APART_S))
                self._given.asks_s = [started_s + after_s * (each + 1) / asks for each in range(asks)]
        self.lease.tell(report)

    @property
    def ask_s(self) -> float:
        given = self._given
        is_open = given and given.asks_s and not given.is_final and given.stopped_s == math.inf
        return given.asks_s[0] if given and is_open else math.inf

    def ask(self) -> None:
        """A finite dose that was cut short looks just like one that finished, once its time is over."""
        if given := self._given:
            given.asks_s = [each for each in given.asks_s[1:] if each > self.host.now()]
            is_due_to_turn = self.host.now() < given.ends_s - _SAME_MOMENT_S and not self.is_switching_off
            if is_due_to_turn and self._head.is_turning() is False and self.host.now() < given.ends_s:
                self.suspect("it was found at rest in the middle of a dose, as after a stall")
                self.verify("")

    def suspect(self, why: str) -> None:
        if self._given and not self._given.is_final:
            self._given.suspicion = self._given.suspicion or why

    def verify(self, news: str) -> None:
        if (given := self._given) is None or given.is_final or self.is_switching_off:
            return
        now_s = self.host.now()
        if (news or given.suspicion) and not self._ran_as_told(given, news or given.suspicion):
            return
        with self.lock:
            given.sure_until_s, given.suspicion = now_s, ""
            given.is_final = given.ends_s <= now_s
            if given.is_final:
                self._end(given, now_s)

    def _ran_as_told(self, given: _Given, suspicion: str) -> bool:
        """Ask the pump. If it did not, or cannot tell, stop it and settle the dose."""
        head, dose, now_s = self._head, given.dose, self.host.now()
        given.suspicion = suspicion  # should the asking fail
        turned_ml = head.turned_ml(dose)
        if given.stopped_s == math.inf:
            least_ml = given.ml_by(now_s - _SAME_MOMENT_S) - _COUNTER_TOLERANCE * given.ml_by(now_s)
            is_on_time = turned_ml is not None and turned_ml >= least_ml
            if is_on_time and now_s < given.ends_s - _SAME_MOMENT_S:  # it may only just have come to rest
                is_on_time = head.is_turning() is not False or self.host.now() >= given.ends_s
            if is_on_time or (turned_ml is None and head.is_turning()):
                return True
            head.stop()
            given.stopped_s = self.host.now()
            turned_ml = head.turned_ml(dose)
        with self.lock:
            given.is_final = True
            if turned_ml is None:
                self._end(given, given.stopped_s)
            else:
                is_short = turned_ml < (1 - _COUNTER_TOLERANCE) * given.ml_by(given.stopped_s)
                ml = turned_ml if is_short else given.ml_by(given.stopped_s)
                self._revise(given, ml, ml, f"it ended early: {suspicion}" if is_short else "")
        return False

    def _end(self, given: _Given, at_s: float) -> None:
        given.stopped_s = min(given.stopped_s, at_s)
        most_ml = least_ml = given.ml_by(at_s)
        if given.suspicion:
            least_ml = given.ml_by(given.sure_until_s)
            if watchdog_s := self._head.limits.watchdog_s:
                most_ml = given.ml_by(given.sure_until_s + watchdog_s + self._takes_s[-1])
            if given.report.outcome == "confirmed" and given.ends_s - given.sure_until_s < _SAME_MOMENT_S:
                least_ml = most_ml
        self._revise(given, least_ml, most_ml, given.suspicion if least_ml < most_ml else "")

    def _revise(self, given: _Given, least_ml: float, most_ml: float, trouble: str) -> None:
        outcome = "uncertain" if least_ml < most_ml else "confirmed"
        report = replace(given.report, outcome=outcome, detail=trouble, least_ml=least_ml, most_ml=most_ml)
        if (report := replace(report, failed=bool(trouble))) != given.report:
            given.report = report
            self.lease.tell(report)

    def _halt(self) -> None:
        """A dose that had stalled looks like any other once it is stopped, but for the pump's own count."""
        self._head.stop()
        self._halted_s, self._halted_ml = self.host.now(), None
        if (given := self._given) and not given.is_final and not self._is_working:
            with suppress(Exception):  # the stop stands, whatever becomes of the question
                self._halted_ml = self._head.turned_ml(given.dose)

    def _halted(self, first_tried_s: float) -> None:
        now_s = self._halted_s
        if (given := self._given) and not given.is_final:
            is_prompt = now_s - first_tried_s < _SAME_MOMENT_S
            if not is_prompt and given.ends_s > first_tried_s:
                given.suspicion = given.suspicion or "it was slow to confirm its stop"
            ended_s = max(given.started_s, (first_tried_s + now_s) / 2) if is_prompt else now_s
            least_ml = (1 - _COUNTER_TOLERANCE) * given.ml_by(ended_s - _SAME_MOMENT_S)
            if (turned_ml := self._halted_ml) is not None and turned_ml < least_ml:
                given.stopped_s, given.is_final = min(given.stopped_s, ended_s), True
                self._revise(given, turned_ml, turned_ml, "it had come to rest before it was stopped")
            else:
                if turned_ml is None and given.follows_a_failure:
                    given.suspicion = given.suspicion or "the dose before it failed"
                self._end(given, ended_s)
        self.lease.tell(Rested(self.name, now_s - self.lease.zero_s, "", self._last_number))
        lease, name = self.lease, self.name
        if lease.is_over or lease.is_revoked:
            self._is_working = True
            self.host.spawn(lambda: self._leave_word(lease, name))

    def _leave_word(self, lease: Lease, name: str) -> None:
        lease.leave_word(name)
        with self.lock:
            self._finish_work()
        self.wake_device()

    def _not_halted(self) -> None:
        self.lease.tell(Rested(self.name, self.host.now() - self.lease.zero_s, self.error, self._last_number))
