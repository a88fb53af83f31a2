"""How wrong the fitted model still is, as noise on its sensors and drift in its states.

An observer is run over the recordings from their sensors alone. Noise and drift are then raised, one at a
time, for as long as that makes its forecasts of the readings and its estimates of the lab results clearly
likelier. So the error goes where it explains most, and the error bars come to cover what the lab found.

Led by a wrong model, an observer may also unlearn from the sensors what the lab taught the fit. If the lab
results show that, the parameters that do not drift are held close to their fitted values.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.analysis.fitting.prior import next_model, rounded
from hil.analysis.fitting.search import Fit
from hil.analysis.lab import lab_sd
from hil.analysis.recordings import Recording
from hil.analysis.replay import estimates
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from observers import Noise, ObserverError, create_observer
from observers.model.structure.pace import pace
from observers.registry import method_class
from observers.settings import validate
from observers.tracking.drift import left_to_model

_WITH_DRIFT = ("joint-mhe", "ekf", "ukf")
_MOST_SAMPLES = 200  # of one run
_LEAST_DRIFT, _LEAST_PARAMETER_DRIFT, _MOST_DRIFT = 0.04, 0.1, 1.0  # in the time of one e-fold growth
_DRIFT_STEP, _NOISE_STEP = 2.0, 1.6
_CLEARLY = 2.0  # a gain in log-likelihood that chance seldom gives
_SENSOR_SAY = 30  # values, or as many as the lab has: a thousand readings must not outvote it
_TAILS = 6  # degrees of freedom of Student's t, so that one bad value decides nothing
_ROUNDS = 16


@dataclass(frozen=True)
class Shortfall:
    """The `noise` that sensors need in place of theirs, each `drift`, and the parameters that are `held`."""

    noise: Mapping[str, Noise]
    drift: Mapping[str, float]
    held: tuple[str, ...] = ()


def learn_shortfall(
    experiment: Experiment,
    recordings: Sequence[Recording],
    fit: Fit,
    margin: float,
    advance: Callable[[float], None] = lambda share: None,
) -> Shortfall:
    """A model that explains its runs within their noise is left as it is."""
    best = Shortfall(dict(_undeclared_noise(experiment, fit)), experiment.require_model().drift)
    if not experiment.noise or not any(misfit.significant for misfit in fit.misfits):
        return best
    trial = _Trial(experiment, recordings, fit, margin)
    best, loss = _climb(trial, best, advance)
    steady = [f for f in fit.findings if f.unknown.run is None and f.unknown.symbol not in best.drift]
    loose = tuple(f.unknown.symbol for f in steady if f.interval.half_width > margin * abs(f.value) > 0)
    if best.drift and loose and any(recording.lab for recording in recordings):
        held, held_loss = _climb(trial, replace(best, held=loose), advance)
        return held if held_loss < loss - _CLEARLY * len(loose) else best
    return best


def _climb(trial: "_Trial", best: Shortfall, advance: Callable[[float], None]) -> tuple[Shortfall, float]:
    loss, open_to = trial.loss(best), trial.choices
    for _ in range(_ROUNDS):
        raised = {key: more for key in open_to if (more := trial.raised(best, *key))}
        losses = {key: trial.loss(more) for key, more in raised.items()}
        advance(0.5 / _ROUNDS)
        if not losses or not min(losses.values()) < loss - _CLEARLY:
            break
        open_to = [key for key, value in losses.items() if value < loss]
        chosen = min(losses, key=losses.__getitem__)
        best, loss = raised[chosen], losses[chosen]
    return best, loss


def _undeclared_noise(experiment: Experiment, fit: Fit) -> Iterator[tuple[str, Noise]]:
    for name, noise in experiment.noise.items():
        left = [misfit.rms for misfit in fit.misfits if misfit.symbol == name and not misfit.lab]
        if noise == Noise() and any(left):
            yield name, Noise(floor=rounded(max(left), digits=2))


class _Trial:
    """The file's first observer that has a drift, or else `joint-mhe`, on every recording."""

    def __init__(
        self, experiment: Experiment, recordings: Sequence[Recording], fit: Fit, margin: float
    ) -> None:
        self._experiment, self._fit, self._margin = experiment, fit, margin
        self._model = model = next_model(experiment.require_model(), fit, margin)
        self._scale = math.sqrt(pace(model))
        listed = map(experiment.observer_settings, experiment.file.observers)
        self._method, self._settings = next(
            (one for one in listed if one[0] in _WITH_DRIFT), ("joint-mhe", {})
        )
        self._recordings = [_thinned(run) for run in recordings if run.sampled.any()]
        settings: Any = validate(method_class(self._method).Settings, self._settings)
        self.choices = [("noise", name) for name in experiment.noise]
        self.choices += [("drift", name) for name in left_to_model(model, settings)]

    def raised(self, error: Shortfall, kind: str, name: str) -> Shortfall | None:
        """One step more of one thing, unless it is at its most."""
        if kind == "drift":
            least = _LEAST_DRIFT if name in self._model.states else _LEAST_PARAMETER_DRIFT
            rate = max(_DRIFT_STEP * error.drift.get(name, 0.0), least * self._scale)
            more = replace(error, drift={**error.drift, name: rounded(rate, digits=2)})
            return more if rate <= _MOST_DRIFT * self._scale else None
        declared = self._experiment.noise[name]
        now = error.noise.get(name, declared)
        relative, floor = now.relative, now.floor
        if not (relative or floor):
            relative, floor = ((bound or 0.0) / math.sqrt(3) for bound in (now.relative_bound, now.bound))
        relative, floor = (rounded(_NOISE_STEP * size, digits=2) for size in (relative, floor))
        more = replace(error, noise={**error.noise, name: replace(now, relative=relative, floor=floor)})
        return more if relative < 1 else None

    def loss(self, error: Shortfall) -> float:
        """Minus the log-likelihood."""
        readings, results = [np.empty(0)], [np.empty(0)]
        for recording in self._recordings:
            try:
                of_sensors, of_lab = self._surprises(error, recording)
            except ObserverError:  # `hil fit` says so once it has written the file
                return math.inf
            readings.append(of_sensors)
            results += of_lab
        sensors, lab = np.concatenate(readings), np.concatenate(results)
        return float(lab.sum() + sensors.sum() * min(1.0, max(_SENSOR_SAY, len(lab)) / max(len(sensors), 1)))

    def _surprises(self, error: Shortfall, recording: Recording) -> tuple[Floats, list[Floats]]:
        experiment = self._experiment
        model = next_model(experiment.require_model(), self._fit, self._margin, error.held)
        model = replace(model.with_values(initial=recording.initial), drift=error.drift)
        observer = create_observer(self._method, model, {**experiment.noise, **error.noise}, **self._settings)
        rows, found = zip(*estimates(observer, recording, list(experiment.noise)), strict=True)
        # A failed step has no sd, and is as surprising as can be.
        pairs = [(e.residuals[name], sd) for e in found for name, sd in e.residual_sd.items()]
        pairs += [(1e6, 1.0) for e in found if not e.sd]
        times, lab = recording.times[list(rows)], []
        for symbol, results in recording.lab.items():
            if symbol in observer.variables:
                shown = np.array([(e.values.get(symbol, 0.0), e.sd.get(symbol, 0.0)) for e in found])
                values, sd = (np.interp(results.times, times, column) for column in shown.T)
                own = recording.lab_sd.get(symbol, lab_sd(experiment, symbol, results.values))
                lab.append(_surprise(values - results.values, np.hypot(sd, own)))
        return _surprise(*np.reshape(pairs, (-1, 2)).T), lab


def _surprise(errors: Floats, sd: Floats) -> Floats:
    sd = np.maximum(sd, 1e-12)
    return np.log(sd) + (_TAILS + 1) / 2 * np.log1p((errors / sd) ** 2 / _TAILS)


def _thinned(recording: Recording) -> Recording:
    span = float(np.ptp(recording.times))
    return (
        recording.thinned(span / _MOST_SAMPLES)
        if recording.sampled.sum() > _MOST_SAMPLES and span
        else recording
    )
