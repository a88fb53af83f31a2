"""Atlas Scientific EZO circuits in UART mode: pH, dissolved oxygen, temperature and CO2.

From public libraries written from the data sheets. A circuit may be streaming readings and may have its
acknowledgements off, since both settings outlast the power.
"""

import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import ClassVar, TypeVar

from pydantic import Field

from drivers import text
from drivers.bus import Bus, Request
from drivers.errors import NoReplyError, RefusalError, WrongDeviceError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.settings import Settings

S = TypeVar("S", bound=Settings)

_COMMAND_S, _READING_S = 0.3, 1.0
_NEWS = {
    "*OV": "the circuit's supply voltage is too high",
    "*UV": "the circuit's supply voltage is too low",
}
_REASONS = {"*TOOFAST": "the rate is too high", "*MINVOL": "the volume is too small"}
_NO_PROBE = -1023


def parse_reply(pattern: str, heard: bytes) -> re.Match[str] | None:
    """The last line that matches before the acknowledgement. An empty pattern needs no line."""
    found = re.fullmatch(pattern, "")
    lines = text.lines(heard)[0]
    for line in lines:
        if line == "*ER":
            reason = next((_REASONS[said] for said in lines if said in _REASONS), "check the driver")
            raise RefusalError(f"the circuit rejected a command; {reason}")
        if line == "*OK" and found:
            return found
        found = re.fullmatch(pattern, line, re.IGNORECASE) or found
    return None


class Ezo(Instrument[S]):
    kind: ClassVar[str]  # as it names itself

    def __init__(self, bus: Bus, settings: S) -> None:
        super().__init__(bus, settings)
        self.link.overhear(text.LineWatch(self._notice))

    def request(self, command: str, pattern: str = "") -> Request[re.Match[str]]:
        work_s = _READING_S if command == "R" else _COMMAND_S
        return Request(f"{command}\r".encode(), partial(parse_reply, pattern), work_s=work_s)

    def ask(self, command: str, pattern: str = "") -> re.Match[str]:
        return self.link.ask(self.request(command, pattern))

    def fact(self, command: str, pattern: str) -> str:
        return text.agreed(lambda: self.ask(command, pattern)[1].lower())

    def describe(self) -> Identity:
        """Whichever circuit it is. Its acknowledgements may be off, so none is waited for."""
        parse = partial(text.find_line, r"\?[iI],([A-Za-z0-9.]+),([0-9.]+)", r"\*ER")
        answer = self.link.ask(Request(b"i\r", parse, work_s=_COMMAND_S, linger_s=0.02))
        return Identity(f"EZO-{answer[1].replace('.', '').upper()}", firmware=answer[2])

    def ask_identity(self) -> Identity:
        identity, model = self.describe(), f"EZO-{self.kind}"
        if identity.model != model and (identity := text.agreed(self.describe)).model != model:
            raise WrongDeviceError(f"this is an {identity.model}, not an {model}; check the driver and port")
        return identity

    def learn(self) -> None:
        try:
            self.ask("*OK,1")
        except (RefusalError, NoReplyError):
            self.ask("RESPONSE,1")  # as firmware 1 spells it
        self.ask("C,0")

    def restarted(self) -> None:
        self.tell("the circuit has restarted")

    def _notice(self, line: str) -> None:
        if line in ("*RS", "*RE"):
            self.restarted()
        elif line in _NEWS:
            self.tell(_NEWS[line])


class EzoSettings(Settings):
    cross_check: bool = True
    """Whether to take each reading two or three times, as replies have no checksum. Each takes a second."""


class EzoPhSettings(EzoSettings):
    temperature_c: float | None = Field(None, ge=0, le=100)
    """The culture's temperature, to compensate for. By default, whatever the circuit was last told."""


P = TypeVar("P", bound=EzoSettings)


class EzoSensor(Ezo[P]):
    settings_model: ClassVar[type[Settings]] = EzoSettings
    needs_calibration: ClassVar[bool] = False

    def __init__(self, bus: Bus, settings: P) -> None:
        super().__init__(bus, settings)
        self.outputs = list(self.channels)  # what a reading holds, in order
        self._warning = ""

    def learn(self) -> None:
        super().learn()
        uncalibrated = self.needs_calibration and self.fact("Cal,?", r"\?Cal,([0-9])") == "0"
        self._warning = "the probe has not been calibrated" if uncalibrated else ""

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        return text.corroborated(self._measure_once, 3 if self.settings.cross_check else 1)

    def _measure_once(self) -> dict[str, Reading]:
        line = self.ask("R", rf"no output|{text.NUMBER}(?:,{text.NUMBER})?")[0]
        numbers = [] if line.lower() == "no output" else [float(part) for part in line.split(",")]
        values = dict(zip(self.outputs, numbers, strict=False)) if len(numbers) >= len(self.outputs) else {}
        off = "the circuit does not give this output; switch it on with its O command"
        return {
            name: self.interpret(values[name], unit) if name in values else reading(0, unit, fault=off)
            for name, unit in self.channels.items()
        }

    def interpret(self, value: float, unit: str) -> Reading:
        return reading(value, unit, warning=self._warning)


class EzoPh(EzoSensor[EzoPhSettings]):
    """Atlas Scientific EZO pH circuit."""

    settings_model = EzoPhSettings
    kind, needs_calibration = "PH", True
    channels: Mapping[str, str] = {"ph": "pH"}

    def set_up(self) -> None:
        if self.settings.temperature_c is not None:
            self.ask(f"T,{self.settings.temperature_c:.1f}")


class EzoDo(EzoSensor[EzoSettings]):
    """Atlas Scientific EZO dissolved oxygen circuit."""

    kind, needs_calibration = "DO", True
    channels: Mapping[str, str] = {"oxygen": "mg/L", "saturation": "%-sat"}

    def learn(self) -> None:
        super().learn()
        # It lists its outputs in another order than it sends them.
        enabled = self.fact("O,?", r"\?,?O,?(.*)").split(",")
        self.outputs = [name for name, word in (("oxygen", "mg"), ("saturation", "%")) if word in enabled]


class EzoRtd(EzoSensor[EzoSettings]):
    """Atlas Scientific EZO temperature circuit."""

    kind = "RTD"
    channels: Mapping[str, str] = {"temperature": "°C"}
    _scale = "c"

    def learn(self) -> None:
        super().learn()
        self._scale = self.fact("S,?", r"\?S,([ckf])")

    def interpret(self, value: float, unit: str) -> Reading:
        celsius = {"c": value, "k": value - 273.15, "f": (value - 32) / 1.8}[self._scale]
        return reading(celsius, unit, fault="no probe is connected" if value == _NO_PROBE else "")


class EzoCo2(EzoSensor[EzoSettings]):
    """Atlas Scientific EZO carbon dioxide sensor."""

    kind = "CO2"
    channels: Mapping[str, str] = {"co2": "ppm"}
