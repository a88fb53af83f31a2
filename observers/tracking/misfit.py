"""Noticing that the data and the model disagree, lastingly, and saying where.

If all that was declared is true, the residuals e, in standard deviations, are independent with a variance
of one, and the data ask for no parameter outside its interval. Four things are held against that:

    scatter   the variance of a sensor's noise over that declared, from successive differences
    bias      running means of e over a short and a long stretch, each in its own standard deviations
    lab       the same for a symbol's lab results, which are few
    strain    how many standard deviations beyond its limit the data would put a parameter

Each is divided by its threshold, which gives a severity. A cause stands from a severity of 1 until it has
faded to a half. The thresholds rise with the length of the run, or chance would reach them in the end.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from observers.model.definition import Model
from observers.shell import Reading

_SHORT, _LONG = 1 - 1 / 10, 1 - 1 / 50  # what is kept of a sum at each reading
_BIAS = 4.1
_LAB_MEMORY, _LAB = 0.75, 3.9
_STRAIN, _SLACK = 3.8, 0.04
_SCATTER_WEIGHT, _NOISY, _FAR_TOO_NOISY = 0.05, 2.0, 4.0
_IMPOSSIBLE = 12  # readings in a row
_FADING = 0.5 ** (1 / 100)  # for each sample with a reading
_LAB_FADING = 0.7  # for each result
_CLIP = 4.0  # so that no single reading makes a case
_WIDENS_FROM, _WIDENING = 0.6, 4.0


@dataclass(slots=True)
class Residual:
    """A reading against its forecast. `doubt` is the forecast's variance, and `sd` the declared noise."""

    reading: Reading
    predicted: float
    doubt: float
    sd: float


@dataclass(slots=True)
class History:
    """Of one sensor. `short` and `long` are leaky sums of e, and their squares are their variances."""

    taken: int = 0
    last: float | None = None
    scatter: float = 1.0
    short: float = 0.0
    long: float = 0.0
    short_square: float = 0.0
    long_square: float = 0.0
    refused: int = 0


class LabHistory(NamedTuple):
    """Of one symbol. `excess` is the mean squared error of its estimate that the sd did not cover."""

    sum: float = 0.0
    square: float = 0.0
    excess: float = 0.0


class Cause(NamedTuple):
    """It has a message while it stands."""

    severity: float = 0.0
    message: str = ""


@dataclass(slots=True)
class Evidence:
    """All that speaks against the model. `causes` are by kind and symbol, such as "bias X"."""

    sensors: dict[str, History] = field(default_factory=dict)
    lab: dict[str, LabHistory] = field(default_factory=dict)
    causes: dict[str, Cause] = field(default_factory=dict)
    pinned: dict[str, str] = field(default_factory=dict)  # words for each parameter now at a limit

    def copy(self) -> "Evidence":
        """One that the next sample can add to."""
        return Evidence(self.sensors.copy(), self.lab.copy(), self.causes.copy(), self.pinned.copy())

    def inflation(self, name: str, reading: Reading) -> float:
        """The factor by which a reading's noise is taken to exceed that declared."""
        history = None if reading.lab else self.sensors.get(name)
        return math.sqrt(history.scatter) if history and history.scatter > _NOISY else 1.0

    def mentions(self, parameter: str) -> bool:
        """Whether a parameter is at a limit, or lately was."""
        return parameter in self.pinned or f"strain {parameter}" in self.causes

    def weigh(self, key: str, severity: float, fading: float = _FADING) -> bool:
        """Let a cause fade or grow, and tell whether it is over its threshold now."""
        if severity >= 0.5 or key in self.causes:
            before, message = self.causes.pop(key, (0.0, ""))
            if (level := max(severity, fading * min(before, 3.0))) >= 0.5:
                self.causes[key] = Cause(level, message)
        return severity >= 1

    def say(self, key: str, message: str) -> None:
        """Make a cause stand."""
        self.causes[key] = self.causes[key]._replace(message=message)

    @property
    def message(self) -> str:
        """The gravest cause that stands, if any. Those that say more come before a mere bias."""
        standing = [
            (not k.startswith("bias"), *cause, k) for k, cause in self.causes.items() if cause.message
        ]
        if not standing:
            return ""
        *_, message, key = max(standing)
        if key.startswith(("bias", "lab")) and self.pinned:
            return f"{message}. Also, {' and '.join(self.pinned.values())}, so an interval may be too narrow"
        return str(message)

    @property
    def widening(self) -> float:
        """The factor for every sd. Scatter needs none, as the readings are already weighed by it."""
        severities = [cause.severity for key, cause in self.causes.items() if not key.startswith("scatter")]
        return 1 + _WIDENING * max(0.0, min(max(severities, default=0.0), 3.0) - _WIDENS_FROM)


