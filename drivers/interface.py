"""What every driver offers, whatever its protocol."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class DeviceError(Exception):
    """An exchange failed. The message says whose fault it is and the usual cure."""


class Quality(StrEnum):
    GOOD = "good"
    WARNING = "warning"  # usable, but the device asks for attention
    BAD = "bad"


@dataclass(frozen=True)
class Reading:
    """One channel's value at `time`, in seconds since the epoch. A bad reading has no value."""

    value: float | None
    unit: str
    time: float
    quality: Quality = Quality.GOOD
    detail: str = ""


@dataclass(frozen=True)
class Identity:
    model: str
    serial_number: str = ""
    firmware: str = ""


class Protection(StrEnum):
    """What ends a dose when the PC dies."""

    WATCHDOG = "device watchdog"
    FINITE_DOSE = "finite dose"
    NONE = "none"


@dataclass(frozen=True)
class PumpLimits:
    min_rate_ml_min: float
    max_rate_ml_min: float
    least_dose_ml: float
    protection: Protection
    watchdog_s: float | None = None


@dataclass(frozen=True)
class Dose:
    """A volume at a rate, exactly as the pump can be told it.

    An `endless` dose is only a speed: the pump runs on past the volume until its next command.
    """

    volume_ml: float
    rate_ml_min: float
    endless: bool = False

    @property
    def duration_s(self) -> float:
        return 60 * self.volume_ml / self.rate_ml_min


class Outcome(StrEnum):
    CONFIRMED = "confirmed"
    REFUSED = "refused"  # certainly did not start
    UNCERTAIN = "uncertain"  # may have started, so it must never be sent again


class Pump(Protocol):
    """One line of tubing. Valid once its device has connected."""

    @property
    def limits(self) -> PumpLimits: ...

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        """The greatest dose up to `volume_ml` that fits in `duration_s`, spread as evenly as it can be.

        None if that is below the least dose. An endless dose fills the whole duration. No I/O.
        """

    def start(self, dose: Dose) -> tuple[Outcome, str]:
        """Start a planned dose at most once, in place of any that is running. Never raises.

        A lost acknowledgement is settled by reading back. The text explains an unconfirmed outcome.
        """

    def stop(self) -> None:
        """Stop, trying again if need be. Needs no `connect` first. Raises DeviceError if unconfirmed."""


class Device(Protocol):
    """An instrument on a bus. Making one sends nothing. Its calls block, and any thread may make them."""

    @property
    def channels(self) -> Mapping[str, str]:
        """What can be read, with each channel's usual unit."""

    @property
    def pumps(self) -> Mapping[str, Pump]: ...

    @property
    def keep_alive_s(self) -> float | None:
        """How often `poll` must be called to hold off the device's watchdog, if it has one."""

    def identify(self) -> Identity:
        """Ask who it is, changing nothing."""

    def connect(self) -> Identity:
        """Identify it and set it up, never starting a pump. Refuses if it is another device than before."""

    def read(self, channels: Collection[str]) -> dict[str, Reading]:
        """Raises DeviceError if the device cannot be reached."""

    def poll(self) -> list[str]:
        """Check on a connected device, and return its news: a power loss, a stall, a key pressed.

        News means that its pumps may have stopped early. Raises DeviceError if it cannot be reached.
        """
