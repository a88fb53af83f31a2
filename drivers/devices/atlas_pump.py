"""Atlas Scientific EZO-PMP dosing pump, from its data sheet.

That shows only whole minutes. Hundredths are what Mycodo's driver sends.
"""

import math
from contextlib import suppress
from functools import partial

from drivers import text
from drivers.bus import Bus, Request
from drivers.devices.atlas import Ezo
from drivers.dosing import Head, every, round_down
from drivers.errors import NoReplyError, ProtocolError, RefusalError
from drivers.interface import Dose, Protection, PumpLimits
from drivers.settings import Settings

_SLOWEST_ML_MIN, _FULL_ML_MIN, _LEAST_ML = 0.5, 105.0, 0.5


class EzoPumpSettings(Settings):
    reverse: bool = False
    """Whether to run backwards."""


class EzoPump(Ezo[EzoPumpSettings]):
    """Atlas Scientific EZO-PMP dosing pump."""

    settings_model = EzoPumpSettings
    kind = "PMP"

    def __init__(self, bus: Bus, settings: EzoPumpSettings) -> None:
        super().__init__(bus, settings)
        self._head = EzoHead(self)
        self.pumps = {"1": self._head}

    def learn(self) -> None:
        super().learn()
        self._head.steady_ml_min = float(self.fact("DC,?", rf"\?MAXRATE,({text.NUMBER})"))

    def check(self) -> None:
        # The message that tells of a restart comes once, and can be lost. The latest dose is forgotten too.
        asked = partial(self.ask, "D,?", r"\?D,([^,]*),.*")
        if _is_nothing(asked()[1]) and self._head.has_dosed and _is_nothing(text.agreed(lambda: asked()[1])):
            self.restarted()

    def restarted(self) -> None:
        super().restarted()
        self._head.has_dosed = False
        self._head.forget_count()


def _is_nothing(volume: str) -> bool:
    return not volume.strip("-0.")


class EzoHead(Head):
    def __init__(self, pump: EzoPump) -> None:
        super().__init__(pump)
        self.rate_step = self.volume_step = every(0.01)
        self.known_limits = PumpLimits(_SLOWEST_ML_MIN, _FULL_ML_MIN, _LEAST_ML, Protection.FINITE_DOSE)
        self.steady_ml_min = 0.0  # the highest rate that it can regulate
        self._pump = pump
        self.has_dosed = False
        self._fractions_refused = 0
        self._minute_step = every(0.01)

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        """Spread over the time, or at full speed if that is faster than the pump can regulate."""
        if not (volume_ml > 0 and 0 < duration_s < math.inf):
            return None
        volume_ml = round_down(min(volume_ml, _FULL_ML_MIN * duration_s / 60), self.rate_step)
        if volume_ml < _LEAST_ML:
            return None
        minutes = round_down(min(duration_s / 60, volume_ml / _SLOWEST_ML_MIN), self._minute_step)
        steady = minutes and volume_ml / minutes < min(self.steady_ml_min, _FULL_ML_MIN)
        return Dose(volume_ml, volume_ml / minutes if steady else _FULL_ML_MIN)

    def prepare(self, dose: Dose) -> None:
        if self._running():
            self.halt()
        self.count_from(dose, text.agreed(self._total_ml))

    def go(self, dose: Dose) -> None:
        command = f"D,{-dose.volume_ml if self._pump.settings.reverse else dose.volume_ml:.2f}"
        minutes = round(dose.volume_ml / dose.rate_ml_min, 2) if dose.rate_ml_min < _FULL_ML_MIN else 0.0
        try:
            self.link.once(self._pump.request(f"{command},{minutes:g}" if minutes else command))
        except RefusalError:
            self._fractions_refused += not minutes.is_integer()
            if self._fractions_refused == 2:  # once could be noise
                self._minute_step = every(1.0)
                self._pump.tell("the pump takes only whole minutes, so shorter doses go at full speed")
            raise
        self.has_dosed, self._fractions_refused = True, 0

    def started(self, dose: Dose) -> bool | None:
        if self._running():
            self.has_dosed = True
            return True
        total_ml = text.agreed(self._total_ml)
        if (before_ml := self.count_before) is None:
            return None
        return False if total_ml == before_ml else total_ml - before_ml > 0.95 * dose.volume_ml or None

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        total_ml = text.counter(self._total_ml)
        self._pump.check()
        return total_ml - zero if total_ml else None  # a loss of power leaves a total of nothing too

    def is_turning(self) -> bool:
        return self._running()

    def halt(self) -> None:
        self.link.persist(self._try_to_halt)

    def _try_to_halt(self) -> None:
        # *DONE also comes unasked, so it is no proof that this very command was heard.
        with suppress(NoReplyError, ProtocolError, RefusalError):
            self.link.ask(Request(b"X\r", partial(text.find_line, r"\*DONE.*|\*OK", r"\*ER"), work_s=0.3))
        if self._running():
            raise ProtocolError("the pump does not stop")

    def _running(self) -> bool:
        # No acknowledgement is waited for, since a stop must work on a pump that has them off.
        parse = partial(text.find_line, r"\?[dD],[^,]*,([01])", r"\*ER")
        return (
            text.agreed(lambda: self.link.ask(Request(b"D,?\r", parse, work_s=0.3, linger_s=0.02))[1]) == "1"
        )

    def _total_ml(self) -> float:
        return float(self._pump.ask("ATV,?", rf"\?A?TV,({text.NUMBER})")[1])
