"""Checks and calibrates readings, and knows which sensors can be believed."""

import math
from dataclasses import dataclass

from hil.bench.messages import Measurement
from hil.control.alarms import Condition
from hil.experiment.equipment import SensorSection
from hil.experiment.safety import Action
from hil.record.entries import SensorReading
from hil.text import duration

STALE_READINGS = 3
_GOOD_READINGS_TO_CLEAR = 2


@dataclass(frozen=True)
class Sensor:
    name: str
    section: SensorSection
    unit: str
    range: tuple[float, float]
    frozen_after_s: float
    on_fault: Action


@dataclass(frozen=True)
class Arrival:
    """A reading that has come from the bench, and waits for the next cycle."""

    measurement: Measurement
    time_s: float
    utc: float


@dataclass
class SensorState:
    """`watched_s` and `changed_s` move on through an outage, since only time that was watched counts."""

    value: float | None = None  # the last good one
    good_s: float = 0.0  # when that was read
    watched_s: float = 0.0  # since when there has been no good one
    raw: float | None = None
    changed_s: float = 0.0
    good_in_a_row: int = 0
    at_fault: bool = False
    is_fresh: bool = False  # the value came for this very cycle
    is_outdated: bool = False  # it is from before an outage
    was_away: bool = False  # its device may have restarted since a balance's reading was last used
    quality: str = "bad"
    detail: str = "not read yet"
    arrival: Arrival | None = None
    logged_cycle: int = -1

    @property
    def believable(self) -> float | None:
        return None if self.at_fault or self.is_outdated else self.value

    def take(self, sensor: Sensor, arrival: Arrival, cycle: int, time_s: float) -> SensorReading:
        """The row for the log. Only a reading that passes every check gets a value."""
        raw, unit, quality, detail = arrival.measurement
        raw = raw if raw is not None and math.isfinite(raw) else None
        if raw is not None and raw != self.raw:
            self.raw, self.changed_s = raw, time_s
        usable = None if quality == "bad" else raw
        value, self.detail = _check(sensor, usable, detail, time_s - self.changed_s)
        self.quality = "bad" if value is None else quality
        self.good_in_a_row = 0 if value is None else self.good_in_a_row + 1
        self.is_fresh, self.logged_cycle = value is not None, cycle
        if value is not None:
            self.value, self.good_s, self.watched_s, self.is_outdated = value, arrival.time_s, time_s, False
        is_frozen = raw is not None and time_s - self.changed_s >= sensor.frozen_after_s
        self.at_fault = is_frozen or (self.at_fault and self.good_in_a_row < _GOOD_READINGS_TO_CLEAR)
        return SensorReading(cycle, sensor.name, arrival.utc, raw, unit, value, self.quality, self.detail)

    def age(self, sensor: Sensor, time_s: float, pace_s: float) -> None:
        """`pace_s` is how often a reading can be expected."""
        if time_s - self.watched_s >= (sensor.section.stale_after_s or STALE_READINGS * pace_s) - 1e-6:
            if not self.at_fault and self.quality != "bad":
                self.detail = f"none has come for {duration(time_s - self.watched_s)}"
            self.at_fault, self.good_in_a_row = True, 0

    def skip(self, gap_s: float, *, is_outage: bool) -> None:
        self.watched_s, self.changed_s = self.watched_s + gap_s, self.changed_s + gap_s
        self.is_outdated |= is_outage

    def condition(self, sensor: Sensor) -> Condition:
        state = "is recovering" if self.good_in_a_row else f"has no good reading: {self.detail}"
        return Condition(f"sensor:{sensor.name}", f"{sensor.name} {state}", sensor.on_fault)


def _check(sensor: Sensor, raw: float | None, detail: str, unchanged_s: float) -> tuple[float | None, str]:
    if raw is None:
        return None, detail or "not a number"
    if unchanged_s >= sensor.frozen_after_s:
        return None, f"frozen at {raw:g} for {duration(unchanged_s)}"
    value = sensor.section.calibration.apply(raw)
    lowest, highest = sensor.range
    if not (math.isfinite(value) and lowest <= value <= highest):
        return None, f"{value:g} is outside the range {lowest:g} to {highest:g}".replace("to inf", "and up")
    return value, detail
