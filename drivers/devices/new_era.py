"""New Era NE-1000 family syringe pumps, in Safe mode: checksummed packets under the pump's own watchdog.

From New Era's NE-1000, NE-1600 and NE-4000 manuals. A volume of 0 means "for ever", every setting is
written to memory that wears, and a pending alarm takes the place of the next command.
"""

import binascii
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from pydantic import Field

from drivers.bus import Bus, Request
from drivers.dosing import COARSEST, Head, digits, round_up
from drivers.errors import NoReplyError, ProtocolError, RefusalError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity, Protection, PumpLimits
from drivers.ports import Line
from drivers.settings import Settings
from drivers.text import last_digit

_NUMBER = r"([0-9]{1,5}\.?[0-9]{0,4})"
_ALARMS = {
    "R": "the pump has lost power",
    "S": "the motor has stalled: the syringe is empty or the line is blocked",
    "T": "the pump's watchdog stopped it, as it heard nothing in time",
    "E": "the pump's program has an error",
    "O": "the pump's program is out of range",
}
_ERRORS = {"": "unknown command", "NA": "not possible now", "OOR": "out of range; check diameter_mm"}
_SLOWEST_CM_MIN, _FASTEST_CM_MIN, _LEAST_CM = 0.004205 / 60, 5.1005, 0.001
_RATE_BAND, _VOLUME_BAND = 0.25, 0.01  # how far a stored setting may be off, and still be used
_ONE_DOSE_PROGRAM = ("PHN1", "FUNRAT", "PHN2", "FUNSTP", "PHN1")


class NewEraSettings(Settings):
    address: int = Field(0, ge=0, le=99)
    """The pump's address."""
    diameter_mm: float | None = Field(None, ge=0.1, le=50)
    """The syringe's bore, such as 26.59 for a BD 60 mL. By default, whatever is set on the pump."""
    withdraw: bool = False
    """Whether to draw instead of push."""
    watchdog_s: int = Field(90, ge=3, le=255)
    """The pump stops when it has heard nothing for this long."""


def packet(text: str) -> bytes:
    data = text.encode()
    return bytes([2, len(data) + 4]) + data + binascii.crc_hqx(data, 0).to_bytes(2) + b"\3"


def to_wire(value: float) -> str:
    """At most four digits, of which at most three are decimals."""
    return f"{value:.3f}" if value < 1 else f"{value:.4g}"


def parse_reply(address: int, data: str, basic_too: bool, heard: bytes) -> re.Match[str] | None:
    """The status and the groups of `data`. Raises for an alarm or an error."""
    for text in _texts(heard, basic_too):
        if alarm := re.fullmatch(rf"{address:02d}A\?([RSTEO])", text):
            raise AlarmError(_ALARMS[alarm[1]])
        if error := re.fullmatch(rf"{address:02d}[A-Z]\?([A-Z]*)", text):
            kind = RefusalError if error[1] else UnknownCommandError
            raise kind(f"the pump refused a command: {_ERRORS.get(error[1], error[1])}")
        if reply := re.fullmatch(rf"{address:02d}([IWSPTUX]){data}", text):
            return reply
    return None


def _texts(heard: bytes, basic_too: bool) -> Iterator[str]:
    # A length or a checksum can look like STX or ETX, so every STX is tried.
    for start in (found.start() for found in re.finditer(b"\2(?s:(?=.))", heard)):
        frame = heard[start : start + 1 + heard[start + 1]]
        if frame[2:-3].isascii() and len(frame) <= 255 and frame == packet(frame[2:-3].decode()):
            yield frame[2:-3].decode()
    if basic_too:
        yield from (found.decode() for found in re.findall(rb"\x02([0-9]{2}[ -~]{1,40})\x03", heard))


class UnknownCommandError(RefusalError):
    """This model or firmware lacks the command."""


class AlarmError(ProtocolError):
    """Alarms also come unasked, so the real reply may still follow, and the line must be left to clear."""


