"""What all pumps do alike: round a dose to what can be said, start it at most once, and stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

from drivers.errors import NoReplyError, NotSentError, ProtocolError, RefusalError
from drivers.instrument import Instrument
from drivers.interface import DeviceError, Dose, Outcome, PumpLimits

Step = Callable[[float], float]
"""The least change that a pump can be told, near a value."""

COARSEST = 0.05  # of a dose: a counter with greater steps says too little about it
_SLACK = 1e-9  # of a step, so that 0.3 is three steps of 0.1


def every(step: float) -> Step:
    return lambda _: step


def digits(count: int, finest: float = 0.0) -> Step:
    """The steps of a number with `count` significant digits."""
    return lambda value: max(10.0 ** (math.floor(math.log10(max(value, 1e-30))) - count + 1), finest)


def round_down(value: float, step: Step) -> float:
    return math.floor(value / step(value) + _SLACK) * step(value)


def round_up(value: float, step: Step) -> float:
    return math.ceil(value / step(value) - _SLACK) * step(value)


def plan_dose(
    volume_ml: float, duration_s: float, limits: PumpLimits, rate_step: Step, volume_step: Step | None
) -> Dose | None:
    """See `Pump.plan`. A pump with no `volume_step` can be told only a speed."""
    if not (volume_ml > 0 and 0 < duration_s < math.inf):
        return None
    minutes = duration_s / 60
    fastest = round_down(limits.max_rate_ml_min, rate_step)
    slowest = round_up(limits.min_rate_ml_min, rate_step)
    volume_ml = min(volume_ml, fastest * minutes)
    if volume_step is None:
        rate = round_down(volume_ml / minutes, rate_step)
        return Dose(rate * minutes, rate, endless=True) if rate > 0 and rate >= slowest else None
    volume_ml = round_down(volume_ml, volume_step)
    if volume_ml <= 0 or volume_ml < limits.least_dose_ml * (1 - _SLACK):
        return None
    return Dose(volume_ml, min(max(round_up(volume_ml / minutes, rate_step), slowest), fastest))


@dataclass(frozen=True)
class _Tally:
    """Where a pump's counter stood before a dose, which was its `start`th."""

    dose: Dose
    start: int
    zero: float


class Stoppable(ABC):
    """An output whose stop goes before all else on its bus, and calls off a start that is under way."""

    def __init__(self, device: Instrument[Any]) -> None:
        self.link = device.link
        self._recognise = device.recognise
        self._stops = 0

    @abstractmethod
    def halt(self) -> None:
        """Stop, with the stop command first, and confirm it."""

    def unless_stopped(self) -> AbstractContextManager[None]:
        """Within this, nothing more is sent once a stop has come."""
        stops = self._stops
        return self.link.unless(lambda: self._stops != stops)

    def stop(self) -> None:
        self._stops += 1
        with self.link.urgently():
            try:
                self._stop_the_right_device()
            except NotSentError:
                self._stop_the_right_device()  # finding the link lost is what makes the bus reopen it

    def switch_off(self) -> None:
        """A `Level`'s name for it."""
        self.stop()

    def _stop_the_right_device(self) -> None:
        if self.link.reopened:
            # Silence is no reason to hold back a stop; another device's identity is.
            with suppress(NoReplyError, ProtocolError):
                self._recognise()
            self.link.trust(False)  # it may have lost power too, so it needs setting up
        self.halt()


