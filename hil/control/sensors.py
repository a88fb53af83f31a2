"""Checks and calibrates readings, and knows which sensors can be believed."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import drivers
from hil.control.alarms import Condition
from hil.experiment.equipment import SensorSection
from hil.experiment.schema import Experiment
from hil.record.entries import SensorReading
from hil.record.status import SensorStatus
from hil.text import duration

_STALE_CYCLES = 3
_GOOD_READINGS_TO_CLEAR = 2


@dataclass
class _History:
    value: float | None = None  # the last good one
    good_s: float = 0.0  # when that was, or when watching began
    raw: float | None = None
    changed_s: float = 0.0
    good_in_a_row: int = 0
    at_fault: bool = False
    quality: str = "bad"
    detail: str = "not read yet"


class Sensors:
    def __init__(self, experiment: Experiment, units: Mapping[str, str]) -> None:
        self._sections = {name: section for name, section in experiment.file.sensors.items() if name in units}
        self._cycle_s, self.units = experiment.file.timing.cycle_s, units
        self._vessel_gauge = experiment.file.vessel and experiment.file.vessel.sensor
        self._histories = {name: _History() for name in self._sections}

    def take(
        self, readings: Mapping[str, drivers.Reading], cycle: int, time_s: float, utc: float
    ) -> list[SensorReading]:
        """The rows for the log. Only a reading that passes every check gets a value."""
        rows = []
        for name, reading in readings.items():
            section, past = self._sections[name], self._histories[name]
            raw = reading.value if reading.value is not None and math.isfinite(reading.value) else None
            if raw is not None and raw != past.raw:
                past.raw, past.changed_s = raw, time_s
            value, past.detail = _check(section, reading, raw, time_s - past.changed_s)
            past.quality = "bad" if value is None else str(reading.quality)
            past.good_in_a_row = 0 if value is None else past.good_in_a_row + 1
            if value is not None:
                past.value, past.good_s = value, time_s
            stale = time_s - past.good_s >= (section.stale_after_s or _STALE_CYCLES * self._cycle_s) - 1e-6
            frozen = raw is not None and time_s - past.changed_s >= (section.frozen_after_s or math.inf)
            past.at_fault = (
                stale or frozen or (past.at_fault and past.good_in_a_row < _GOOD_READINGS_TO_CLEAR)
            )
            rows.append(SensorReading(cycle, name, utc, raw, reading.unit, value, past.quality, past.detail))
        return rows

    @property
    def fresh(self) -> dict[str, float]:
        """The good values of this very cycle."""
        return {n: h.value for n, h in self._histories.items() if h.value is not None and h.good_in_a_row}

    @property
    def believable(self) -> dict[str, float]:
        """The last good value of each sensor that is not at fault."""
        return {n: h.value for n, h in self._histories.items() if h.value is not None and not h.at_fault}

    @property
    def at_fault(self) -> set[str]:
        return {name for name, past in self._histories.items() if past.at_fault}

    def conditions(self) -> Iterator[Condition]:
        for name in sorted(self.at_fault):
            past = self._histories[name]
            state = "is recovering" if past.good_in_a_row else f"has no good reading: {past.detail}"
            section = self._sections[name]
            # Without its gauge, the vessel could overflow unseen.
            is_vital = name == self._vessel_gauge and "on_fault" not in section.model_fields_set
            action = "pause" if is_vital else section.on_fault
            yield Condition(f"sensor:{name}", f"{name} {state}", action)

    def status(self) -> dict[str, SensorStatus]:
        return {
            name: SensorStatus(
                value=past.value,
                time_s=None if past.value is None else past.good_s,
                unit=self.units[name],
                quality=past.quality,
                detail=past.detail,
            )
            for name, past in self._histories.items()
        }

    def snapshot(self) -> dict[str, Any]:
        return {name: asdict(past) for name, past in self._histories.items()}

    def restore(self, state: dict[str, Any]) -> None:
        self._histories |= {name: _History(**state[name]) for name in self._histories.keys() & state.keys()}


def _check(
    section: SensorSection, reading: drivers.Reading, raw: float | None, unchanged_s: float
) -> tuple[float | None, str]:
    if raw is None or reading.quality == drivers.Quality.BAD:
        return None, reading.detail or "not a number"
    if section.frozen_after_s and unchanged_s >= section.frozen_after_s:
        return None, f"frozen at {raw:g} for {duration(unchanged_s)}"
    value = section.calibration.apply(raw)
    lowest, highest = section.range or (-math.inf, math.inf)
    if not (math.isfinite(value) and lowest <= value <= highest):
        return None, f"{value:g} is outside the range {lowest:g} to {highest:g}"
    return value, reading.detail
