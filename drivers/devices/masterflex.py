"""Masterflex L/S computer-compatible drives (7550, 07551, 07523, 07575) on RS-232, dosed by revolutions.

From public drivers, one of them tested on a pump. A drive has no number until the PC gives it one, and
forgets it with the power.
"""

import math
import re
from collections.abc import Hashable
from contextlib import suppress
from functools import partial

from drivers import text
from drivers.bus import Bus, Request
from drivers.devices.peristaltic import RotorSettings
from drivers.dosing import Head, every
from drivers.errors import NoReplyError, ProtocolError, RefusalError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity
from drivers.ports import Line

_ACK, _NAK, _ENQ = b"\x06", b"\x15", b"\x05"
_RUNNING, _AT_REST = "3", "12"


class MasterflexSettings(RotorSettings):
    @property
    def model_rpm(self) -> tuple[float, float]:
        return 1.6, 100


def parse_acknowledgement(heard: bytes) -> bool | None:
    if heard == _NAK:
        raise RefusalError("the pump refused a command; check min_rpm and max_rpm against the drive's range")
    return heard == _ACK or None


def parse_data(pattern: str, heard: bytes) -> re.Match[str] | None:
    parse_acknowledgement(heard)
    return text.find_line(f".*\x02{pattern}", None, heard)


class Masterflex(Instrument[MasterflexSettings]):
    """Masterflex L/S computer-compatible drive on RS-232."""

    settings_model = MasterflexSettings
    factory_line = Line(4800, "7O1")

    def __init__(self, bus: Bus, settings: MasterflexSettings) -> None:
        super().__init__(bus, settings)
        self._rotor = MasterflexRotor(self)
        self.pumps = {"1": self._rotor}
        self._state, self._is_remote = "1", False

    @property
    def addresses(self) -> list[Hashable]:
        # In a daisy chain, a number goes to whichever drive lacks one, so doses could change pumps.
        return []

    def order(self, command: str) -> Request[bool]:
        return Request(f"\x02P01{command}\r".encode(), parse_acknowledgement)

    def query(self, command: str, pattern: str) -> str:
        return self.link.ask(Request(f"\x02P01{command}\r".encode(), partial(parse_data, pattern)))[1]

    def state(self) -> str:
        """The fourth digit of its status."""
        return text.agreed(partial(self.query, "I", "P01I[0-9]{3}([0-9])[0-9]"))

    def awaits_a_number(self) -> bool:
        """Whether a drive answers the enquiry that comes before numbering."""
        with suppress(NoReplyError, ProtocolError, RefusalError):
            return bool(self.link.once(Request(_ENQ, partial(parse_data, "P.*"))))
        return False

    def number(self) -> None:
        """How a drive answers these two steps is not known for sure, so any answer will do, or none."""
        if self.awaits_a_number():
            self._restarted()
        with suppress(NoReplyError, ProtocolError, RefusalError):
            self.link.once(self.order(""))

    def _restarted(self) -> None:
        self._is_remote = False
        self._rotor.forget_count()
        self.tell("the pump had to be numbered again, as after a loss of power")

    def ask_identity(self) -> Identity:
        self.query("I", "P01I([0-9]{5})")
        return Identity("Masterflex L/S")

    def recognise(self) -> Identity:
        self.link.silent = self.link.silent or not self.recognised  # a fresh drive is expected to be silent
        try:
            return super().recognise()
        except NoReplyError:
            with self.link.identifying():
                self.number()
            self.link.silent = False
            identity = super().recognise()
            self._restarted()
            return identity

    def set_up(self) -> None:
        # A drive can take its number while its replies are being lost. It has then left remote mode too.
        if self._is_remote and not self._shows_remote():
            self._restarted()
        with suppress(RefusalError):  # not every drive is known to have a remote mode
            self.link.ask(self.order("R"))
            self._is_remote = self._shows_remote()

    def _shows_remote(self) -> bool:
        return text.agreed(partial(self.query, "I", "P01I([0-9])[0-9]{4}")) == "1"

    def check(self) -> None:
        before, self._state = self._state, self.state()
        if self._state not in _RUNNING + _AT_REST and self._state != before:
            self.tell(f"the drive reports fault {self._state}: its stop key, or an overload")
        elif self._state in _AT_REST and self._rotor.fell_short():
            self.tell("the pump stopped before the end of its dose")


