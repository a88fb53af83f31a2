"""Heidolph stirrers, from Heidolph's manuals. Its hotplates and its overhead stirrers speak differently.

Unverified: that a hotplate's motor stops when its link check fails.
"""

import math

from pydantic import Field

from drivers.bus import Bus
from drivers.devices.appliance import Console, Dial, Stirrer
from drivers.errors import WrongDeviceError
from drivers.interface import Identity
from drivers.ports import Line
from drivers.settings import Settings

_NO_PROBE = 999.9


class HeidolphSettings(Settings):
    watchdog: bool = False
    """Switch its link check on: 10 s on a hotplate, and 60 s on a Hei-TORQUE. An RZR has none."""
    pause_s: float = Field(0.1, ge=0, le=2)
    """Between two commands."""


class HeidolphHotplate(Stirrer[HeidolphSettings]):
    """Heidolph Hei-Connect and Hei-PLATE magnetic stirrers."""

    settings_model = HeidolphSettings
    factory_line = Line(9600, "7E1")
    dial = Dial("speed", "rpm", (0.0, 1400.0), 0)

    def __init__(self, bus: Bus, settings: HeidolphSettings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r\n", gap_s=settings.pause_s)
        self.channels = {"speed": "rpm", "temperature": "°C", "plate": "°C"}
        self.keep_alive_s = 3.0 if settings.watchdog else None

    def ask_identity(self) -> Identity:
        self._order("PA_NEW")
        if math.isnan(self._value("STATUS")):
            raise WrongDeviceError("this is no Heidolph hotplate; check the driver")
        return Identity("Heidolph hotplate")

    def sense(self, channel: str) -> float:
        value = self._value({"speed": "IN_PV_5", "temperature": "IN_PV_1", "plate": "IN_PV_3"}[channel])
        return math.nan if value == _NO_PROBE and channel != "speed" else value

    def aim(self, value: float) -> None:
        self._order("PA_NEW")  # it may have lost power since
        self._order(f"OUT_SP_3 {value:.0f}")

    def aimed(self) -> float:
        return self._value("IN_SP_3")

    def start(self) -> None:
        self._switch("START_2", turns=True)

    def halt(self) -> None:
        self._order("PA_NEW")
        self._switch("STOP_2", turns=False)

    def watch(self, is_wanted: bool) -> None:
        if self.settings.watchdog:
            self._order("CC_ON" if is_wanted else "CC_OFF")

    def trouble(self) -> str:
        status = self._value("STATUS")
        if status == -1:
            return "it was stopped by hand, which blocks remote control; switch it off and on"
        return f"it reports error {status:g}; see its display" if status < 0 else ""

    def _value(self, command: str) -> float:
        return self._console.number(command, rf"{command} +(\S+)")

    def _order(self, command: str) -> None:
        self._console.ask(command, rf"{command.split(maxsplit=1)[0]}\b.*")

    def _switch(self, command: str, *, turns: bool) -> None:
        self._order(command)
        self.await_motor(turns=turns)


class HeidolphOverhead(Stirrer[HeidolphSettings]):
    """Heidolph Hei-TORQUE and RZR overhead stirrers."""

    settings_model = HeidolphSettings
    factory_line = Line(9600, "8N1")
    dial = Dial("speed", "rpm", (0.0, 2000.0), 0)

    def __init__(self, bus: Bus, settings: HeidolphSettings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r\n", gap_s=settings.pause_s)
        self.channels = {"speed": "rpm", "torque": "N mm"}
        self.is_timed, self.keep_alive_s = settings.watchdog, 20.0 if settings.watchdog else None
        self._is_armed = False

    def ask_identity(self) -> Identity:
        self.aimed()  # not by `T`, which an RZR lacks
        return Identity("Heidolph overhead stirrer")

    def sense(self, channel: str) -> float:
        return self._console.number(*(("r", r"RPM: *(\S+)") if channel == "speed" else ("m", r"NCM: *(\S+)")))

    def aim(self, value: float) -> None:
        self._console.ask(f"R{value:04.0f}", r"(?i:SET) *: *\d+\s*")

    def aimed(self) -> float:
        return self._console.number("s", r"(?i:SET) *: *(\S+)")

    def start(self) -> None:
        self.await_motor(turns=True)  # a speed starts it

    def halt(self) -> None:
        self.aim(0)
        self.await_motor(turns=False)

    def watch(self, is_wanted: bool) -> None:
        if self.settings.watchdog and is_wanted:
            self._console.ask("F", "F")
            self._is_armed = True
        elif self._is_armed and self.set_point.told is not None:
            self.tell("its link check cannot be cancelled, so it will stop 60 s after the PC's last command")

    def trouble(self) -> str:
        fault = self._console.ask("f", r"FLT: *([ -~]+?)!?\s*")[1]
        return "" if fault == "No Error" else f'it reports "{fault}"; see to it at the stirrer'
