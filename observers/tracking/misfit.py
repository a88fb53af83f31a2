"""Noticing that the data and the model disagree, lastingly, and saying where.

If all that was declared is true, the residuals e, in standard deviations, are independent with a variance
of one, and the data ask for no parameter outside its interval. Four things are held against that:

    scatter   the variance of a sensor's noise over that declared, from successive differences
    bias      running means of e over a short and a long stretch, each in its own standard deviations
    lab       the same for a symbol's lab results, which are few
    strain    how many standard deviations beyond its limit the data would put a parameter

Each is divided by its threshold, which gives a severity. The thresholds rise with the length of the run, or
chance would reach them in the end. Readings that cannot be are causes too: those that stay beyond a state's
bounds, and a state that stays at zero though it was declared to start above.
"""

import math
from dataclasses import dataclass, replace

from observers.model.definition import Model
from observers.shell import Reading
from observers.tracking.evidence import NOISY, Evidence, History, LabHistory

_SHORT, _LONG = 1 - 1 / 10, 1 - 1 / 50  # what is kept of a sum at each reading
_BIAS = 4.1
_LAB_MEMORY, _LAB = 0.75, 3.9
_STRAIN, _SLACK = 3.8, 0.04
_SCATTER_WEIGHT, _FAR_TOO_NOISY = 0.05, 4.0
_IMPOSSIBLE = 12  # readings in a row
_LAB_FADING = 0.7  # for each result
_CLIP = 4.0  # so that no single reading makes a case
_OUTSIDE = 4.0  # standard deviations of the noise


@dataclass(slots=True)
class Residual:
    """A reading against its forecast. `doubt` is the forecast's variance, and `sd` the declared noise."""

    reading: Reading
    predicted: float
    doubt: float
    sd: float


class Inquiry:
    """Adds readings to the evidence. Unless the method `learns` the parameters, their errors last."""

    def __init__(self, model: Model, *, learns: bool) -> None:
        self._model, self._learns = model, learns

    def used(self, evidence: Evidence, name: str, residual: Residual) -> None:
        """A reading that was believed."""
        if residual.reading.lab:
            self._lab(evidence, name, residual)
            return
        old = evidence.sensors.get(name) or self._first(name, residual.reading)
        last, scatter = _scattered(evidence, name, residual, old)
        variance = (scatter if scatter > NOISY else 1.0) * residual.sd**2 + residual.doubt
        e = (residual.reading.value - residual.predicted) / math.sqrt(variance)
        e = e if abs(e) < _CLIP else math.copysign(_CLIP, e)
        # A forecast that is itself in doubt rests on a linearisation, and its residual says less.
        # What an unlearnt parameter adds to e is the same each time, so it does not average out.
        share = residual.doubt / variance
        say, lasting = (1 - share, 0.0) if self._learns else (1.0, 4 * share)
        short, short_square = _SHORT * old.short + say * e, _SHORT * _SHORT * old.short_square + say * say
        long, long_square = _LONG * old.long + say * e, _LONG * _LONG * old.long_square + say * say
        absent = old.absent and abs(residual.reading.value) <= _OUTSIDE * residual.sd
        evidence.sensors[name] = History(
            old.taken + 1, last, scatter, short, long, short_square, long_square, old.start, absent
        )
        if absent and old.taken >= _IMPOSSIBLE and evidence.weigh(f"absent {name}", 1.0):
            cure = "check the sensor and the inoculum, or widen `initial`"
            evidence.say(f"absent {name}", f"{old.start}, and has stayed at zero; {cure}")
        short /= math.sqrt(short_square * (1 + lasting * short_square) + 0.1)
        long /= math.sqrt(long_square * (1 + lasting * long_square) + 0.1)
        score = long if abs(long) > abs(short) else short
        if evidence.causes or abs(score) > _BIAS / 2:
            evidence.weigh(f"refused {name}", 0.0, 0.9)
            evidence.weigh(f"absent {name}", 0.0, 0.9)
            if evidence.weigh(f"bias {name}", abs(score) / _rising(_BIAS, old.taken) * (old.taken >= 3)):
                evidence.say(f"bias {name}", _biased(name, residual, score))

    def set_aside(self, evidence: Evidence, name: str, residual: Residual) -> None:
        """A reading that was not. Several in a row are either wild noise, or beyond the model."""
        old = evidence.sensors.get(name) or self._first(name, residual.reading)
        if old.refused and residual.reading.value > 0:
            last, scatter = _scattered(evidence, name, residual, old)
            old = replace(old, last=last, scatter=scatter)
        evidence.sensors[name] = replace(old, refused=old.refused + 1)
        if old.refused > _IMPOSSIBLE and evidence.weigh(f"refused {name}", 1.0):
            evidence.say(f"refused {name}", _impossible(name, residual.reading.value))

    def strained(self, evidence: Evidence, name: str, wanted: float, sd: float) -> None:
        """Where the data would put a parameter or an input, on a scale on which its limits are -1 and 1."""
        key = f"strain {name}"
        evidence.pinned.pop(name, None)
        if abs(wanted) <= 1:
            evidence.weigh(key, 0.0)
            return
        evidence.pinned[name] = held = self._held(name, wanted < 0)
        taken = max([history.taken for history in evidence.sensors.values()] or [0])
        if evidence.weigh(key, (abs(wanted) - 1) / (sd + _SLACK) / _rising(_STRAIN, taken)):
            cure = "widen its interval if the sensors are sound, or run `hil fit`"
            evidence.say(key, f"{held}, and the data pull it further; {cure}")

    def _first(self, name: str, reading: Reading) -> History:
        """A first reading is not held against the model, but it may explain what follows."""
        state, y = self._model.states.get(name), reading.value
        if state is None or reading.lab or name in self._model.sensors:
            return History()
        start, slack = state.value, _OUTSIDE * reading.sd(y)
        if start.lower - slack <= y <= start.upper + slack:
            return History()
        return History(
            start=f"{name} first read {y:.4g} though its declared start is {start}", absent=abs(y) <= slack
        )

    def _held(self, name: str, low: bool) -> str:
        words = f"{name} is held at its {'lower' if low else 'upper'} limit"
        if parameter := self._model.parameters.get(name):
            return f"{words} of {parameter.value.lower if low else parameter.value.upper:.4g}"
        return words

    def _lab(self, evidence: Evidence, name: str, residual: Residual) -> None:
        old, value, predicted = (
            evidence.lab.get(name) or LabHistory(),
            residual.reading.value,
            residual.predicted,
        )
        error, variance = value - predicted, residual.sd**2 + residual.doubt
        e = min(max(error / math.sqrt(variance), -2 * _CLIP), 2 * _CLIP)
        total, square = _LAB_MEMORY * old.sum + e, _LAB_MEMORY**2 * old.square + 1
        excess = (old.excess + max(error**2 - 4 * variance, 0.0)) / 2
        evidence.lab[name] = LabHistory(total, square, excess)
        score = max(total / math.sqrt(square if self._learns else square**2), e, key=abs)
        if evidence.weigh(f"lab {name}", abs(score) / _LAB, _LAB_FADING):
            sensors = " and ".join(evidence.sensors) or "the sensors"
            evidence.say(
                f"lab {name}",
                f"the lab finds {name} {'above' if score > 0 else 'below'} its estimate ({value:.4g} "
                f"against {predicted:.4g}); check that result, then the calibration of {sensors}, "
                "or run `hil fit`",
            )