class MasterflexRotor(Head):
    def __init__(self, pump: Masterflex) -> None:
        super().__init__(pump)
        self._pump, self._ml_per_rev = pump, pump.settings.ml_per_rev
        self.rate_step, self.volume_step = every(0.1 * self._ml_per_rev), every(0.01 * self._ml_per_rev)
        self.greatest_dose_ml = 99999 * self._ml_per_rev
        self.known_limits = pump.settings.limits(finite=True)
        self._dosing = False

    def prepare(self, dose: Dose) -> None:
        self.halt()
        self.forget_count()
        self.link.persist(partial(self._set_speed, dose.rate_ml_min / self._ml_per_rev))
        self.link.persist(partial(self._set_turns, dose.volume_ml / self._ml_per_rev))
        with suppress(RefusalError):  # the counter only settles doubts
            self.count_from(dose, text.agreed(self._turns_ever))

    def go(self, dose: Dose) -> None:
        try:
            self.link.once(self._pump.order("G"))
        except RefusalError as error:  # a drive has been seen to refuse and start all the same
            raise ProtocolError(str(error)) from None
        self._dosing = True

    def started(self, dose: Dose) -> bool | None:
        state = self._pump.state()
        if state in _AT_REST:
            if math.isclose(left := self._turns_left(), dose.volume_ml / self._ml_per_rev, abs_tol=0.005):
                self.halt()  # in case it was only slow to start
                return False if self._turns_left() == left else None
            return left <= 0 or None
        self._dosing = state == _RUNNING
        return self._dosing or None

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        """A drive that lost power has no revolutions to go, as if it had finished, but none done either."""
        done = text.counter(self._turns_ever) - zero
        left = text.counter(partial(self._turns, "E"))
        slack = 0.02 + (2 * dose.rate_ml_min / 60 / self._ml_per_rev if self.is_turning() else 0)
        agrees = math.isclose(done + left, dose.volume_ml / self._ml_per_rev, abs_tol=slack)
        return max(dose.volume_ml - left * self._ml_per_rev, 0.0) if agrees else None

    def is_turning(self) -> bool:
        return self._pump.state() == _RUNNING

    def halt(self) -> None:
        self._dosing = False
        try:
            self.link.ask(self._pump.order("H"))
        except NoReplyError:
            self._pump.number()
            self.link.once(self._pump.order("H"))

    def fell_short(self) -> bool:
        """Whether a drive at rest has revolutions left of a dose that nobody here stopped."""
        short = self._dosing and self._turns_left() > 0 and self._dosing
        self._dosing = False
        return short

    def _set_speed(self, rpm: float) -> None:
        speed = f"{-rpm if self._pump.settings.reverse else rpm:+.1f}"
        self.link.once(self._pump.order(f"S{speed}"))
        with suppress(RefusalError):  # a drive may not tell its speed, which does not change the volume
            if float(held := self._pump.query("S", f"S({text.NUMBER})")) != float(speed):
                raise ProtocolError(f"the pump took {held} rpm for {speed}; check min_rpm and max_rpm")

    def _set_turns(self, turns: float) -> None:
        # V may add to the counter, so it is only ever repeated together with Z.
        self.link.once(self._pump.order("Z"))
        self.link.once(self._pump.order(f"V{turns:.2f}"))
        if not math.isclose(held := self._turns("E"), turns, abs_tol=0.005):
            raise ProtocolError(f"the pump holds {held:g} revolutions, not {turns:.2f}")

    def _turns_left(self) -> float:
        return text.agreed(partial(self._turns, "E"))

    def _turns_ever(self) -> float:
        return self._turns("C")

    def _turns(self, query: str) -> float:
        return float(self._pump.query(query, f"[A-Z] *({text.NUMBER})"))
