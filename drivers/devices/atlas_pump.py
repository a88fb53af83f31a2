"""Atlas Scientific EZO-PMP dosing pump, from its data sheet."""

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
        self.ask("D,?", r"\?D,.*")


class EzoHead(Head):
    def __init__(self, pump: EzoPump) -> None:
        super().__init__(pump)
        self.rate_step = self.volume_step = every(0.01)
        self.known_limits = PumpLimits(_SLOWEST_ML_MIN, _FULL_ML_MIN, _LEAST_ML, Protection.FINITE_DOSE)
        self.steady_ml_min = 0.0  # the highest rate that it can regulate
        self._pump = pump
        self._before = (0.0, 0)

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        """Spread over whole minutes, the only times that the data sheet shows, or else at full speed."""
        if not (volume_ml > 0 and 0 < duration_s < math.inf):
            return None
        volume_ml = round_down(min(volume_ml, _FULL_ML_MIN * duration_s / 60), self.rate_step)
        if volume_ml < _LEAST_ML:
            return None
        minutes = math.floor(min(duration_s / 60, volume_ml / _SLOWEST_ML_MIN))
        steady = minutes and volume_ml / minutes < min(self.steady_ml_min, _FULL_ML_MIN)
        return Dose(volume_ml, volume_ml / minutes if steady else _FULL_ML_MIN)

    def prepare(self, dose: Dose) -> None:
        if self._running():
            self.halt()
        self._before = self._total_ml(), self._pump.restarts

    def go(self, dose: Dose) -> None:
        command = f"D,{-dose.volume_ml if self._pump.settings.reverse else dose.volume_ml:.2f}"
        if dose.rate_ml_min < _FULL_ML_MIN:
            command += f",{max(round(dose.volume_ml / dose.rate_ml_min), 1)}"
        self.link.once(self._pump.request(command))

    def started(self, dose: Dose) -> bool | None:
        if self._running():
            return True
        total_ml, (before_ml, restarts) = self._total_ml(), self._before
        if restarts != self._pump.restarts:
            return None
        return False if total_ml == before_ml else total_ml - before_ml > 0.95 * dose.volume_ml or None

    def halt(self) -> None:
        self.link.persist(self._try_to_halt)

    def _try_to_halt(self) -> None:
        # *DONE also comes unasked, so it is no proof that this very command was heard.
        with suppress(NoReplyError, ProtocolError, RefusalError):
            self.link.once(Request(b"X\r", partial(text.find_line, r"\*DONE.*|\*OK", r"\*ER"), work_s=0.3))
        if self._running():
            raise ProtocolError("the pump does not stop")

    def _running(self) -> bool:
        # No acknowledgement is waited for, since a stop must work on a pump that has them off.
        parse = partial(text.find_line, r"\?[dD],[^,]*,([01])", r"\*ER")
        return (
            text.agreed(lambda: self.link.ask(Request(b"D,?\r", parse, work_s=0.3, linger_s=0.02))[1]) == "1"
        )

    def _total_ml(self) -> float:
        return float(self._pump.fact("ATV,?", rf"\?A?TV,({text.NUMBER})"))