class Head(Stoppable):
    """A `Pump`. A driver gives its limits and steps, and `prepare`, `go`, `started` and `halt`."""

    rate_step: Step
    volume_step: Step | None = None
    greatest_dose_ml = math.inf
    acknowledges = True  # False if even an answered `go` must be read back
    tells_of_stops = False  # whether a stall or a key that cuts a finite dose comes as news

    def __init__(self, device: Instrument[Any]) -> None:
        super().__init__(device)
        self.known_limits: PumpLimits | None = None
        self._starts = 0
        self._latest: Dose | None = None
        self._tally: _Tally | None = None

    def prepare(self, dose: Dose) -> None:
        """All that comes before the start and is safe to repeat, checked by reading back."""

    @abstractmethod
    def go(self, dose: Dose) -> None:
        """Start. A finite dose takes one request, sent once. A speed may be told any number of times."""

    @abstractmethod
    def started(self, dose: Dose) -> bool | None:
        """Read back whether `go` took effect. None if there is no telling."""

    def count_from(self, dose: Dose, zero: float) -> None:
        """For `prepare`, on a pump that has a counter: note where that stands, with the pump at rest."""
        self._tally = _Tally(dose, self._starts, zero)

    def forget_count(self) -> None:
        """The counter may have been cleared."""
        self._tally = None

    @property
    def count_before(self) -> float | None:
        return None if self._tally is None else self._tally.zero

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        """How far the counter has moved from `zero`. None unless that is sure."""
        return None

    def turned_ml(self, dose: Dose) -> float | None:
        """What it has pumped of its latest dose, by its own count. Raises DeviceError if it is silent.

        None if it keeps no count, or if a loss of power may have cleared it. After a start that was
        refused, the dose before can still be asked about.
        """
        tally = self._tally
        if tally is None or dose != tally.dose:
            return None
        may_mean_latest = dose is self._latest or (dose == self._latest and dose is not tally.dose)
        if tally.start != self._starts and may_mean_latest:
            return None
        turned_ml = self.counted_ml(dose, tally.zero)
        if turned_ml is None or self._tally is not tally:
            return None
        return min(turned_ml, dose.volume_ml) if 0 <= turned_ml <= (1 + COARSEST) * dose.volume_ml else None

    def is_turning(self) -> bool | None:
        """Whether it is running now. None if there is no telling."""
        return None

    @property
    def limits(self) -> PumpLimits:
        if self.known_limits is None:
            raise DeviceError("this pump's limits are unknown: its device lacks it, or has not connected")
        return self.known_limits

    def plan(self, volume_ml: float, duration_s: float) -> Dose | None:
        volume_ml = min(volume_ml, self.greatest_dose_ml)
        return plan_dose(volume_ml, duration_s, self.limits, self.rate_step, self.volume_step)

    def start(self, dose: Dose) -> tuple[Outcome, str]:
        stops, self._starts, self._latest = self._stops, self._starts + 1, dose
        sent: int | None = None
        try:
            self._require_possible(dose)
            with self.unless_stopped():
                self.prepare(dose)
                sent = self.link.sent
                self.go(dose)
        except DeviceError as error:
            if sent is None or sent == self.link.sent:
                return Outcome.REFUSED, str(error)
            if isinstance(error, RefusalError) and not dose.endless:
                return self._verify_refusal(dose, str(error))
            return self._settle(dose, stops, str(error))
        if self.acknowledges:
            return Outcome.CONFIRMED, ""
        return self._settle(dose, stops, "the pump did not confirm the start")

    def _require_possible(self, dose: Dose) -> None:
        """Several pumps take a volume of zero to mean "for ever", so only planned doses are sent."""
        limits, near = self.limits, 1 + 1e-6
        possible = (
            dose.endless == (self.volume_step is None)
            and 0 < dose.rate_ml_min <= limits.max_rate_ml_min * near
            and dose.rate_ml_min * near >= limits.min_rate_ml_min
            and (dose.endless or 0 < limits.least_dose_ml <= dose.volume_ml * near < math.inf)
        )
        if not possible:
            raise NotSentError(f"{dose.volume_ml:g} mL at {dose.rate_ml_min:g} mL/min is beyond this pump")

    def _verify_refusal(self, dose: Dose, cause: str) -> tuple[Outcome, str]:
        # A refusal can be a single character, so noise can forge one.
        with suppress(DeviceError):
            if self.started(dose):
                return Outcome.UNCERTAIN, f"{cause}; yet the pump seems to have started"
        return Outcome.REFUSED, cause

    def _settle(self, dose: Dose, stops: int, cause: str) -> tuple[Outcome, str]:
        # An unanswered dose may still have run, so ask the pump instead of sending it again.
        started = None
        with suppress(DeviceError):
            started = self.started(dose)
        if started is None or self._stops != stops:
            return Outcome.UNCERTAIN, f"{cause}; reading back did not show whether the dose ran"
        return (Outcome.CONFIRMED, "") if started else (Outcome.REFUSED, f"{cause}; the dose did not run")
