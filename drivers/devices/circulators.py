"""Julabo, Lauda and Huber circulators. Each holds its temperature without the PC.

Julabo's and Lauda's commands are from their manuals. Huber's are from other drivers, not from its manual,
and its watchdog is left alone, as what its two times mean is unverified.
"""

import math
import re

from pydantic import Field

from drivers.bus import Bus
from drivers.devices.appliance import Appliance, Console, Dial
from drivers.errors import ProtocolError, RefusalError
from drivers.interface import Identity
from drivers.ports import Line
from drivers.settings import Settings

_DIAL = Dial("temperature", "degC", (-20.0, 150.0), 2)
_CHANNELS = {"bath": "°C", "external": "°C"}
_JULABO_NEEDS_S = 0.25  # after a command that gets no reply


class JulaboSettings(Settings):
    watchdog_s: float | None = Field(None, ge=5)
    """The watchdog's time, if one is set in its menu. The set point is then repeated in time."""


class Julabo(Appliance[JulaboSettings]):
    """Julabo circulators, in remote mode and showing °C."""

    settings_model = JulaboSettings
    factory_line = Line(4800, "7E1")
    dial, channels = _DIAL, _CHANNELS
    cure = "choose remote control at its panel, and check its temperature limits"

    def __init__(self, bus: Bus, settings: JulaboSettings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r", gap_s=0.01)
        self.keep_alive_s = settings.watchdog_s and settings.watchdog_s / 3

    def ask_identity(self) -> Identity:
        self._status()
        return Identity(self._console.ask("version", r"(?!version)\s*([A-Za-z][ -~]*\w)\s*")[1])

    def advise(self) -> list[str]:
        if "MANUAL" in self._status():
            raise RefusalError("it ignores the PC in manual mode; choose remote control at its panel")
        return ["check that its display shows °C: it takes a set point in the display's unit"]

    def sense(self, channel: str) -> float:
        return self._console.number("in_pv_00" if channel == "bath" else "in_pv_02")

    def aim(self, value: float) -> None:
        if self.set_point.told is None:
            self._order("out_mode_01 0")  # or another of its stored set points would be in force
            self._status()  # a model with only one has an error to report
        self._order(f"out_sp_00 {value:.2f}")

    def aimed(self) -> float:
        return self._console.number("in_sp_00")

    def start(self) -> None:
        self._order("out_mode_05 1")

    def halt(self) -> None:
        self._order("out_mode_05 0")

    def is_running(self) -> bool:
        return self._console.ask("in_mode_05", r"\s*([01])\s*")[1] == "1"

    def check(self) -> None:
        if self.settings.watchdog_s and (told := self.set_point.told) is not None:
            self.aim(told)
        if (status := self._status()).startswith("-"):  # once only, as reading an error may clear it
            self.tell(f'it reports "{status}"; see its display')

    def _status(self) -> str:
        return self._console.ask("status", r"\s*(-?\d+ +[A-Za-z][ -~]*?)\s*")[1].upper()

    def _order(self, command: str) -> None:
        self._console.say(command)
        self.link.host.sleep(_JULABO_NEEDS_S)


class LaudaSettings(Settings):
    watchdog_s: int | None = Field(None, ge=5, le=99)
    """After this long without the PC it stops, or takes its safe set point, as its model has it."""


class Lauda(Appliance[LaudaSettings]):
    """Lauda circulators."""

    settings_model = LaudaSettings
    dial, channels = _DIAL, _CHANNELS

    def __init__(self, bus: Bus, settings: LaudaSettings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r\n", refusal=r"ERR_\d+")
        self.is_timed = bool(settings.watchdog_s)
        self.keep_alive_s = settings.watchdog_s and settings.watchdog_s / 3

    def ask_identity(self) -> Identity:
        self.is_running()
        return Identity("Lauda " + self._console.ask("TYPE", r"(?!TYPE)\s*([A-Za-z][ -~]*\w)\s*")[1])

    def sense(self, channel: str) -> float:
        try:
            return self._console.number("IN_PV_00" if channel == "bath" else "IN_PV_03")
        except RefusalError:
            return math.nan

    def aim(self, value: float) -> None:
        self._console.ask(f"OUT_SP_00_{value:.2f}", "OK")

    def aimed(self) -> float:
        return self._console.number("IN_SP_00")

    def start(self) -> None:
        self._console.ask("START", "OK")

    def halt(self) -> None:
        self._console.ask("STOP", "OK")

    def is_running(self) -> bool:
        return self._console.ask("IN_MODE_02", r"\s*0*([01])(\.0*)?\s*")[1] == "0"  # 1 is standby

    def watch(self, is_wanted: bool) -> None:
        if self.settings.watchdog_s:
            self._console.ask(f"OUT_SP_08_{self.settings.watchdog_s if is_wanted else 0}", "OK")

    def trouble(self) -> str:
        if not self._console.number("STATUS"):
            return ""
        kinds = ("an error", "an alarm", "a warning", "over-temperature", "a low level", "a high level")
        digits = self._console.ask("STAT", r"\s*([01]{6,7})\s*")[1]
        found = [kind for kind, digit in zip(kinds, digits, strict=False) if digit == "1"]
        return f"it reports {', '.join(found) or 'a fault'}; see its display"


class Huber(Appliance[Settings]):
    """Huber circulators, by PB commands."""

    dial, channels = _DIAL, _CHANNELS

    def __init__(self, bus: Bus, settings: Settings) -> None:
        super().__init__(bus, settings)
        self._console = Console(self.link, "\r\n")

    def ask_identity(self) -> Identity:
        self.aimed()
        return Identity("Huber circulator")

    def sense(self, channel: str) -> float:
        return _celsius(self._variable(0x01 if channel == "bath" else 0x07))

    def aim(self, value: float) -> None:
        self._variable(0x00, round(100 * value) & 0xFFFF)

    def aimed(self) -> float:
        return _celsius(self._variable(0x00))

    def start(self) -> None:
        self._variable(0x14, 1)

    def halt(self) -> None:
        self._variable(0x14, 0)

    def is_running(self) -> bool:
        if (word := self._variable(0x14)) > 1:
            raise ProtocolError(f"it answers {word:04X} for on or off; check the cable, and its licence")
        return word == 1

    def trouble(self) -> str:
        for bit, kind, address in ((8, "error", 0x05), (9, "warning", 0x06)):
            if self._variable(0x0A) >> bit & 1:
                return f"it reports {kind} {_signed(self._variable(address))}; see its display"
        return ""

    def _variable(self, address: int, word: int | None = None) -> int:
        command = f"{{M{address:02X}{'****' if word is None else f'{word:04X}'}"
        answer = re.escape(f"{{S{address:02X}") + "([0-9A-F]{4})"
        return int(self._console.ask(command, answer, work_s=0.5)[1], 16)


def _signed(word: int) -> int:
    return word - 0x10000 if word >= 0x8000 else word


def _celsius(word: int) -> float:
    """7FFF is an address that it lacks, and C504 a missing sensor. Below that, the number has no sign."""
    return math.nan if word in (0x7FFF, 0xC504) else (word if word < 0xC504 else _signed(word)) / 100
