"""Watson-Marlow 323Du, 520Du, 530Du and 620Du in the basic protocol.

From Watson-Marlow's manuals. Commands are echoed and never acknowledged, so each is confirmed from the
status line. The 323Du takes only a speed; the others take a dose in tachometer pulses.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers import text
from drivers.bus import Bus, Request
from drivers.devices.peristaltic import RotorSettings
from drivers.dosing import Head, every
from drivers.errors import ProtocolError, WrongDeviceError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity
from drivers.ports import Line

_GAP_S = 0.01
_SHOWS_WITHIN_S = 1.0  # how soon a drive shows a start or a stop is not documented
_STATUS = re.compile(
    rb"([0-9]{3}Du)[A-Z]? (?:[!-~]+ ){0,4}?([0-9]{1,3}(?:\.[0-9])?) (CW|CCW) "
    rb"(?:P/N ([0-9]{1,2}) ([0-9]{1,12}) )?([01]) !"
)


class WatsonMarlowSettings(RotorSettings):
    model: Literal["323Du", "520Du", "530Du", "620Du"]
    """Which drive it is: "323Du", "520Du", "530Du" or "620Du"."""
    address: int = Field(1, ge=1, le=16)
    """The pump's number. A 323Du is always 1."""
    pulses_per_rev: int | None = Field(None, gt=0)
    """Tachometer pulses in a revolution, from its manual: 10982 on a 520Du or 620Du. Not for a 323Du."""

    @property
    def model_rpm(self) -> tuple[float, float]:
        return (3 if self.model == "323Du" else 0.1), 220

    @model_validator(mode="after")
    def _counts_pulses(self) -> Self:
        if (self.pulses_per_rev is None) != (self.model == "323Du"):
            raise ValueError("every model but the 323Du needs pulses_per_rev, such as 10982; see its manual")
        return self


@dataclass(frozen=True)
class Status:
    model: str
    rpm: float
    clockwise: bool
    running: bool
    pulses: int


def parse_status(number: int, heard: bytes) -> Status | None:
    """What surrounds the line is not documented, so it is known by its own shape."""
    for line in _STATUS.finditer(heard):
        if line[4] is None or int(line[4]) == number:
            return Status(
                line[1].decode(), float(line[2]), line[3] == b"CW", line[6] == b"1", int(line[5] or 0)
            )
    return None


class WatsonMarlow(Instrument[WatsonMarlowSettings]):
    """Watson-Marlow 323Du, 520Du, 530Du or 620Du peristaltic pump."""

    settings_model = WatsonMarlowSettings
    factory_line = Line(9600, "8N2")

    def __init__(self, bus: Bus, settings: WatsonMarlowSettings) -> None:
        super().__init__(bus, settings)
        self._rotor = WatsonMarlowRotor(self)
        self.pumps = {"1": self._rotor}

    def say(self, command: str) -> None:
        data = f"{self.settings.address}{command}\r".encode()
        self.link.once(Request(data, lambda _: True, gap_s=_GAP_S, copy="echo"))

    def status(self) -> Status:
        address = self.settings.address
        request = Request(
            f"{address}RS\r".encode(), partial(parse_status, address), gap_s=_GAP_S, copy="echo"
        )
        return self.link.ask(request)

    def sure_status(self) -> Status:
        """Without the count of a running pump, which never says the same twice."""
        return text.agreed(lambda: replace(now, pulses=0) if (now := self.status()).running else now)

    def ask_identity(self) -> Identity:
        return Identity(self.status().model)

    def learn(self) -> None:
        model = self.sure_status().model
        # In this protocol a 530Du may call itself by its predecessor's name.
        if model != self.settings.model and (model, self.settings.model) != ("520Du", "530Du"):
            raise WrongDeviceError(f'the pump is a {model}, not a {self.settings.model}; correct "model"')

    def check(self) -> None:
        if self._rotor.strayed():
            self.tell("the pump no longer runs as it was told: a loss of power, or its keypad")


