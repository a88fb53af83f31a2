"""Waveshare's Modbus RTU relay boards, protocol V2, from the vendor's frames as public code repeats them.

The board has no watchdog, so all that can do harm is a pulse, which the board ends by itself.
Unverified: that a coil reads 1 during a pulse, that a new pulse restarts a running one, and that a plain
write cancels it. Each is read back, so that a board that differs gives an error.
"""

import math
from contextlib import suppress
from dataclasses import replace

from pydantic import Field

from drivers.bus import Bus
from drivers.dosing import Head, every
from drivers.errors import NoReplyError, NotSentError, ProtocolError, RefusalError, WrongDeviceError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity, Protection, PumpLimits
from drivers.modbus import frames
from drivers.modbus.unit import ModbusUnit
from drivers.settings import Settings

_PULSE, _MODES, _ADDRESS = 0x0200, 0x1000, 0x4000
_STEP_S, _MOST_STEPS = 0.1, 0x7FFF
_STEP_ML = _STEP_S / 60
_OVERLAP_S = 2.0  # keeps a relay at 100 % from opening between two pulses
_TIMER_ERROR = 0.02  # not published
_OPEN = (-math.inf, -math.inf)


class RelaySettings(Settings):
    address: int = Field(1, ge=1, le=255)
    """The board's Modbus address."""
    relays: int = Field(8, ge=1, le=32)
    """How many relays it has."""
    shows_pulses: bool = True
    """Set it to false for a board that reports a relay as open during a pulse."""


class WaveshareRelay(Instrument[RelaySettings]):
    """Fixed-speed pumps, heaters, lamps and valves, through a Waveshare Modbus RTU Relay."""

    settings_model = RelaySettings

    def __init__(self, bus: Bus, settings: RelaySettings) -> None:
        super().__init__(bus, settings)
        self.unit = ModbusUnit(self.link, settings.address)
        self.modes: list[int] = []
        self._relays = {str(index + 1): Relay(self, index) for index in range(settings.relays)}
        self.pumps, self.levels = self._relays, self._relays

    def coils(self) -> list[int]:
        return self.unit.read(0, self.settings.relays, "coil")

    def ask_identity(self) -> Identity:
        self.coils()
        if self.unit.read(_ADDRESS, 1) != [self.settings.address]:
            raise WrongDeviceError(f"address {self.settings.address} is no Waveshare relay; check the driver")
        return Identity("Waveshare relay")

    def learn(self) -> None:
        with suppress(RefusalError):  # only boards with inputs have modes
            self.modes = self.unit.read(_MODES, self.settings.relays)

    def advise(self) -> list[str]:
        return [_tied(index) for index, mode in enumerate(self.modes) if mode]

    def check(self) -> None:
        asked_s, told = self.link.host.now(), [relay.told for relay in self._relays.values()]
        for (name, relay), before, closed in zip(self._relays.items(), told, self.coils(), strict=True):
            if relay.told is before and not relay.agrees(bool(closed), asked_s):
                self.tell(
                    f"relay {name} is closed although it should be open"
                    if closed
                    else f"relay {name} opened early: a loss of power, or it needs shows_pulses = false"
                )
                if not closed:
                    relay.told, relay.has_strayed = _OPEN, True


def _tied(index: int) -> str:
    return f"relay {index + 1} is tied to the board's input; set its mode to 0 with the vendor's tool"


