"""Longer peristaltic pumps, in their own binary protocol on RS-485.

From a distributor's tutorial for the WT600-2J, public drivers, and one laboratory's notes on the BT100-1F.
The commands and the flag bits differ by model, and a pump ignores another model's in silence.
"""

import operator
import struct
from contextlib import suppress
from functools import partial, reduce
from typing import Literal

from pydantic import Field

from drivers.bus import Bus, Request
from drivers.devices.peristaltic import RotorSettings
from drivers.dosing import Head, every
from drivers.errors import NoReplyError, ProtocolError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity
from drivers.ports import Line

_NL_PER_ML = 1e6


class LongerSettings(RotorSettings):
    model: Literal["WT600-2J", "T100-S500", "BT100-1F"]
    """Which drive it is: "WT600-2J", "T100-S500" or "BT100-1F"."""
    address: int = Field(1, ge=1, le=30)
    """The pump's address."""
    dispensing: bool = True
    """Whether a BT100-1F is in its Dispensing mode, which gives finite doses. False is its Flow mode."""

    @property
    def model_rpm(self) -> tuple[float, float]:
        return (60, 600) if self.model == "WT600-2J" else (0.1, 100)


def frame(address: int, payload: bytes) -> bytes:
    body = bytes([address, len(payload)]) + payload
    body += bytes([reduce(operator.xor, body)])
    return b"\xe9" + body.replace(b"\xe8", b"\xe8\0").replace(b"\xe9", b"\xe8\1")


def parse_reply(address: int, letters: bytes, size: int, heard: bytes) -> bytes | None:
    """The `size` bytes that follow the command's letters."""
    for escaped in heard.split(b"\xe9")[1:]:
        body = escaped.replace(b"\xe8\1", b"\xe9").replace(b"\xe8\0", b"\xe8")
        data = body[2 + len(letters) :][:size]
        if len(data) == size and (b"\xe9" + escaped).startswith(frame(address, letters + data)):
            return data
    return None


class Longer(Instrument[LongerSettings]):
    """Longer WT600-2J, T100-S500 or BT100-1F peristaltic pump."""

    settings_model = LongerSettings

    def __init__(self, bus: Bus, settings: LongerSettings) -> None:
        super().__init__(bus, settings)
        self.factory_line = Line(9600 if settings.model == "T100-S500" else 1200, "8E1")
        finite = settings.model == "BT100-1F" and settings.dispensing
        self._rotor = Dispenser(self) if finite else SteadyRotor(self)
        self.pumps = {"1": self._rotor}

    def request(self, letters: bytes, data: bytes = b"", reply_size: int = 0) -> Request[bytes]:
        address = self.settings.address
        return Request(
            frame(address, letters + data), partial(parse_reply, address, letters, reply_size), address
        )

    def ask_identity(self) -> Identity:
        # Not by its RID command, whose reply cannot be told from an adapter's echo.
        self._rotor.held()
        return Identity(f"Longer {self.settings.model}")

    def check(self) -> None:
        if self._rotor.strayed():
            self.tell("the pump no longer runs as it was told: a loss of power, or its keypad")


class SteadyRotor(Head):
    """A speed and a run flag, set in one frame."""

    def __init__(self, pump: Longer) -> None:
        super().__init__(pump)
        self._pump, self._settings = pump, pump.settings
        self._by_flow = pump.settings.model == "BT100-1F"
        count_rpm = 1 if pump.settings.model == "WT600-2J" else 0.1
        self._unit_ml_min = 1 / _NL_PER_ML if self._by_flow else count_rpm * pump.settings.ml_per_rev
        self._least = max(round(pump.settings.model_rpm[0] * pump.settings.ml_per_rev / self._unit_ml_min), 1)
        self._count: int | None = None  # the speed that it was last told, or seen at
        self.rate_step = every(self._unit_ml_min)
        self.known_limits = pump.settings.limits(finite=False)
        self._told: Dose | None = None

    def held(self) -> bytes:
        return self.link.persist(self._ask_once)

    def _ask_once(self) -> bytes:
        held = self.link.once(self._pump.request(*((b"RF", b"", 5) if self._by_flow else (b"RJ", b"", 4))))
        self._count = int.from_bytes(held[: 4 if self._by_flow else 2])
        return held

    def is_turning(self) -> bool:
        return bool(self.held()[4 if self._by_flow else 2] & 1)

    def go(self, dose: Dose) -> None:
        self._told, self._count = None, round(dose.rate_ml_min / self._unit_ml_min)
        self.link.ask(self._writing(self._setting(dose)))
        self._told = dose

    def started(self, dose: Dose) -> bool | None:
        self._told = dose if self.held() == self._setting(dose) else None
        return self._told is not None or None

    def halt(self) -> None:
        self._told = None
        self.link.persist(self._try_to_halt)

    def _try_to_halt(self) -> None:
        # A drive ignores a whole frame whose speed is out of its range, so a stop carries its own speed.
        if self._count is None:
            with suppress(NoReplyError, ProtocolError):
                self._ask_once()
        count = max(self._count or 0, self._least)
        data = struct.pack(">IB", count, 0) if self._by_flow else struct.pack(">HBB", count, 0, 0)
        self.link.once(self._writing(data))
        if self.is_turning():
            raise ProtocolError("the pump does not stop; check that its external control is on")

    def strayed(self) -> bool:
        told, held = self._told, self.held()
        if told is None or held == self._setting(told) or self._told is None:
            return False
        self._told = None
        return True

    def _setting(self, dose: Dose) -> bytes:
        count, clockwise = round(dose.rate_ml_min / self._unit_ml_min), not self._settings.reverse
        # Bit 1 of the flags is the direction on the BT100-1F, but full speed on the others.
        return (
            struct.pack(">IB", count, 1 | clockwise << 1)
            if self._by_flow
            else struct.pack(">HBB", count, 1, clockwise)
        )

    def _writing(self, data: bytes) -> Request[bytes]:
        return self._pump.request(*((b"WF", data, 4) if self._by_flow else (b"WJ", data, 0)))


class Dispenser(Head):
    """The BT100-1F's volume at a flow, run once."""

    def __init__(self, pump: Longer) -> None:
        super().__init__(pump)
        self._pump = pump
        self.rate_step, self.volume_step = every(1 / _NL_PER_ML), every(0.01)
        self.greatest_dose_ml = 9990
        self.known_limits = pump.settings.limits(finite=True, least_ml=0.01)
        self._direction = 0 if pump.settings.reverse else 2

    def held(self) -> bytes:
        return self.link.ask(self._pump.request(b"RSD", reply_size=1))

    def prepare(self, dose: Dose) -> None:
        self.halt()
        # One repeat, since 0 would mean "for ever".
        plan = struct.pack(">IHIH", round(100 * dose.volume_ml), 1, round(dose.rate_ml_min * _NL_PER_ML), 10)
        self.link.ask(self._pump.request(b"WD", plan))
        if self.link.ask(self._pump.request(b"RD", reply_size=len(plan))) != plan:
            raise ProtocolError("the pump did not take the dose; check its head and tubing, and its mode")

    def go(self, dose: Dose) -> None:
        self.link.once(self._pump.request(b"WSD", bytes([1 | self._direction])))

    def started(self, dose: Dose) -> bool | None:
        return self.is_turning() or None  # one at rest may have finished already

    def is_turning(self) -> bool:
        return bool(self.held()[0] & 1)

    def halt(self) -> None:
        self.link.ask(self._pump.request(b"WSD", bytes([self._direction])))

    def strayed(self) -> bool:
        self.held()
        return False  # a dose that was cut short looks just like one that finished
