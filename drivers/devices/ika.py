"""IKA stirrers, by the NAMUR commands in IKA's manuals. The form of a numeric reply is from other drivers.

Nothing tells whether one is running but its actual speed, and a write gets no reply.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.bus import Bus
from drivers.devices.appliance import Console, Dial, Stirrer
from drivers.interface import Identity
from drivers.ports import Line
from drivers.settings import Settings

_CHANNELS = {
    "overhead": {"speed": (4, "rpm"), "temperature": (3, "°C"), "torque": (5, "N cm")},
    "hotplate": {"speed": (4, "rpm"), "temperature": (1, "°C"), "plate": (2, "°C")},
}


class IkaSettings(Settings):
    kind: Literal["overhead", "hotplate"] = "overhead"
    """They number their channels differently."""
    watchdog_s: int | None = Field(None, ge=20, le=1500)
    """On a hotplate: after this long without the PC, it stops heating and takes `fallback_rpm`."""
    fallback_rpm: int = Field(0, ge=0, le=2000)
    """The speed once the watchdog has tripped."""
    pause_s: float = Field(0.05, ge=0, le=2)
    """Between two commands. A Microstar may need 0.3."""

    @model_validator(mode="after")
    def _has_a_watchdog(self) -> Self:
        if self.watchdog_s and self.kind != "hotplate":
            raise ValueError('only a hotplate has a watchdog; give kind = "hotplate", or remove watchdog_s')
        return self


class Ika(Stirrer[IkaSettings]):
    """IKA overhead stirrers and hotplate stirrers."""

    settings_model = IkaSettings
    factory_line = Line(9600, "7E1")
    dial = Dial("speed", "rpm", (0.0, 2000.0), 0)

    def __init__(self, bus: Bus, settings: IkaSettings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r\n", gap_s=settings.pause_s)
        self.channels = {name: unit for name, (_, unit) in _CHANNELS[settings.kind].items()}
        self.is_timed = bool(settings.watchdog_s) and not settings.fallback_rpm
        self.keep_alive_s = settings.watchdog_s and settings.watchdog_s / 3
        self._is_armed: bool | None = None

    def ask_identity(self) -> Identity:
        self.aimed()  # its name can be changed, so that is no proof of what it is
        return Identity(
            "IKA " + self._console.ask("IN_NAME", r"(?!IN_)\s*([ -~]*\w)\s*")[1].removeprefix("IKA ")
        )

    def set_up(self) -> None:
        self._is_armed = None

    def sense(self, channel: str) -> float:
        number = _CHANNELS[self.settings.kind][channel][0]
        return self._console.number(f"IN_PV_{number}", rf"(\S+) +{number}")

    def aim(self, value: float) -> None:
        self._console.say(f"OUT_SP_4 {value:.0f}")

    def aimed(self) -> float:
        return self._console.number("IN_SP_4", r"(\S+) +4")

    def start(self) -> None:
        self._console.say("START_4")
        self.await_motor(turns=True)

    def halt(self) -> None:
        self._console.say("STOP_4")
        self.await_motor(turns=False)

    def watch(self, is_wanted: bool) -> None:
        # Mode 2, since no way to cancel mode 1 is documented. Only a time of 0 clears it once it has tripped.
        if self.settings.watchdog_s and (is_wanted or self._is_armed is not False):
            self._is_armed = None
            self._console.say("OUT_WD2@0")
            self.aimed()  # passes over a reply to that, if there is one
            if is_wanted:
                self._repeat("OUT_SP_12", 0)
                self._repeat("OUT_SP_42", self.settings.fallback_rpm)
                self._repeat("OUT_WD2", self.settings.watchdog_s)
            self._is_armed = is_wanted

    def check(self) -> None:
        if self.settings.watchdog_s and self.set_point.told is not None and self._is_armed is not False:
            self._repeat("OUT_WD2", self.settings.watchdog_s)  # no other command restarts its timer
        else:
            self.aimed()

    def _repeat(self, command: str, value: int) -> None:
        self._console.ask(f"{command}@{value}", rf"\s*{value}(\.0*)?( +\d+)?\s*")
