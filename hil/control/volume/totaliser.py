"""What one pump has delivered, from the bench's reports of its doses.

Volumes are true ones, after calibration.
"""

import math
from dataclasses import dataclass, replace

from hil.bench.messages import Dose, DoseReport, PumpRange, Rested
from hil.record.entries import DoseRecord

_UNWATCHED_S = 30.0  # a pump that was stopped this soon after it was last seen had no time to lose power
_SHORTFALL_WEIGHT = 0.1


@dataclass
class Intent:
    """A dose that is in the log, and that the bench has yet to answer for. `bolus_ml` of it pays a debt."""

    record: DoseRecord
    factor: float
    bolus_ml: float
    order: Dose | None  # until it is sent
    endless: bool = False
    is_orphaned: bool = False  # the service that had it is gone


@dataclass
class LatestDose:
    record: DoseRecord
    factor: float = 1.0
    endless: bool = False
    bolus_ml: float = 0.0
    counted_ml: float = 0.0
    settled_ml: float = 0.0  # of that, when the operator gave the vessel's volume
    doubt_ml: float = 0.0  # of that, once it has ended
    seen_s: float = 0.0  # when its pump last answered
    has_ended: bool = False
    has_failed: bool = False
    is_orphaned: bool = False
    was_unwatched: bool = False  # the controller was down too, so the power may have failed

    @property
    def counted_until_s(self) -> float:
        return self.record.time_s + 60 * self.counted_ml / self.record.rate_ml_min

    def ml_by(self, time_s: float) -> float:
        ml = self.record.rate_ml_min * max(0.0, time_s - self.record.time_s) / 60
        return ml if self.endless else min(ml, self.record.volume_ml)