class Inquiry:
    """Adds readings to the evidence. Unless the method `learns` the parameters, their errors last."""

    def __init__(self, model: Model, *, learns: bool) -> None:
        self._model, self._learns = model, learns

    def used(self, evidence: Evidence, name: str, residual: Residual) -> None:
        """A reading that was believed."""
        if residual.reading.lab:
            self._lab(evidence, name, residual)
            return
        old = evidence.sensors.get(name) or History()
        last, scatter = _scattered(evidence, name, residual, old)
        variance = (scatter if scatter > _NOISY else 1.0) * residual.sd**2 + residual.doubt
        e = (residual.reading.value - residual.predicted) / math.sqrt(variance)
        e = e if abs(e) < _CLIP else math.copysign(_CLIP, e)
        # A forecast that is itself in doubt rests on a linearisation, and its residual says less.
        # What an unlearnt parameter adds to e is the same each time, so it does not average out.
        share = residual.doubt / variance
        say, lasting = (1 - share, 0.0) if self._learns else (1.0, 4 * share)
        short, short_square = _SHORT * old.short + say * e, _SHORT * _SHORT * old.short_square + say * say
        long, long_square = _LONG * old.long + say * e, _LONG * _LONG * old.long_square + say * say
        evidence.sensors[name] = History(old.taken + 1, last, scatter, short, long, short_square, long_square)
        short /= math.sqrt(short_square * (1 + lasting * short_square) + 0.1)
        long /= math.sqrt(long_square * (1 + lasting * long_square) + 0.1)
        score = long if abs(long) > abs(short) else short
        if evidence.causes or abs(score) > _BIAS / 2:
            evidence.weigh(f"refused {name}", 0.0, 0.9)
            if evidence.weigh(f"bias {name}", abs(score) / _rising(_BIAS, old.taken) * (old.taken >= 3)):
                evidence.say(f"bias {name}", _biased(name, residual, score))

    def set_aside(self, evidence: Evidence, name: str, residual: Residual) -> None:
        """A reading that was not. Several in a row are either wild noise, or beyond the model."""
        old = evidence.sensors.get(name) or History()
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
    notable = evidence.causes or scatter > _NOISY
    if notable and evidence.weigh(f"scatter {name}", min(scatter / _FAR_TOO_NOISY, 1.0), 0.9):
        evidence.say(f"scatter {name}", _noisy(name, reading, sd, math.sqrt(scatter)))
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


def _noisy(name: str, reading: Reading, sd: float, factor: float) -> str:
    noise = reading.noise
    if not (noise.relative or noise.floor or noise.bounded):
        return f"{name} has no declared noise, but scatters by about {factor * sd:.2g}; give it a `noise`"
    return f"{name} scatters {factor:.1f} times as much as declared; look for bubbles, or raise its `noise`"


def widened(sd: dict[str, float], evidence: Evidence) -> dict[str, float]:
    """Standard deviations that allow for what the residuals show."""
    if not (evidence.causes or evidence.lab):
        return sd
    factor = evidence.widening
    found = {name: factor * value for name, value in sd.items()}
    for name, history in evidence.lab.items():
        if name in found:
            found[name] = max(found[name], math.sqrt(sd[name] ** 2 + history.excess))
    return found
