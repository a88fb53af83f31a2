"""The shapes of `run.json`, which says what a run is, and `status.json`, which says how it stands.

Dilution rates are per the run's `time_unit`. Other numbers carry their unit in their key.
"""

from typing import Any, Literal, NotRequired, TypedDict, get_args

from hil.record.entries import Severity

State = Literal["idle", "running", "paused", "stopped", "faulted"]
LoopMode = Literal["waiting", "auto", "manual", "held", "stale"]
LOOP_MODES: tuple[LoopMode, ...] = get_args(LoopMode)


class Variable(TypedDict):
    unit: str
    description: str
    kind: Literal["input", "state", "output", "parameter", "sensor", "level"]


class Options(TypedDict):
    """How the run was started, and so how it resumes. No `speed` means as fast as can be."""

    emulate: bool
    speed: float | None
    seed: int
    playback: str | None
    until_s: float | None
    ports: dict[str, str]
    trace: bool


class Manifest(TypedDict):
    format: int
    revision: int  # of the experiment file; it rises each time an edited one is applied
    name: str
    started_utc: float
    options: Options
    time_unit: str
    seconds_per_unit: float
    cycle_s: float
    variables: dict[str, Variable]
    inputs: list[str]
    sensors: list[str]
    observers: dict[str, list[str]]  # the variables of each
    plan: list[tuple[float, float | None]]  # (profile time in s, rate), joined by lines; None under feedback
    wiring: dict[str, Any]


class ProfileStatus(TypedDict):
    step: int  # counted from 1
    steps: int
    label: str
    next_label: str
    elapsed_s: float  # on the profile's own clock
    remaining_s: float | None
    override: str


class SensorStatus(TypedDict):
    value: float | None  # the last good one
    time_s: float | None  # when that was read
    unit: str
    quality: str  # of the latest reading
    detail: str


class EstimateStatus(TypedDict):
    time_s: float
    status: str
    message: str
    values: dict[str, float]
    sd: dict[str, float]
    lower: dict[str, float]
    upper: dict[str, float]
    residuals: dict[str, float]


class PumpStatus(TypedDict):
    rate_ml_min: float
    total_ml: float
    protection: str
    correction: NotRequired[float]  # of its calibration, learned from a balance
    owed_ml: NotRequired[float]  # of boluses and additions


class OutputStatus(TypedDict):
    value: float | None
    unit: str
    on: bool | None  # None if that is not known
    set_by: str  # stop, interlock, operator, loop or profile
    detail: str  # why it has not taken its value


class LoopStatus(TypedDict):
    variable: str
    value: float | None
    set_point: float
    mode: LoopMode
    outputs: list[str]


class DeviceStatus(TypedDict):
    driver: str
    bus: str
    identity: str
    ok: bool
    detail: str  # the last error
    requests: int
    errors: int
    latency_s: float


class BottleStatus(TypedDict):
    waste: bool
    volume_ml: float
    left_ml: float  # of medium, or of room in a waste bottle
    time_left_s: float | None


class AlarmStatus(TypedDict):
    """An alarm is listed until it is both over and acknowledged."""

    key: str
    severity: Severity
    message: str
    time_s: float
    active: bool
    acknowledged: bool


class Status(TypedDict):
    format: int
    name: str
    emulated: bool
    state: State
    cause: str
    finished: bool
    alive: bool  # whether a controller holds the run
    pid: int
    updated_utc: float  # a living controller writes at least once a second
    cycle: int
    time_s: float
    time_unit: str
    profile: ProfileStatus
    requested_dilution: float
    delivered_dilution: float
    volume_ml: float
    volume_doubt_ml: NotRequired[float]  # the most by which the true volume may differ
    sensors: dict[str, SensorStatus]
    estimates: dict[str, EstimateStatus]
    truth: dict[str, float]
    pumps: dict[str, PumpStatus]
    outputs: NotRequired[dict[str, OutputStatus]]
    loops: NotRequired[dict[str, LoopStatus]]
    devices: dict[str, DeviceStatus]
    bottles: dict[str, BottleStatus]
    alarms: list[AlarmStatus]


def blank_status(manifest: Manifest) -> Status:
    """Of a run of which nothing more is known."""
    return Status(
        format=manifest["format"],
        name=manifest["name"],
        emulated=manifest["options"]["emulate"],
        state="idle",
        cause="starting",
        finished=False,
        alive=False,
        pid=0,
        updated_utc=manifest["started_utc"],
        cycle=-1,
        time_s=0.0,
        time_unit=manifest["time_unit"],
        profile=ProfileStatus(
            step=1, steps=1, label="", next_label="", elapsed_s=0, remaining_s=None, override=""
        ),
        requested_dilution=0.0,
        delivered_dilution=0.0,
        volume_ml=0.0,
        sensors={},
        estimates={},
        truth={},
        pumps={},
        devices={},
        bottles={},
        alarms=[],
    )
