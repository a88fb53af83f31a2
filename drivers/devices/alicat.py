"""Alicat mass flow meters and controllers, in their ASCII protocol or over Modbus RTU.

From Alicat's Modbus manual (rev. 7) and published captures of the ASCII protocol. Neither kind of
reading says whether it is in SCCM or SLPM, and a set point can be accepted and then ignored.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Literal, TypeVar

from pydantic import Field

from drivers import text
from drivers.bus import Bus, Request
from drivers.dialogue import Dialogue
from drivers.dosing import Stoppable
from drivers.errors import NoReplyError, ProtocolError, RefusalError, WrongDeviceError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.levels import require_within
from drivers.modbus import registers
from drivers.modbus.unit import ModbusUnit
from drivers.ports import Line
from drivers.settings import Settings

# The name of a mix can begin with a digit, but is neither a number with a point nor a status word.
_GAS = r"(?![0-9]*\.[0-9]*(?: |$)|(?:[MVPT]OV|LCK|ADC|OPL|HLD|EXH|OVR|TMF|COM)(?: |$))\w[!-~]*"
_OVER_RANGE = {"MOV": "mass_flow", "POV": "pressure", "TOV": "temperature"}
_CAUTIONS = {
    "HLD": "the valve is held, so the flow is not controlled",
    "EXH": "the exhaust valve is open",
    "OPL": "the pressure is over its limit",
}
_CHANGED = "its set point has changed: its watchdog, its keypad or a loss of power"
_STATUS_BITS = {"TOV": 3, "MOV": 48, "POV": 64, "HLD": 256, "ADC": 512, "OPL": 1024}
_COMMAND, _RESULT, _FIRMWARE, _SERIAL_NUMBER, _STATUS, _SETPOINT = 999, 1000, 1089, 1093, 1347, 1349
_TEMPERATURE = 1359
_GREATEST_SLPM = 12_000.0
_WATCHDOG, _FIRST_FAILURE = 32765, 32769


class FlowSettings(Settings):
    unit: Literal["SCCM", "SLPM"]
    """The unit of flow on its display: "SCCM" or "SLPM"."""
    setpoint: float | None = Field(None, ge=0)
    """The flow to hold, in that unit. By default, whatever is set on the device."""
    full_scale: float | None = Field(None, gt=0)
    """The highest flow, in that unit, from its label. An output cannot then be given a wider range."""


class AlicatSettings(FlowSettings):
    address: str = Field("A", pattern="^[A-Z]$")
    """Its unit ID, a capital letter."""


class AlicatModbusSettings(FlowSettings):
    address: int = Field(1, ge=1, le=247)
    """Its Modbus address."""
    watchdog_s: float | None = Field(None, ge=1, le=6500)
    """Shut the gas off after this long a silence. By default it flows on, which is safer for aeration."""


T = TypeVar("T")
S = TypeVar("S", bound=FlowSettings)


def interpret(
    values: Mapping[str, float], flags: Collection[str], units: Mapping[str, str]
) -> dict[str, Reading]:
    faults = {channel: "over range" for flag, channel in _OVER_RANGE.items() if flag in flags}
    if math.isnan(values["setpoint"]):
        faults["setpoint"] = "a meter has no set point"
    if "ADC" in flags:
        faults = dict.fromkeys(units, "the device reports a hardware fault")
    warning = "; ".join(caution for flag, caution in _CAUTIONS.items() if flag in flags)
    return {
        name: reading(values[name], unit, fault=faults.get(name, ""), warning=warning)
        for name, unit in units.items()
    }


class FlowController(Instrument[S]):
    factory_line = Line(19200, "8N1")

    def __init__(self, bus: Bus, settings: S) -> None:
        super().__init__(bus, settings)
        self.channels = {
            "mass_flow": settings.unit,
            "setpoint": settings.unit,
            "pressure": "psi",
            "temperature": "°C",
        }
        self.level = GasFlow(self)
        self.levels = {"setpoint": self.level}
        self.standing = settings.setpoint  # until its level takes over
        self.last_digit = 1e-3
        self._starved_polls = 0

    @abstractmethod
    def write_setpoint(self, flow: float) -> None: ...

    def set_up(self) -> None:
        self.level.told = None  # so that it is told again, whatever it shows
        if (standing := self.standing) is not None and not self.holds(standing):
            self.tell(_CHANGED)
            self.restore(standing)

    def restore(self, flow: float) -> None:
        with self.link.unless(lambda: self.standing is None):
            self.aim(flow)

    def aim(self, flow: float) -> None:
        self.write_setpoint(flow)
        if not self._is_near(held := self.measure(self.channels)["setpoint"].value, flow):
            raise RefusalError(
                f"the set point is {held} after {flow:g} was sent; check that it is a controller, that "
                "this is within its full_scale, and that its set point source is serial"
            )

    def holds(self, flow: float) -> bool:
        return self._is_near(self.measure(self.channels)["setpoint"].value, flow)

    def arm(self) -> None:
        """Set its watchdog as the settings say, if it has one."""

    def check(self) -> None:
        readings = self.measure(self.channels)
        flow, setpoint = readings["mass_flow"].value, readings["setpoint"].value
        if not (setpoint is None or self.standing is None or self._is_near(setpoint, self.standing)):
            self.tell(_CHANGED)
        starved = flow is not None and setpoint and flow < setpoint / 2
        self._starved_polls = self._starved_polls + 1 if starved else 0
        if self._starved_polls == 2:  # the first may only have caught the valve opening
            self.tell(f"the flow is {flow:g} against a set point of {setpoint:g}; check the gas supply")

    def _is_near(self, held: float | None, flow: float) -> bool:
        return held is not None and math.isclose(held, flow, rel_tol=0.01, abs_tol=self.last_digit)


class GasFlow(Stoppable):
    """A `Level`: the set point, which replaces that of the settings once it is told one."""

    def __init__(self, controller: FlowController[Any]) -> None:
        super().__init__(controller)
        self._controller, settings = controller, controller.settings
        self.unit, per_litre = ("mL/min", 1000) if settings.unit == "SCCM" else ("L/min", 1)
        self.range = (0.0, float(settings.full_scale or _GREATEST_SLPM * per_litre))
        self.is_timed = bool(getattr(settings, "watchdog_s", None))
        self.told: float | None = None
        self.was_used = False

    def set(self, value: float, period_s: float | None) -> None:
        require_within(self, value)
        with self.unless_stopped():
            if not self.told:
                self._controller.arm()
            self._aim(value)

    def halt(self) -> None:
        self._aim(0.0)

    def holds(self) -> bool:
        return self.told is not None and self._controller.holds(self.told)

    def _aim(self, flow: float) -> None:
        self.told, self._controller.standing, self.was_used = None, None, True
        self._controller.aim(flow)
        self.told = flow


def _identity_lines(letter: str, heard: bytes) -> tuple[str, str] | None:
    model, serial = (text.find_line(rf"{letter} +M0{n} .*?(\S+) *", r"\?", heard) for n in (4, 5))
    return (model[1], serial[1]) if model and serial else None


class Alicat(FlowController[AlicatSettings]):
    """Alicat mass flow meter or controller, in its ASCII protocol."""

    settings_model = AlicatSettings

    def __init__(self, bus: Bus, settings: AlicatSettings) -> None:
        super().__init__(bus, settings)
        self._letter = settings.address
        self._dialogue = Dialogue(self.link, refusal=r"\?", sender=self._letter)
        self._frame = rf"{self._letter}((?: +{text.NUMBER}){{4,6}}) +{_GAS}((?: +[A-Z]{{3}})*) *"
        self._controls = True

    def ask_identity(self) -> Identity:
        return Identity(*self.link.ask(self._listing("??M*", partial(_identity_lines, self._letter))))

    def survey(self) -> Identity:
        identity = super().survey()
        self._controls = "C" in identity.model.partition("-")[0]  # MC-500SCCM-D, where a meter is M-...
        return identity

    def learn(self) -> None:
        if (unit := self.flow_unit()) not in (None, self.settings.unit):
            cure = 'correct "unit"' if unit in ("SCCM", "SLPM") else "choose that unit on its keypad"
            raise WrongDeviceError(f"it measures flow in {unit}, not {self.settings.unit}; {cure}")

    def flow_unit(self) -> str | None:
        """None if it cannot say. Firmware 5 calls the row "Mass"."""
        line = partial(
            text.find_line, rf"{self._letter} +D[0-9]+ (?:.*Mass Flow| *Mass(?= ))(?: .*)? (\S+) *", r"\?"
        )
        try:
            return text.agreed(lambda: self.link.ask(self._listing("??D*", line))[1])
        except (NoReplyError, ProtocolError, RefusalError):
            return None

    def write_setpoint(self, flow: float) -> None:
        self._dialogue.ask(f"{self._letter}S {flow:.4f}", self._frame)

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        return text.corroborated(self._measure_once, 5)

    def _measure_once(self) -> dict[str, Reading]:
        frame = self._dialogue.ask(self._letter, self._frame)
        pressure, temperature, _, flow, *rest = map(float, frame[1].split())
        if rest:
            self.last_digit = text.last_digit(frame[1].split()[4])
        setpoint = rest[0] if rest and self._controls else math.nan  # on a meter, a fifth number is its total
        values = {"mass_flow": flow, "setpoint": setpoint, "pressure": pressure, "temperature": temperature}
        return interpret(values, frame[2].split(), self.channels)

    def _listing(self, command: str, parse: Callable[[bytes], T | None]) -> Request[T]:
        """Many lines, with nothing to mark the last."""
        return Request(f"{self._letter}{command}\r".encode(), parse, self._letter, linger_s=0.04)


class AlicatModbus(FlowController[AlicatModbusSettings]):
    """Alicat mass flow meter or controller over Modbus RTU, with firmware 10v07 or later."""

    settings_model = AlicatModbusSettings

    def __init__(self, bus: Bus, settings: AlicatModbusSettings) -> None:
        super().__init__(bus, settings)
        self._unit = ModbusUnit(self.link, settings.address)
        self.keep_alive_s = settings.watchdog_s / 3 if settings.watchdog_s else None

    def ask_identity(self) -> Identity:
        major, minor = self._unit.read(_FIRMWARE, 2, "input")
        if not (10, 7) <= (major, minor) < (100, 0):
            raise WrongDeviceError('this is no Alicat with firmware 10v07 or later; try the driver "alicat"')
        serial = self._unit.read(_SERIAL_NUMBER, 2, "input") if (major, minor) >= (10, 19) else None
        number = f"{registers.decode(serial, 'uint32', 'ABCD')}" if serial else ""
        return Identity("Alicat", number, f"{major}v{minor:02d}")

    def set_up(self) -> None:
        has_watchdog = bool(self.settings.watchdog_s)
        if has_watchdog and self.standing is None and not self.level.was_used:
            # With no set point from anywhere, the one that it has is brought back after a silence.
            self.standing = self.measure(self.channels)["setpoint"].value
        if has_watchdog or self.standing is not None:
            self.arm()
        super().set_up()
        if has_watchdog and (standing := self.standing) is not None:
            # Its manual does not say whether the flow returns after a silence, whatever set point it shows.
            self.restore(standing)

    def arm(self) -> None:
        # Also when there is to be none: an earlier run may have left one armed.
        tenths = round(10 * (self.settings.watchdog_s or 0))
        if self.link.kind != "tcp":
            self._unit.write(_COMMAND, [0, 0])  # the same command twice in a row is ignored
            self._unit.write(_COMMAND, [_WATCHDOG, tenths])
            if tenths and _FIRST_FAILURE <= self._unit.read(_RESULT, 1, "input")[0] <= _FIRST_FAILURE + 2:
                raise RefusalError("it has no watchdog; leave watchdog_s out")
        elif tenths:
            raise RefusalError("its watchdog works only over RTU; leave watchdog_s out")

    def write_setpoint(self, flow: float) -> None:
        self._unit.write(_SETPOINT, registers.encode(flow, "float32", "ABCD"))

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        # In two parts, as it may refuse the registers between them.
        block = self._unit.read(_STATUS, 8, "input") + self._unit.read(_TEMPERATURE, 6, "input")
        offsets = {"setpoint": 2, "pressure": 6, "temperature": 8, "mass_flow": 12}
        values = {
            name: registers.decode(block[at : at + 2], "float32", "ABCD") for name, at in offsets.items()
        }
        return interpret(
            values, [flag for flag, bits in _STATUS_BITS.items() if block[1] & bits], self.channels
        )