class Relay(Head):
    """A pump that gives a nominal 1 mL/min, and a `Level` in % of the time."""

    unit, range, is_timed = "%", (0.0, 100.0), True
    greatest_dose_ml = _MOST_STEPS * _STEP_ML

    def __init__(self, board: WaveshareRelay, index: int) -> None:
        super().__init__(board)
        self._board, self._index = board, index
        self.rate_step, self.volume_step = every(1.0), every(_STEP_ML)
        self.known_limits = PumpLimits(1.0, 1.0, _STEP_ML, Protection.FINITE_DOSE)
        # It is surely closed until the first of these times, and surely open from the second.
        self.told: tuple[float, float] | None = None
        self.has_strayed = False
        self._is_steady = False
        self._owed_s = 0.0

    def prepare(self, dose: Dose) -> None:
        self._require_free()
        if self.told is None or self.told[1] > self.link.host.now() or self._is_closed():
            self.halt()

    def go(self, dose: Dose) -> None:
        self._pulse(round(dose.volume_ml / _STEP_ML))

    def started(self, dose: Dose) -> bool | None:
        return self._is_closed() or None  # an open one may have finished already

    def is_turning(self) -> bool | None:
        return self._is_closed() or (False if self._board.settings.shows_pulses else None)

    def halt(self) -> None:
        self.told = None
        self._board.unit.put(self._index, [0], function=5)
        self.told, self.has_strayed, self._is_steady = _OPEN, False, False

    def switch_off(self) -> None:
        self._owed_s = 0.0
        self.stop()

    def set(self, value: float, period_s: float | None) -> None:
        if not 0 <= value <= 100:
            raise NotSentError(f"a relay takes 0 % to 100 %, not {value:g} %")
        self._require_free()
        with self.unless_stopped():
            if period_s is None and value:
                self._close_for_good(value)
            elif value and period_s and (steps := self._steps(value, period_s)):
                self._pulse_and_confirm(steps)
                self._is_steady = value == 100
            else:
                self.halt()

    def holds(self) -> bool:
        asked_s = self.link.host.now()
        closed = self._is_closed()
        if self.told is None or self.has_strayed or (self._is_steady and asked_s > self.told[1]):
            return False
        return self.agrees(closed, asked_s)

    def agrees(self, closed: bool, asked_s: float) -> bool:
        """Whether a state that was asked for at that time fits what it was told."""
        if self.told is None:
            return True
        if closed:
            return asked_s <= self.told[1]
        is_shown = self._board.settings.shows_pulses or self.told[0] == math.inf
        return not is_shown or self.link.host.now() >= self.told[0]

    def _steps(self, value: float, period_s: float) -> int:
        """What is too short for the timer is carried over, so that the mean is right."""
        if value == 100:
            return min(round((period_s + _OVERLAP_S) / _STEP_S), _MOST_STEPS)
        wanted_s = self._owed_s + period_s * value / 100
        if (steps := math.floor(wanted_s / _STEP_S + 1e-9)) > _MOST_STEPS:
            raise NotSentError("a relay's timer runs for 54 min at most; give this output a shorter period")
        self._owed_s = wanted_s - steps * _STEP_S
        return steps

    def _close_for_good(self, value: float) -> None:
        if value < 100:
            raise NotSentError(f"a relay cannot be left at {value:g} %; it can be left only on or off")
        if self.told is None or self.link.host.now() <= self.told[1] < math.inf:
            self.halt()  # or the pulse's end might open it
        self.told = None
        self._board.unit.put(self._index, [1], function=5)
        self.told, self.has_strayed = (math.inf, math.inf), False

    def _pulse_and_confirm(self, steps: int) -> None:
        if self.told is not None and self.told[1] == math.inf:
            self.halt()
        try:
            self._pulse(steps)
        except (NoReplyError, ProtocolError):
            if self._is_steady or not self._is_closed():  # a steady one is closed by the pulse before
                raise
        else:
            if not self.holds():
                raise ProtocolError(
                    f"relay {self._index + 1} reads open during its pulse; "
                    "if it does click, give the board shows_pulses = false"
                )

    def _pulse(self, steps: int) -> None:
        # A plain write of a coil sends FF00, which as a time is 109 minutes.
        query = frames.write(self._board.settings.address, 5, _PULSE + self._index, [1])
        body = query.body[:3] + steps.to_bytes(2)
        host, lasts_s = self.link.host, steps * _STEP_S
        sent_s = closed_until_s = host.now()
        self.told, self.has_strayed = None, False
        try:
            self._board.unit.once(replace(query, body=body, opening=body))
            closed_until_s = sent_s + lasts_s * (1 - _TIMER_ERROR) - _STEP_S
        finally:
            self.told = closed_until_s, host.now() + lasts_s * (1 + _TIMER_ERROR) + _STEP_S

    def _is_closed(self) -> bool:
        return bool(self._board.coils()[self._index])

    def _require_free(self) -> None:
        if self._board.modes and self._board.modes[self._index]:
            raise NotSentError(_tied(self._index))
