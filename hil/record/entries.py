"""What the controller writes to the log: one class for each table, with the same field names."""

from dataclasses import dataclass
from typing import Any, Literal

Severity = Literal["info", "warning", "critical"]
EventKind = Literal[
    "state", "step", "alarm", "cleared", "device", "observer", "operator", "note", "gap", "feedback"
]

LONGEST_MESSAGE = 10_000


def storable(message: str) -> str:
    """Bytes that a terminal could not decode are spelt out, since SQLite takes only true text."""
    return message[:LONGEST_MESSAGE].encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class Cycle:
    """One turn of the controller.

    `series` describes this moment or the time since the cycle before, in the model's time unit:
    `volume` (mL), `dilution.requested`, `dilution.delivered`, `pump.<name>` (mL/min),
    `withdrawn` (mL booked for lab samples so far), `set_point.<variable>` under feedback and, in an
    emulated run, `truth.<symbol>`.
    """

    cycle: int
    time_s: float
    utc: float
    late_s: float
    sampled: bool
    inputs: dict[str, float]
    series: dict[str, float]


@dataclass(frozen=True)
class SensorReading:
    cycle: int
    sensor: str
    utc: float
    raw: float | None
    unit: str
    value: float | None
    quality: str
    detail: str


@dataclass(frozen=True)
class DoseRecord:
    """Written before the pump is told, again with the outcome, and again once the dose has ended."""

    cycle: int
    pump: str
    time_s: float
    utc: float
    volume_ml: float
    rate_ml_min: float
    outcome: str = "intended"
    delivered_ml: float | None = None
    detail: str = ""


@dataclass(frozen=True)
class Event:
    time_s: float
    utc: float
    kind: EventKind
    severity: Severity
    source: str
    message: str


@dataclass(frozen=True)
class Checkpoint:
    state: dict[str, Any]
    id: int = 1


Entry = Cycle | SensorReading | DoseRecord | Event | Checkpoint

TABLES: dict[type[Entry], str] = {
    Cycle: "cycles",
    SensorReading: "readings",
    DoseRecord: "doses",
    Event: "events",
    Checkpoint: "checkpoint",
}