class NewEra(Instrument[NewEraSettings]):
    """New Era NE-1000 family syringe pump."""

    settings_model = NewEraSettings
    factory_line = Line(19200, "8N1")

    def __init__(self, bus: Bus, settings: NewEraSettings) -> None:
        super().__init__(bus, settings)
        self.keep_alive_s = settings.watchdog_s / 3
        self.alarms = 0
        self._safe = False
        self._syringe = Syringe(self)
        self.pumps = {"1": self._syringe}

    def once(self, command: str, data: str = "", *, basic: bool = False) -> re.Match[str]:
        address = self.settings.address
        frame = f"{address}{command}\r".encode() if basic else packet(f"{address}{command}")
        try:
            return self.link.once(
                Request(frame, partial(parse_reply, address, data, not self._safe), address)
            )
        except AlarmError as alarm:
            self.alarms += 1
            self.tell(str(alarm))
            self._syringe.dosing = False
            if str(alarm) == _ALARMS["R"]:
                self._syringe.forget_count()
            raise

    def ask(self, command: str, data: str = "") -> re.Match[str]:
        return self.link.persist(partial(self._in_either_mode, command, data))

    def _in_either_mode(self, command: str, data: str) -> re.Match[str]:
        try:
            return self.once(command, data)
        except NoReplyError:
            if self._safe:
                raise
            return self.once(command, data, basic=True)

    def ask_identity(self) -> Identity:
        self._safe = False  # someone may have changed the mode on the keypad
        version = self.ask("VER", r"(NE[0-9]+(?:X[0-9]*)?)V([0-9.]+)")
        return Identity(version[2], firmware=version[3])

    def learn(self) -> None:
        self._syringe.learn()

    def set_up(self) -> None:
        if int(self.ask("SAF", "([0-9]{1,3})")[2]) != self.settings.watchdog_s:
            self.ask(f"SAF{self.settings.watchdog_s}")
        self._safe = True
        self._syringe.learn()  # again, now that replies have a checksum

    def check(self) -> None:
        status = self.ask("")[1]
        if status == "P" and self._syringe.dosing:
            self._syringe.dosing = False
            self.tell("the pump was paused on its keypad")
        elif status == "S" and self._syringe.fell_short():  # an alarm is given once, and can be lost
            self.tell("the pump stopped before the end of its dose: a loss of power, or a stall")


