"""`growth-rate`: the specific growth rate from an optical density, with no kinetics.

    x' = (mu - D) x        mu drifts at random        y = x + noise

A Kalman filter on (x, mu). It is told each dose, so a dilution does not read as a fall in growth. Dilution
that about balances growth is taken as stated. A larger pulse, whose size and mixing are seldom known well,
leaves doubt in x alone, as much as earlier pulses have shown to be needed. So does a step in the signal that
nothing announced. Corrections to x that keep adding up mean that the rate has changed, and leave doubt in mu.

It works on plain floats, as a long log has a million rows. For the same reason it spells out min and max
where every row passes.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from pydantic import Field

from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.model.structure.dilution import dilution_of
from observers.model.structure.pace import pace
from observers.settings import Settings, check_symbols
from observers.shell import HUGE, Reading, Shell, Step

RATE = "mu"

_SPIKE = 4.0  # standard deviations
_PATIENCE = 3  # readings set aside before a step is believed; four times that if they disagree or are zero
_VISIBLE = 3.0  # standard deviations of the noise, below which a density cannot show growth
_MIXING = 0.5  # of a pulse's doubt lasts into the next sample
_CAUTION = 3.0  # a pump errs the same way each time, so its error does not average out
_MAX_EXPONENT = 5.0
_OK = Status.OK


class GrowthRateSettings(Settings):
    """Settings of `growth-rate`."""

    signal: str | None = None
    """The sensor that is proportional to biomass. By default, the only one."""
    drift: float = Field(0.015, gt=0, le=10)
    """The share by which the rate wanders while the culture grows e-fold. More is faster and noisier."""
    change: float = Field(0.2, gt=0, allow_inf_nan=True)
    """Growth that the rate does not explain, as a share of the density, at which it is learnt afresh."""
    typical_rate: float | None = Field(None, gt=0)
    """The order of the growth rate. By default 1 /h or 1 /d, whichever is nearer the model's own."""


class Belief(NamedTuple):
    """The density, the rate, their covariance, and the recent residuals."""

    x: float
    mu: float
    xx: float
    xm: float
    mm: float
    used: int = 0  # readings
    variance: float = 0.0  # of the noise, as the readings show it
    residual: float = 0.0  # the last one, whether used or not
    unexplained: float = 0.0  # the recent corrections, as a share of x
    pulse: float = 0.0  # in vessel volumes
    pulse_error: float = 1.0  # the mean square of the share by which pulses were off
    suspects: int = 0


_Fields: TypeAlias = tuple[Any, ...]  # the fields of a Belief, at a fifth of the cost