@dataclass
class Totaliser:
    total_ml: float = 0.0
    entered_ml: float = 0.0  # of that, in the volume balance
    taken_back_ml: float = 0.0  # the most that the total has since fallen below that
    doubt_ml: float = 0.0  # counted for doses that have ended, but perhaps never pumped
    moot_ml: float = 0.0  # taken back of a dose, which the operator's volume had already allowed for
    carried_ml: float = 0.0  # asked for, but less than the pump can give as yet
    owed_ml: float = 0.0  # of boluses and additions, which are to be given whole
    owed_of_ml: float = 0.0  # all that was asked since nothing was owed
    unsure_ml: float = 0.0  # of that, counted as given but perhaps not
    correction: float = 1.0  # of the calibration, from a balance
    shortfall: float = 0.0  # the share of recent doses that failed to come
    trouble: str = ""  # why the last such did
    lead_s: float = 0.0  # how long after their cycle recent doses have started
    range: PumpRange | None = None
    intent: Intent | None = None
    dose: LatestDose | None = None
    is_stopping: bool = False
    unstopped: str = ""  # why a stop is not confirmed

    @property
    def is_running(self) -> bool:
        return self.dose is not None and not self.dose.has_ended and (self.dose.endless or self.due_ml > 1e-9)

    @property
    def due_ml(self) -> float:
        """What has been ordered and has still to come."""
        dose, intended_ml = self.dose, self.intent.record.volume_ml if self.intent else 0.0
        is_open = dose is not None and not (dose.has_ended or dose.endless)
        return intended_ml + (max(0.0, dose.record.volume_ml - dose.counted_ml) if dose and is_open else 0.0)

    def unverified_ml(self, answered_since_s: float) -> float:
        """What is counted of the running dose though nobody saw it go in, unless it has answered since."""
        if (dose := self.dose) is None or dose.has_ended:
            return 0.0
        if dose.record.outcome == "uncertain":
            return dose.counted_ml
        is_watched = dose.seen_s >= answered_since_s and not dose.is_orphaned
        return 0.0 if is_watched else max(0.0, dose.counted_ml - dose.ml_by(dose.seen_s))

    def count(self, time_s: float) -> None:
        """What the running dose has delivered by this time."""
        if (dose := self.dose) and not dose.has_ended:
            self._count(dose, max(dose.counted_ml, dose.ml_by(min(time_s, self._latest_end_s(dose)))))

    def _latest_end_s(self, dose: LatestDose) -> float:
        """The bench may have held off a watchdog for as long as the dose was to last."""
        planned_s = dose.record.time_s + 60 * dose.record.volume_ml / dose.record.rate_ml_min
        return max(dose.seen_s, planned_s) + ((self.range and self.range.watchdog_s) or math.inf)

    def _count(self, dose: LatestDose, ml: float) -> None:
        self.total_ml += ml - dose.counted_ml
        dose.counted_ml = ml
        self.taken_back_ml = max(self.taken_back_ml, self.entered_ml - self.total_ml)

    def hear(self, report: DoseReport) -> list[DoseRecord]:
        """Gives the rows for the log."""
        rows = []
        if (intent := self.intent) and report.number == intent.record.cycle:
            if report.outcome == "refused":
                return [self.refuse(report.detail, failed=report.failed)]
            rows += self._end_unreported(report.started_s)
            self._start(intent, report)
        if (dose := self.dose) is None or report.number != dose.record.cycle or report.outcome == "refused":
            return rows
        dose.record, dose.is_orphaned = (
            replace(dose.record, outcome=report.outcome, detail=report.detail),
            False,
        )
        if report.least_ml is not None and report.most_ml is not None:
            self._end(dose, report.least_ml * dose.factor, report.most_ml * dose.factor, failed=report.failed)
        return [*rows, dose.record]

    def refuse(self, why: str, *, failed: bool) -> DoseRecord:
        """The intended dose has certainly not been given."""
        intent, self.intent = self.intent, None
        assert intent is not None
        self.owed_ml += intent.bolus_ml
        if failed:
            self._score(1.0, why)
        return replace(intent.record, outcome="refused", delivered_ml=0.0, detail=why)

    def orphan(self) -> list[DoseRecord]:
        """The controller has lost the service, or has itself been down."""
        if self.dose and not self.dose.has_ended:
            self.dose.is_orphaned = True
        if self.intent:
            self.intent.is_orphaned = True
        is_unsent = self.intent is not None and self.intent.order is not None
        return [self.refuse("the bench service was lost", failed=False)] if is_unsent else []

    def rested(self, report: Rested) -> list[DoseRecord]:
        """It has confirmed a stop. What the service did not report of its doses, nobody knows."""
        self.is_stopping, self.unstopped = False, ""
        rows = []
        if (intent := self.intent) and intent.is_orphaned and report.at_s >= intent.record.time_s:
            if report.last_dose is not None and report.last_dose < intent.record.cycle:
                rows.append(self.refuse("the controller died before it was sent", failed=False))
            else:
                rows += self._adopt(intent)
        if self.dose and self.dose.is_orphaned and report.at_s >= self.dose.record.time_s:
            rows += self._end_unreported(report.at_s)
        return rows

    def _start(self, intent: Intent, report: DoseReport) -> None:
        volume_ml, asked = report.volume_ml * intent.factor, intent.record
        bolus_ml = min(intent.bolus_ml, volume_ml)
        self.owed_ml += intent.bolus_ml - bolus_ml
        self.carried_ml += max(0.0, asked.volume_ml - intent.bolus_ml - (volume_ml - bolus_ml))
        waited_s = report.started_s - asked.time_s
        self.lead_s = max(0.8 * self.lead_s, min(waited_s, 2 * self.lead_s + 1.0))
        record = replace(
            asked,
            time_s=report.started_s,
            utc=asked.utc + waited_s,
            volume_ml=volume_ml,
            rate_ml_min=report.rate_ml_min * intent.factor,
        )
        self.dose = LatestDose(record, intent.factor, report.endless, bolus_ml, seen_s=report.started_s)
        self.intent = None

    def _adopt(self, intent: Intent) -> list[DoseRecord]:
        """A dose that may have been given is never sent again. Gives the row of the one before."""
        why = "the controller or the bench service died before the pump answered"
        record = replace(intent.record, outcome="uncertain", detail=why)
        if (
            (last := self.dose) and last.endless and not last.has_ended
        ):  # one of the two speeds held, not both
            self._count(last, min(last.counted_ml, last.ml_by(record.time_s)))
            record = replace(record, rate_ml_min=max(record.rate_ml_min, last.record.rate_ml_min))
        rows = self._end_unreported(record.time_s)
        self.dose = LatestDose(record, intent.factor, intent.endless, intent.bolus_ml, seen_s=record.time_s)
        self.dose.is_orphaned, self.intent = True, None
        return rows

    def _end_unreported(self, at_s: float) -> list[DoseRecord]:
        if (dose := self.dose) is None or dose.has_ended:
            return []
        most_ml = least_ml = max(dose.counted_ml, dose.ml_by(min(at_s, self._latest_end_s(dose))))
        is_unwatched = dose.was_unwatched or at_s - dose.seen_s > _UNWATCHED_S
        if dose.record.outcome == "uncertain":
            least_ml = 0.0
        elif is_unwatched and most_ml > 1.001 * dose.ml_by(dose.seen_s):
            least_ml = dose.ml_by(dose.seen_s)  # it may have lost power with the PC
            dose.record = replace(dose.record, outcome="uncertain", detail="nobody saw whether it ran on")
        self._end(dose, least_ml, most_ml, failed=False)
        return [dose.record]

    def _end(self, dose: LatestDose, least_ml: float, most_ml: float, *, failed: bool) -> None:
        """The bench may revise its account until the next dose starts."""
        owed_before_ml = max(0.0, dose.bolus_ml - dose.counted_ml) if dose.has_ended else 0.0
        self.owed_ml = max(0.0, self.owed_ml + max(0.0, dose.bolus_ml - most_ml) - owed_before_ml)
        self.doubt_ml = max(0.0, self.doubt_ml + most_ml - least_ml - dose.doubt_ml)
        unsure_before_ml = min(dose.bolus_ml, dose.doubt_ml)
        self.unsure_ml = max(0.0, self.unsure_ml + min(dose.bolus_ml, most_ml - least_ml) - unsure_before_ml)
        self._count(dose, most_ml)
        self.moot_ml += max(0.0, dose.settled_ml - most_ml)
        dose.settled_ml = min(dose.settled_ml, most_ml)
        if failed and not dose.has_failed:
            self._score(max(0.0, 1 - least_ml / dose.record.volume_ml), dose.record.detail)
        elif not dose.has_ended:
            self._score(0.0, self.trouble)
            # A speed begins and ends a moment off its time, which is made good like rounding.
            off_ml = dose.record.volume_ml - most_ml
            if (
                dose.endless
                and not dose.bolus_ml
                and abs(off_ml) <= dose.record.rate_ml_min * (self.lead_s + 0.5) / 60
            ):
                self.carried_ml += off_ml
        dose.doubt_ml, dose.has_ended, dose.has_failed = most_ml - least_ml, True, failed or dose.has_failed
        dose.record, dose.is_orphaned = replace(dose.record, delivered_ml=most_ml), False

    def _score(self, missing: float, why: str) -> None:
        self.shortfall, self.trouble = self.shortfall + _SHORTFALL_WEIGHT * (missing - self.shortfall), why