def _scattered(evidence: Evidence, name: str, residual: Residual, old: History) -> tuple[float, float]:
    """A sensor's `last` and `scatter` after this reading."""
    reading, sd, scatter = residual.reading, residual.sd, old.scatter
    e = (reading.value - residual.predicted) / math.sqrt(scatter * sd * sd + residual.doubt)
    if old.last is not None:
        square = (e - old.last) ** 2 / 2
        scatter *= 1 + _SCATTER_WEIGHT * ((square if square < 9 else 9.0) - 1)
        scatter = 1.0 if scatter < 1 else scatter if scatter < 1e20 else 1e20
    notable = evidence.causes or scatter > NOISY
    if notable and evidence.weigh(f"scatter {name}", min(scatter / _FAR_TOO_NOISY, 1.0), 0.9):
        evidence.say(f"scatter {name}", _noisy(name, reading, math.sqrt(scatter)))
    return e, scatter


def _rising(threshold: float, count: int) -> float:
    return math.sqrt(threshold**2 + 3 * math.log1p(count / 250))


def _biased(name: str, residual: Residual, score: float) -> str:
    if score < 0 and residual.reading.value < 0 <= residual.predicted:
        return _impossible(name, residual.reading.value)
    return (
        f"{name} keeps reading {'above' if score > 0 else 'below'} what the model expects; check the sensor "
        "against a lab sample, then declare its offset, gain, drift or lag, or run `hil fit`"
    )


def _impossible(name: str, value: float) -> str:
    cure = "its blank may be too large: correct it, or declare an offset" if value < 0 else "check the sensor"
    return f"{name} reads {value:.4g}, which the model cannot produce; {cure}"


def _noisy(name: str, reading: Reading, factor: float) -> str:
    noise = reading.noise
    if not (noise.relative or noise.floor or noise.bounded):
        return f"{name} has no declared noise, but it scatters; give it a `noise`"
    cure = "look for bubbles, or raise its `noise`"
    return f"{name} scatters at least {factor:.1f} times as much as declared; {cure}"
