"""What each pump has delivered, worked out from the doses that it was given and when they ended."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from hil.record.entries import DoseRecord


@dataclass
class Account:
    """One pump's account. Volumes are true ones, after calibration."""

    total_ml: float = 0.0
    carried_ml: float = 0.0  # asked for, but less than the pump can give as yet
    doubt_ml: float = 0.0  # of past doses: booked, but perhaps never pumped
    dose: DoseRecord | None = None  # the one that is running, or may be
    endless: bool = False
    watchdog_at_s: float | None = None  # by when the pump has stopped itself, if it is told nothing more
    booked_ml: float = 0.0  # of that dose

    def open(self, dose: DoseRecord, endless: bool, watchdog_at_s: float | None) -> None:
        self.dose, self.endless, self.watchdog_at_s, self.booked_ml = dose, endless, watchdog_at_s, 0.0

    def book(self, time_s: float) -> None:
        """Count what the running dose has delivered by this time."""
        if self.endless and self.watchdog_at_s is not None and time_s > self.watchdog_at_s:
            time_s = self.watchdog_at_s
            self.doubt("its watchdog ran out")
        if self.dose:
            pumped_ml = self.dose.rate_ml_min * max(0.0, time_s - self.dose.time_s) / 60
            pumped_ml = max(self.booked_ml, min(pumped_ml, math.inf if self.endless else self.dose.volume_ml))
            self.total_ml += pumped_ml - self.booked_ml
            self.booked_ml = pumped_ml

    @property
    def is_running(self) -> bool:
        return self.dose is not None and (self.endless or self.due_ml > 1e-9 * self.dose.volume_ml)

    @property
    def due_ml(self) -> float:
        """What the running dose has still to give."""
        return max(0.0, self.dose.volume_ml - self.booked_ml) if self.dose else 0.0

    @property
    def all_doubt_ml(self) -> float:
        """Including that about the running dose."""
        return self.doubt_ml + (self.booked_ml if self.dose and self.dose.outcome == "uncertain" else 0.0)

    def doubt(self, why: str) -> None:
        if self.dose:
            self.dose = replace(self.dose, outcome="uncertain", detail=why)

    def close(self, time_s: float) -> DoseRecord | None:
        """The dose ended at this time, if not before. Gives its last entry for the log."""
        self.book(time_s)
        dose, self.dose = self.dose, None
        if dose and dose.outcome == "uncertain":
            self.doubt_ml += self.booked_ml
        return dose and replace(dose, delivered_ml=self.booked_ml)

    def snapshot(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Account":
        return replace(cls(**state), dose=state["dose"] and DoseRecord(**state["dose"]))