class Syringe(Head):
    tells_of_stops = True

    def __init__(self, pump: NewEra) -> None:
        super().__init__(pump)
        self.rate_step = self.volume_step = digits(4, finest=1e-6)
        self.greatest_dose_ml = 9999
        self.dosing = False
        self._pump = pump
        self._programmed = False
        self._alarms_before = 0
        self._only_unit: str | None = None
        self._stored: Dose | None = None
        self._misses = 0

    def learn(self) -> None:
        settings = self._pump.settings
        bore_mm = settings.diameter_mm or float(self._pump.ask("DIA", _NUMBER)[2])
        area_cm2 = math.pi * (max(bore_mm, 0.1) / 20) ** 2
        # A margin, as the pump rounds its own limits.
        slowest, fastest = 1.01 * _SLOWEST_CM_MIN * area_cm2, 0.99 * _FASTEST_CM_MIN * area_cm2
        least_ml = max(_LEAST_CM * area_cm2, 1e-6)
        self.known_limits = PumpLimits(slowest, fastest, least_ml, Protection.WATCHDOG, settings.watchdog_s)
        self._programmed, self._stored = False, None

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        """The rate and the volume that the pump has stored, where they come close: its memory wears."""
        dose, stored = super().plan(volume_ml, duration_s), self._stored
        if dose is None:
            return None
        if stored and (1 - _VOLUME_BAND) * dose.volume_ml <= stored.volume_ml <= dose.volume_ml:
            dose = super().plan(stored.volume_ml, duration_s) or dose
        if stored and dose.rate_ml_min <= stored.rate_ml_min <= (1 + _RATE_BAND) * dose.rate_ml_min:
            return Dose(dose.volume_ml, stored.rate_ml_min)
        # With room for the next dose to be a little greater.
        roomy = round_up(dose.rate_ml_min * (1 + _RATE_BAND / 2), self.rate_step)
        return Dose(dose.volume_ml, roomy) if stored and roomy <= self.limits.max_rate_ml_min else dose

    def prepare(self, dose: Dose) -> None:
        pump, settings = self._pump, self._pump.settings
        self.halt()
        self.forget_count()  # a new bore or unit may change what the counter says
        if not self._programmed:
            with suppress(UnknownCommandError):  # a pump without programs has none to remove
                for command in _ONE_DOSE_PROGRAM:  # RUN would otherwise run whatever program was left in it
                    pump.ask(command)
            if settings.diameter_mm:
                self._ensure("DIA", settings.diameter_mm, "")
            self._programmed = True
        direction = "WDR" if settings.withdraw else "INF"
        if pump.ask("DIR", "([A-Z]{3})")[2] != direction:
            pump.ask(f"DIR{direction}")
        rate = dose.rate_ml_min
        self._ensure("RAT", *((1000 * rate, "UM") if rate < 9.9995 else (rate, "MM")))
        self._set_volume(dose.volume_ml)
        pump.ask(f"CLD{direction}")
        self.count_from(dose, 0.0)
        self._alarms_before, self._stored, self._misses = pump.alarms, dose, self.link.misses

    def go(self, dose: Dose) -> None:
        self._pump.once("RUN")
        self.dosing = True

    def started(self, dose: Dose) -> bool | None:
        status, count_ml, _ = self._count()
        if status in "IW" or (status == "S" and count_ml):
            self.dosing = True
            return True
        return False if status == "S" and self._pump.alarms == self._alarms_before else None

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        # A loss of power leaves a count of nothing too, and the alarm that tells of it can be lost.
        _, count_ml, resolution_ml = self._count()
        return count_ml if count_ml and resolution_ml <= COARSEST * dose.volume_ml else None

    def is_turning(self) -> bool:
        return self._pump.ask("")[1] in "IWX"

    def fell_short(self) -> bool:
        """Whether a pump at rest gave less than its dose. It is asked only if a reply has been missed."""
        tally, is_short = self._tally, False
        if self.dosing and tally and self.link.misses != self._misses:
            _, count_ml, resolution_ml = self._count()
            is_short = self.dosing and count_ml + resolution_ml < 0.99 * tally.dose.volume_ml
        self.dosing = False
        return is_short

    def _count(self) -> tuple[str, float, float]:
        """The status, the volume moved, and what its last digit is worth."""
        reply = self._pump.ask("DIS", rf"I{_NUMBER}W{_NUMBER}([UM])L")
        count, scale = reply[3 if self._pump.settings.withdraw else 2], 1.0 if reply[4] == "M" else 1e-3
        return reply[1], float(count) * scale, last_digit(count) * scale

    def halt(self) -> None:
        self.dosing = False
        # The first STP only pauses, and RUN would then go on with the old dose.
        for _ in range(3):
            try:
                status = self._pump.ask("STP")[1]
            except RefusalError:
                status = self._pump.ask("")[1]
            if status == "S":
                return
        raise ProtocolError("the pump does not stop")

    def _set_volume(self, volume_ml: float) -> None:
        unit = self._only_unit or ("UL" if volume_ml < 9.9995 else "ML")
        value = volume_ml * (1000 if unit == "UL" else 1)
        if self._only_unit and not (value < 9999.5 and math.isclose(float(to_wire(value)), value)):
            raise RefusalError(f"this pump counts only in {unit}, and cannot be told {volume_ml:g} mL")
        try:
            self._ensure("VOL", value, unit)
        except RefusalError:
            if self._only_unit or (held := self._pump.ask("VOL", rf"{_NUMBER}([UM]L)")[3]) == unit:
                raise
            # It keeps the unit that goes with its bore, so later doses are planned in that.
            self._only_unit, millilitres = held, 1e-3 if held == "UL" else 1
            self.volume_step, self.greatest_dose_ml = digits(4, millilitres / 1000), 9999 * millilitres
            self._set_volume(volume_ml)

    def _ensure(self, command: str, value: float, unit: str) -> None:
        """Written only if it differs, to spare the pump's memory, and always read back."""
        pump, number = self._pump, to_wire(value)
        for written in (False, True):
            held = pump.ask(command, rf"{_NUMBER}([A-Z]{{2}}|)")
            if float(held[2]) == float(number) > 0 and held[3] == unit:
                return
            if written:
                raise ProtocolError(f"the pump holds {command} {held[2]} {held[3]}, not {number} {unit}")
            if command == "VOL" and held[3] != unit:
                pump.ask(f"VOL{unit}")
            pump.ask(f"{command}{number}{unit if command == 'RAT' else ''}")
