"""Current Masterflex drives with USB serial, dosed by a speed for a time.

From Masterflex's own Python client. The commands resemble Ismatec's but do not mean the same.
"""

import math
import re
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

from pydantic import Field

from drivers import text
from drivers.bus import Bus, Request
from drivers.devices.peristaltic import RotorSettings
from drivers.dosing import COARSEST, Head, every, round_down, round_up
from drivers.errors import ProtocolError, RefusalError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity
from drivers.ports import Line

T = TypeVar("T")

_TICK_S, _LONGEST_S = 0.1, 999.9


class MasterflexUsbSettings(RotorSettings):
    address: int = Field(1, ge=1, le=8)
    """The pump's address."""


class SerialModeOffError(RefusalError):
    pass


def parse_status(heard: bytes) -> bool | None:
    """One character, with or without a terminator."""
    status = heard.strip(b"\r\n")
    if status == b"~":
        raise SerialModeOffError("the pump's serial mode is off")
    if status == b"#":
        raise RefusalError("the pump refused a command; check min_rpm and max_rpm against the drive's range")
    return status == b"*" or None


def parse_data(pattern: str, heard: bytes) -> re.Match[str] | None:
    parse_status(heard)
    return text.find_line(pattern, None, heard)


class MasterflexUsb(Instrument[MasterflexUsbSettings]):
    """Masterflex drive with USB serial."""

    settings_model = MasterflexUsbSettings
    factory_line = Line(115200, "8N1")

    def __init__(self, bus: Bus, settings: MasterflexUsbSettings) -> None:
        super().__init__(bus, settings)
        self._rotor = TimedRotor(self)
        self.pumps = {"1": self._rotor}

    @property
    def addresses(self) -> list[Hashable]:
        return []

    def order(self, command: str) -> Request[bool]:
        return Request(f"{self.settings.address}{command}\r".encode(), parse_status)

    def query(self, command: str, pattern: str) -> str:
        request = f"{self.settings.address}{command}\r".encode()
        return self.link.ask(Request(request, partial(parse_data, pattern)))[1]

    def running(self) -> bool:
        return text.agreed(partial(self.query, "RC", f"{self.settings.address}, *([01]), *[01]")) == "1"

    def in_serial_mode(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except SerialModeOffError:
            self._rotor.forget_count()
            self.tell("the pump had left serial mode: a loss of power, or its keypad")
            with self.link.identifying():
                self.link.ask(self.order("RE1"))
            return action()

    def ask_identity(self) -> Identity:
        # In this order: an Ismatec answers the first question too, and the second reverses a Watson-Marlow.
        model = self.query("#", r"(?![1-8]#)([ -~]{3,})").strip()
        self.query("RC", "([1-8], *[01], *[01])")
        return Identity(model)

    def recognise(self) -> Identity:
        return self.in_serial_mode(super().recognise)

    def check(self) -> None:
        self.in_serial_mode(self.running)


class TimedRotor(Head):
    def __init__(self, pump: MasterflexUsb) -> None:
        super().__init__(pump)
        self._pump, self._ml_per_rev = pump, pump.settings.ml_per_rev
        self.rate_step = self.volume_step = every(0.01 * self._ml_per_rev)
        self.known_limits = pump.settings.limits(finite=True)

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        """Both the speed and the time come in steps, so the volume is whatever they multiply to."""
        limits, tick = self.limits, every(_TICK_S)
        if not (volume_ml > 0 and _TICK_S <= duration_s < math.inf):
            return None
        seconds = round_down(min(duration_s, _LONGEST_S), tick)
        rate = round_up(max(60 * min(volume_ml, 1e9) / seconds, limits.min_rate_ml_min), self.rate_step)
        rate = min(rate, round_down(limits.max_rate_ml_min, self.rate_step))
        seconds = round_down(min(seconds, 60 * volume_ml / rate), tick)
        return Dose(rate * seconds / 60, rate) if rate * seconds / 60 >= limits.least_dose_ml else None

    def prepare(self, dose: Dose) -> None:
        pump, speed = self._pump, round(100 * dose.rate_ml_min / self._ml_per_rev)
        ticks = round(dose.duration_s / _TICK_S)
        if not 1 <= ticks <= 9999:
            raise RefusalError(f"the pump can run for {_TICK_S} s to {_LONGEST_S} s at a time")
        for command in ("I", "K" if pump.settings.reverse else "J", "N", f"V{ticks:04d}", f"R{speed:06d}"):
            self.link.ask(pump.order(command))
        self._run_once(ticks)
        if round(100 * float(held := text.agreed(partial(pump.query, "R", f" *({text.NUMBER}) *")))) != speed:
            raise ProtocolError(f"the pump took {held} rpm for {speed / 100}; check min_rpm and max_rpm")
        try:
            self.count_from(dose, float(text.agreed(self._turns)))
        except SerialModeOffError:
            raise
        except RefusalError:  # the counter only settles doubts
            self.forget_count()

    def _run_once(self, ticks: int) -> None:
        """A timed run is repeated as often as the batch total says, and a total of 0 means without end."""
        pump = self._pump
        for command in ('"00001', 'R"'):
            self.link.ask(pump.order(command))
        total = int(text.agreed(partial(pump.query, '"', " *[0-9]+ */ *([0-9]{1,9}) *")))
        on_ticks = int(text.agreed(partial(pump.query, "V", " *([0-9]{1,9}) *")))
        if (total, on_ticks) != (1, ticks):
            held, wanted = f"{on_ticks * _TICK_S:g} s", f"{ticks * _TICK_S:g} s"
            raise ProtocolError(f"the pump holds {total} batches of {held}, not one of {wanted}")

    def _turns(self) -> str:
        return self._pump.query("RB", f" *({text.NUMBER}) *")

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        written = self._pump.in_serial_mode(self._turns)
        if text.last_digit(written) * self._ml_per_rev > COARSEST * dose.volume_ml:
            return None
        return (text.counter(lambda: float(self._turns())) - zero) * self._ml_per_rev

    def is_turning(self) -> bool:
        return self._pump.in_serial_mode(self._pump.running)

    def go(self, dose: Dose) -> None:
        self.link.once(self._pump.order("H"))

    def started(self, dose: Dose) -> bool | None:
        return self._pump.running() or None  # one at rest may have finished already

    def halt(self) -> None:
        self._pump.in_serial_mode(lambda: self.link.ask(self._pump.order("I")))
