"""All that passes between the bench service and its clients, as versioned plain data.

Devices, pumps and outputs go by the client's own names. Times are on the client's clock, and volumes are
those that a pump is told, before any calibration.
"""

import json
import zlib
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

PROTOCOL = 1

Value = float | Literal["off"]
SafeValue = Value | Literal["hold"]
Measurement = tuple[float | None, str, str, str]
"""A value, its unit, its quality and a detail."""


@dataclass(frozen=True)
class Attach:
    """Use these devices and lease these outputs. `wiring` is that of `run.json`.

    `holder` names the client to others. A `passive` one has nothing set up or polled. `identities` are the
    devices that it knew. If it is silent for `timeout_s`, its lease lapses, and `folder` is told what became
    of its pumps.
    """

    holder: str
    wiring: dict[str, Any]
    folder: str | None = None
    timeout_s: float | None = None
    identities: dict[str, str] = field(default_factory=dict)
    passive: bool = False
    trace: bool = False
    logins: dict[str, str] = field(default_factory=dict, repr=False)  # the variables that its buses name


@dataclass(frozen=True)
class SetClock:
    """The time on the PC's clock at which the client's reads zero."""

    zero_s: float


@dataclass(frozen=True)
class Watch:
    """Have a fresh reading of these channels ready at `first_s`, and in each period from then on."""

    device: str
    channels: list[str]
    first_s: float
    period_s: float


@dataclass(frozen=True)
class Dose:
    """Give up to this volume, spread until `until_s`. One that cannot start before `by_s` is refused."""

    pump: str
    number: int
    volume_ml: float
    span_s: float
    by_s: float
    until_s: float


@dataclass(frozen=True)
class Rest:
    """Stop these pumps, and go on trying until each has confirmed it."""

    pumps: list[str]


@dataclass(frozen=True)
class SetLevel:
    """`period_s` is how soon it will be told again, or None if the value is to last.

    `lasting` is what "hold" is to keep, if this value is only safe while a loop watches it.
    """

    output: str
    value: Value
    period_s: float | None
    lasting: float | None = None


@dataclass(frozen=True)
class Renew:
    """The client lives, and will be busy waiting for this long."""

    waiting_s: float


@dataclass(frozen=True)
class Release:
    """The client has put its outputs where it wants them, and is about to go."""


@dataclass(frozen=True)
class Revoke:
    """`hil stop`: make safe the outputs of the run in this folder, whether or not its controller lives."""

    folder: str
    wiring: dict[str, Any]
    all_off: bool = False
    logins: dict[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Survey:
    """Identify and read a device, moving nothing. To `advise` is to try all else that a run relies on."""

    device: str
    channels: list[str]
    advise: bool = False


@dataclass(frozen=True)
class Try:
    """One call of `drivers.capture.Trial` to a pump that a passive client has leased."""

    pump: str
    call: str
    arguments: list[float]


@dataclass(frozen=True)
class Search:
    """Who is on this port, if the service has it open? Modbus addresses are asked between runs' requests."""

    port: str
    addresses: list[int]
    trace: bool = False


@dataclass(frozen=True)
class Hello:
    protocol: int
    release: str
    pid: int
    holders: list[str]


@dataclass(frozen=True)
class Attached:
    """With `problems`, each a place in the experiment file and a message, nothing was leased."""

    problems: list[tuple[list[str], str]]


@dataclass(frozen=True)
class Polled:
    """A device has answered, or has failed to with an `error`. `port` says so if its port is to blame."""

    device: str
    at_s: float
    readings: dict[str, Measurement]
    error: str = ""
    port: Literal["", "missing", "busy"] = ""
    news: str = ""
    identity: str = ""
    latency_s: float = 0.0


@dataclass(frozen=True)
class PumpRange:
    """What a pump can give. One that is told only a speed is `endless`, and has no least dose."""

    pump: str
    min_rate_ml_min: float
    max_rate_ml_min: float
    least_dose_ml: float
    greatest_dose_ml: float | None
    endless: bool
    protection: str
    watchdog_s: float | None


@dataclass(frozen=True)
class DoseReport:
    """The service's account of a dose, sent again whenever it changes.

    Once it has ended, the pump gave from `least_ml` to `most_ml`. `failed` says that it did not end as told.
    """

    pump: str
    number: int
    outcome: str
    detail: str
    started_s: float
    volume_ml: float = 0.0
    rate_ml_min: float = 0.0
    endless: bool = False
    least_ml: float | None = None
    most_ml: float | None = None
    failed: bool = False


@dataclass(frozen=True)
class Rested:
    """A pump has confirmed its stop, or has not, for this `error`.

    `last_dose` is the number of the last dose that this run asked of it, if the service knows of any.
    """

    pump: str
    at_s: float
    error: str = ""
    last_dose: int | None = None


@dataclass(frozen=True)
class LevelReport:
    """An output has confirmed this value, or has not, for this `error`."""

    output: str
    value: Value
    error: str = ""
    restored: bool = False


@dataclass(frozen=True)
class Revoked:
    """To a controller: `hil stop` has been here. To `hil stop`: the outputs that are not known to be safe.

    `taken` are those that have gone to another holder, and were left alone.
    """

    failures: dict[str, str] = field(default_factory=dict)
    all_off: bool = False
    taken: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Surveyed:
    """`pumps` holds the fields of each channel's limits, and `holders` who has leased any."""

    device: str
    error: str = ""
    port_error: str = ""
    line: str = ""
    echoes: bool = False
    identity: dict[str, str] = field(default_factory=dict)
    readings: dict[str, Measurement] = field(default_factory=dict)
    pumps: dict[str, dict[str, Any]] = field(default_factory=dict)
    holders: dict[str, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Tried:
    """With a `refusal`, the call was not made."""

    call: dict[str, Any]
    refusal: str = ""


@dataclass(frozen=True)
class Searched:
    """`line` is None if the service does not have the port. Each device has a driver, settings, identity."""

    line: dict[str, Any] | None
    devices: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Traced:
    bus: str
    line: str


@dataclass(frozen=True)
class Lost:
    """The lease is over, and the service will say no more."""

    cause: str


Order = Attach | SetClock | Watch | Dose | Rest | SetLevel | Renew | Release | Revoke | Survey | Search | Try
Report = (
    Hello
    | Attached
    | Polled
    | PumpRange
    | DoseReport
    | Rested
    | LevelReport
    | Revoked
    | Surveyed
    | Searched
    | Tried
    | Traced
    | Lost
)
_KINDS = {kind.__name__: kind for kind in (*get_args(Order), *get_args(Report))}


@cache
def release() -> str:
    """Tells apart any two installations whose service or drivers differ."""
    root = Path(__file__).parents[2]
    sources = sorted([*root.glob("hil/bench/*.py"), *root.glob("drivers/**/*.py")])
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def encode(message: Order | Report) -> bytes:
    return json.dumps([type(message).__name__, vars(message)]).encode()


def decode(data: bytes) -> Any:
    """Raises ValueError. Fields that a later release has added are left out."""
    try:
        name, values = json.loads(data)
        kind = _KINDS[name]
        return kind(**{each.name: values[each.name] for each in fields(kind) if each.name in values})
    except (KeyError, TypeError) as error:
        raise ValueError(f"not a message of the bench service: {error!r}") from None
