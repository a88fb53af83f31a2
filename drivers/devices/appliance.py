"""What stirrers and circulators do alike: a set point, a switch, and lines of text on a port of their own."""

import math
import re
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

from drivers import text
from drivers.bus import Bus, Request
from drivers.dialogue import Dialogue
from drivers.dosing import Stoppable
from drivers.errors import ProtocolError
from drivers.instrument import Instrument, reading
from drivers.interface import Reading
from drivers.levels import require_within
from drivers.settings import Settings

S = TypeVar("S", bound=Settings)

_COASTS_S = 8.0


@dataclass(frozen=True)
class Console(Dialogue):
    """For devices that need a pause between commands, and that repeat some and leave others unanswered."""

    gap_s: float = 0.0

    def say(self, command: str) -> None:
        """Send what gets no reply."""
        self.link.once(
            Request((command + self.ending).encode(), lambda _: True, gap_s=self.gap_s, copy="echo")
        )

    def number(self, command: str, answer: str = r"(\S+)") -> float:
        """The first group of the answer, which is NaN where the device shows dashes or a word."""
        found = self.ask(command, rf"(?!{re.escape(command)}$)\s*{answer}\s*")[1]
        return float(found) if re.fullmatch(text.NUMBER, found) else math.nan

    def _request(self, command: str, answer: str, work_s: float) -> Request[re.Match[str]]:
        return replace(super()._request(command, answer, work_s), gap_s=self.gap_s, copy="echo")


@dataclass(frozen=True)
class Dial:
    """A level's name, unit and range, and the decimals that it is sent with."""

    name: str
    unit: str
    range: tuple[float, float]
    decimals: int


class Appliance(Instrument[S]):
    """A driver gives its `dial`, and `sense`, `aim`, `aimed`, `start`, `is_running` and `halt`."""

    dial: ClassVar[Dial]
    is_timed = False
    cure = "check its range, and that it is under remote control"

    def __init__(self, bus: Bus, settings: S) -> None:
        super().__init__(bus, settings)
        self.set_point = SetPoint(self)
        self.levels = {self.dial.name: self.set_point}

    @abstractmethod
    def sense(self, channel: str) -> float:
        """NaN if it cannot measure."""

    @abstractmethod
    def aim(self, value: float) -> None: ...

    @abstractmethod
    def aimed(self) -> float: ...

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def is_running(self) -> bool: ...

    @abstractmethod
    def halt(self) -> None:
        """Send the stop, and allow the time that it takes."""

    def watch(self, is_wanted: bool) -> None:
        """Arm or disarm its watchdog, if the settings ask for one."""

    def trouble(self) -> str:
        """What it reports to be wrong, if anything."""
        return ""

    def check(self) -> None:
        if trouble := text.agreed(self.trouble):
            self.tell(trouble)

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        return text.corroborated(lambda: self._measure_once(channels, self.channels), most=3)

    def _measure_once(self, channels: Collection[str], units: Mapping[str, str]) -> dict[str, Reading]:
        values = {name: self.sense(name) for name in channels}
        fault = "the device has no value for it; check that its sensor is plugged in"
        return {n: reading(v, units[n], fault=fault if math.isnan(v) else "") for n, v in values.items()}


class Stirrer(Appliance[S]):
    """Only its actual speed tells whether it runs."""

    def is_running(self) -> bool:
        if math.isnan(speed := self.sense("speed")):
            raise ProtocolError("it gives no number for its speed; check the cable")
        return speed != 0

    def await_motor(self, *, turns: bool) -> None:
        self.link.soon(lambda: self.is_running() == turns, _COASTS_S)


class SetPoint(Stoppable):
    """A `Level`. A speed of 0 is off."""

    def __init__(self, device: Appliance[Any]) -> None:
        super().__init__(device)
        self._device = device
        self.unit, self.range = device.dial.unit, device.dial.range
        self.told: float | None = None
        self._is_known = False

    @property
    def is_timed(self) -> bool:
        return self._device.is_timed

    def set(self, value: float, period_s: float | None) -> None:
        require_within(self, value)
        value = round(value, self._device.dial.decimals)
        with self.unless_stopped():
            if value == 0 and self.unit == "rpm":
                self.halt()
                return
            self._is_known = False
            self._device.watch(period_s is not None)
            self.link.persist(lambda: self._run_at(value))
            self.told, self._is_known = value, True

    def holds(self) -> bool:
        return self._is_known and text.agreed(self._is_as_told)

    def halt(self) -> None:
        self.told, self._is_known = None, False
        self.link.persist(self._halt_once)
        self._device.watch(False)
        self._is_known = True

    def _halt_once(self) -> None:
        self._device.halt()
        if self._device.is_running():
            raise ProtocolError("it still runs after being told to stop; switch it off by hand")

    def _run_at(self, value: float) -> None:
        device = self._device
        device.aim(value)
        if not self._is_near(held := device.aimed(), value):
            raise ProtocolError(f"it holds {held:g} {self.unit} after being told {value:g}; {device.cure}")
        device.start()
        if not device.is_running():
            raise ProtocolError(f"it did not start: {device.trouble() or device.cure}")

    def _is_as_told(self) -> bool:
        if self.told is None:
            return not self._device.is_running()
        return self._is_near(self._device.aimed(), self.told) and self._device.is_running()

    def _is_near(self, held: float, value: float) -> bool:
        """Some models keep one decimal less."""
        return bool(abs(held - value) <= 5.001 * 10.0**-self._device.dial.decimals)