class WatsonMarlowRotor(Head):
    acknowledges = False

    def __init__(self, pump: WatsonMarlow) -> None:
        super().__init__(pump)
        self._pump, self._settings = pump, pump.settings
        self._ml_per_pulse = pump.settings.ml_per_rev / (pump.settings.pulses_per_rev or 1)
        finite = pump.settings.pulses_per_rev is not None
        self.rate_step = every((0.1 if finite else 1) * pump.settings.ml_per_rev)
        self.volume_step = every(self._ml_per_pulse) if finite else None
        self.known_limits = pump.settings.limits(finite=finite, least_ml=self._ml_per_pulse)
        self._told: Dose | None = None

    def prepare(self, dose: Dose) -> None:
        self._told = None
        if not dose.endless:
            self.count_from(dose, self.link.persist(partial(self._set, dose, "ST")).pulses)

    def go(self, dose: Dose) -> None:
        if dose.endless:
            self.link.persist(partial(self._set, dose))
            self.link.persist(partial(self._switch, on=True))
        else:
            self._pump.say(f"DO{round(dose.volume_ml / self._ml_per_pulse)}")

    def started(self, dose: Dose) -> bool | None:
        def shows() -> bool:
            with suppress(ProtocolError):  # its count can move before it shows that it runs
                status = self._pump.sure_status()
                return (status.running and self._matches(status, dose)) or self._finished(status, dose)
            return False

        if self.link.soon(shows, _SHOWS_WITHIN_S):
            self._told = dose
            return True
        if dose.endless:
            return None
        # It may only be slow to start, so the one way to be sure is to stop it and count.
        self.halt()
        return False if self._pump.sure_status().pulses == self.count_before else None

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        pulses = text.counter(lambda: self._pump.status().pulses)
        return (pulses - zero) * self._ml_per_pulse if pulses else None  # a loss of power leaves 0 too

    def is_turning(self) -> bool:
        return self._pump.sure_status().running

    def halt(self) -> None:
        self._told = None
        self.link.persist(partial(self._switch, on=False))

    def strayed(self) -> bool:
        told, status = self._told, self._pump.sure_status()
        if not status.running and status.pulses < (self.count_before or 0):
            self._told = None
            self.forget_count()
            return True
        if told is None or (status.running and self._matches(status, told)):
            return False
        stopped_here, self._told = self._told is None, None
        return not (stopped_here or self._finished(status, told))

    def _finished(self, status: Status, dose: Dose) -> bool:
        turned_ml = (status.pulses - (self.count_before or 0)) * self._ml_per_pulse
        return not (dose.endless or status.running) and turned_ml >= 0.98 * dose.volume_ml

    def _rpm(self, dose: Dose) -> float:
        return round(dose.rate_ml_min / self._settings.ml_per_rev, 1)

    def _matches(self, status: Status, dose: Dose) -> bool:
        return status.rpm == self._rpm(dose) and status.clockwise != self._settings.reverse

    def _set(self, dose: Dose, *first: str) -> Status:
        speed = f"{self._rpm(dose):.{0 if dose.endless else 1}f}"
        for command in (*first, "RL" if self._settings.reverse else "RR", f"SP{speed}"):
            self._pump.say(command)
        seen = []

        def shows() -> bool:
            seen.append(status := self._pump.sure_status())
            return self._matches(status, dose) and not (first and status.running)

        if not self.link.soon(shows, _SHOWS_WITHIN_S):
            raise ProtocolError(f"the pump did not take {speed} rpm; check that it is under RS-232 control")
        return seen[-1]

    def _switch(self, *, on: bool) -> None:
        def shows() -> bool:
            self._pump.say("GO" if on else "ST")  # each time, as nothing tells a lost one from a slow drive
            return self.is_turning() == on

        if not self.link.soon(shows, _SHOWS_WITHIN_S):
            cure = "check that it is under RS-232 control"
            raise ProtocolError(f"the pump did not {'start' if on else 'stop'}; {cure}")