class GrowthRate(Shell[GrowthRateSettings, Belief]):
    """The density and its specific growth rate, `mu`."""

    Settings = GrowthRateSettings
    Memory = Belief
    uses_numpy = False

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: GrowthRateSettings) -> None:
        super().__init__(model, noise, settings)
        if settings.signal is None and len(noise) != 1:
            raise ObserverError('signal: name the sensor that follows biomass, as in signal = "OD"')
        self.signal = settings.signal or next(iter(noise))
        check_symbols("signal", [self.signal], noise.keys() - {RATE}, "a sensor of biomass")
        self.variables = (self.signal, RATE)
        self._drift_square, self._change = settings.drift**2, settings.change
        self._dilution = dilution_of(model)
        hourly = model.seconds_per_unit / 3600
        self._typical = settings.typical_rate or (hourly if pace(model) > hourly / 5 else hourly / 24)

    def start(self) -> Belief:
        """No density yet, and any rate up to about the typical one."""
        return Belief(0.0, 0.0, 0.0, 0.0, self._typical**2)

    def recover(self, memory: Belief, step: Step) -> Belief:
        """Find the density again, starting from the last rate."""
        return self.start()._replace(mu=memory.mu if abs(memory.mu) < 100 * self._typical else 0.0)

    def advance(self, memory: Belief, step: Step) -> tuple[Belief, Estimate]:
        """Predict, and correct if there is a reading."""
        signal, status, message, residuals = self.signal, _OK, "", {}
        reading, dose = step.readings.get(signal), 0.0
        if reading is None and not memory.used:
            return memory, Estimate(step.time, {}, Status.STARTING, f"waiting for {signal}")
        for segment in step.segments:
            dose += self._dilution(segment.inputs) * segment.duration
        fields = self._predict(memory, step.duration, dose)
        if reading is None:
            status, message = Status.PREDICTED, "no usable measurement"
        elif not memory.used:
            fields = _first(Belief(*fields), reading)
        else:
            residuals[signal] = reading.value - fields[0]
            fields, status, message = self._correct(fields, reading, step.duration)
        belief = Belief(*fields)
        x, mu, sd = belief.x, belief.mu, math.sqrt(belief.mm)
        if status is _OK and self._vague(mu, sd):
            status, message = Status.UNCONVERGED, "too little signal so far to tell the rate"
        values, sds = {signal: x if x > 0 else 0.0, RATE: mu}, {signal: math.sqrt(belief.xx), RATE: sd}
        return belief, Estimate(step.time, values, status, message, sds, {}, {}, residuals, {})

    def update_while_ok(
        self, times: Iterable[float], readings: Iterable[float]
    ) -> dict[str, dict[str, list[float]]]:
        """Take readings of the signal under the present inputs, in half the time of `update`.

        It stops before the first that would not be `ok`, which is left for `update`. It gives the numbers
        that `update` would, as a list for each symbol of `values`, `sd` and `residuals`.
        """
        line, memory, signal, table = self._timeline, self._memory, self.signal, list[float]()
        if memory and memory.used and line.held == line.measured and (now := line.held) is not None:
            fields: _Fields = memory
            dilution, noise = self._dilution(line.inputs), self.noise[signal]
            with suppress(ArithmeticError):
                for time, y in zip(times, readings, strict=True):
                    if not (0.0 < (h := time - now) <= line.longest_wait(self._max_gap) and abs(y) < HUGE):
                        break
                    forecast = self._predict(fields, h, dilution * h)
                    found, status, _ = self._correct(forecast, Reading(y, noise), h)
                    x, mu, x_sd, mu_sd = found[0], found[1], math.sqrt(found[2]), math.sqrt(found[4])
                    if status is not _OK or self._vague(mu, mu_sd) or not 0.0 < x < x + x_sd + mu_sd < HUGE:
                        break
                    table += x, mu, x_sd, mu_sd, y - forecast[0]
                    fields, now = found, time
                    line.note_measurement(time)
            if table:
                self._memory, line.sampled, line.held = Belief(*fields), now, now
                line.values = {signal: table[-5], RATE: table[-4]}
        return {
            "values": {signal: table[0::5], RATE: table[1::5]},
            "sd": {signal: table[2::5], RATE: table[3::5]},
            "residuals": {signal: table[4::5]},
        }

    def _vague(self, mu: float, sd: float) -> bool:
        return sd > 0.125 * self._typical and sd > 0.25 * abs(mu)

    def _predict(self, belief: _Fields, h: float, dose: float) -> _Fields:
        x, mu, xx, xm, mm, used, variance, last, unexplained, pulse, error, suspects = belief
        typical = self._typical
        rate = abs(mu) if abs(mu) > 0.2 * typical else 0.2 * typical
        wander, growth = self._drift_square * rate * rate * rate * h, mu * h - dose
        pulse *= _MIXING
        if dose - 2.0 * rate * h > pulse:
            pulse = min(dose - 2.0 * rate * h, 1.0)
        doubt = _CAUTION * error * pulse * pulse * x * x
        if growth > 1.0:  # so long without a reading that growth may have stopped anywhere on the way
            growth = min(growth, _MAX_EXPONENT)
            doubt, wander = math.exp(2 * growth) * x * x, wander + rate * rate
        if x > 0.0 and x * x > _VISIBLE * _VISIBLE * variance:
            if (abs(unexplained) - self._change) * x > 2.0 * math.sqrt(variance):
                xx, mm, unexplained = xx + variance + last * last, mm + (mu * mu + typical * typical) / 4, 0.0
            gain = math.exp(growth)
            x *= gain
            slope = x * h  # of the new density by the rate
            xx = gain * (gain * xx + 2.0 * slope * xm) + slope * slope * (mm + wander / 3.0) + doubt
            xm, mm = gain * xm + slope * (mm + wander / 2.0), mm + wander
            unexplained /= 1.0 + rate * h / 2.0
        else:
            mu, xx, xm, mm, unexplained = 0.0, xx + 0.01 * variance, 0.0, typical * typical, 0.0
        return x, mu, xx, xm, mm, used, variance, last, unexplained, pulse, error, suspects

    def _correct(self, forecast: _Fields, reading: Reading, h: float) -> tuple[_Fields, Status, str]:
        x, mu, xx, xm, mm, used, variance, last, unexplained, pulse, error, suspects = forecast
        residual, sd = reading.value - x, reading.sd(x)
        R = sd * sd if reading.lab or sd * sd > variance else variance
        total = xx + R
        if residual * residual > _SPIKE * _SPIKE * total:
            return self._suspect(Belief(*forecast), reading, total, h)
        if (drop := pulse * pulse * x * x) > 9.0 * R:
            seen = (residual * residual - total) / drop + _CAUTION * error
            error = max(error + 0.2 * (seen - error), 1e-4)
        if x > 0.0:
            unexplained += self._as_growth(xx / total * residual / x, mu, h)
        if not suspects:  # successive differences measure the noise without counting a trend
            weight, change = 2 / (used + 2) if used < 198 else 0.01, residual - last
            variance += weight * (change * change / 2.0 * R / total - variance)
        x, mu = x + xx / total * residual, mu + xm / total * residual
        xx, xm, mm = xx * R / total, xm * R / total, mm - xm * xm / total
        mm = 0.0 if mm < 0.0 else mm
        return (x, mu, xx, xm, mm, used + 1, variance, residual, unexplained, pulse, error, 0), _OK, ""

    def _suspect(
        self, belief: Belief, reading: Reading, total: float, h: float
    ) -> tuple[Belief, Status, str]:
        """Set a reading aside, unless those before it say that the density has stepped."""
        y, residual, suspects = reading.value, reading.value - belief.x, belief.suspects + 1
        scatter = (residual - belief.residual) ** 2
        agrees = y > 0 and scatter < max(_SPIKE**2 * total, residual * residual / 4)
        impossible = y < -10 * (abs(belief.x) + _SPIKE * math.sqrt(total))
        if belief.used == 1 and not impossible and agrees:  # it was the first reading that was wrong
            return _first(belief, reading), Status.OK, ""
        if impossible or not (reading.lab or suspects > (_PATIENCE if agrees else 4 * _PATIENCE)):
            message = f"set aside {self.signal} = {y:.4g}, far from the forecast"
            counted = belief if impossible else belief._replace(residual=residual, suspects=suspects)
            return counted, Status.OUTLIER, message
        # Readings that keep disagreeing with each other are noisier than was thought.
        variance = max(belief.variance, 0.0 if agrees or reading.lab else min(scatter / 8, 100 * total))
        xx = max(variance, reading.sd(y) ** 2) + scatter * (not agrees)
        growth = self._as_growth(residual / belief.x, belief.mu, suspects * h) if belief.x > 0 else 0.0
        stepped = belief._replace(x=y, xx=xx, xm=0.0, variance=variance, residual=0.0, suspects=0)
        stepped = stepped._replace(unexplained=belief.unexplained + growth)
        return stepped, Status.UNCONVERGED, f"{self.signal} left the forecast; following it"

    def _as_growth(self, share: float, mu: float, h: float) -> float:
        """As much of a correction as a change of rate could have caused in the time h."""
        limit = 2.0 * abs(mu) * h if 2.0 * abs(mu) > self._typical else self._typical * h
        return limit if share > limit else -limit if share < -limit else share


def _first(belief: Belief, reading: Reading) -> Belief:
    """Begin at a reading. Noise that was not declared is taken as large, until the readings show it."""
    y = reading.value
    variance = (y / 2 if reading.noise == Noise() else reading.sd(y)) ** 2
    return Belief(y, belief.mu, variance, 0.0, belief.mm, 1, variance)
