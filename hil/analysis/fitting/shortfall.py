"""How wrong the fitted model still is, as noise on its sensors and drift in its states.

An observer is run over the recordings from their sensors alone. Noise and drift are then raised, one at a
time, for as long as that makes its forecasts of the readings and its estimates of the lab results clearly
likelier. So the error goes where it explains most, and the error bars come to cover what the lab found.

The sensors come first: their noise, and parameters that touch only an output. A drift in the culture lets the
readings move the hidden states, which is harmful if it is the readings that are off.

Led by a wrong model, an observer may also unlearn from the sensors what the lab taught the fit. If the lab
results show that, the parameters that do not drift are held close to their fitted values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hil.analysis.fitting.prior import Shortfall, next_model, rounded
from hil.analysis.fitting.search import Fit
from hil.analysis.recorded.recordings import Recording, lab_sd
from hil.analysis.replay import estimates
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from observers import Model, Noise, ObserverError, create_observer
from observers.model.expression import symbols
from observers.registry import method_class
from observers.settings import validate
from observers.tracking.drift import left_to_model

_WITH_DRIFT = ("joint-mhe", "ekf", "ukf")
_MOST_SAMPLES = 200  # of one run
_WANDER, _NOISE_STEP = 0.02, 1.5
_CLEARLY = 2.0  # a gain in log-likelihood that chance seldom gives
_SENSOR_SAY = 30  # values, so that a thousand readings do not outvote the lab
_TAILS = 6  # degrees of freedom of Student's t, so that one bad value decides nothing
_ROUNDS, _SHORTLIST = 4, 5


def learn_shortfall(
    experiment: Experiment,
    recordings: Sequence[Recording],
    fit: Fit,
    margin: float,
    advance: Callable[[float], None] = lambda share: None,
) -> Shortfall:
    """A model that explains its runs within their noise is left as it is."""
    best = Shortfall(dict(_undeclared_noise(experiment, fit)))
    if not experiment.noise or not any(remainder.significant for remainder in fit.remainders):
        return best
    trial = _Trial(experiment, recordings, fit, margin)
    best = _climb(trial, best, trial.of_sensors, advance)[0]
    free, loss = _climb(trial, best, trial.of_culture, advance)
    steady = [f for f in fit.findings if f.unknown.run is None and f.unknown.symbol not in best.wander]
    loose = tuple(f.unknown.symbol for f in steady if f.interval.half_width > margin * abs(f.value) > 0)
    if not (best.wander and loose and any(recording.lab for recording in recordings)):
        return free
    rest = [choice for choice in trial.of_culture if choice[1] not in loose]
    held, held_loss = _climb(trial, replace(best, held=loose), rest, advance)
    return held if held_loss < loss else free


def _climb(
    trial: "_Trial", best: Shortfall, open_to: list[tuple[str, str]], advance: Callable[[float], None]
) -> tuple[Shortfall, float]:
    """Make the change that helps most, and again, while any helps clearly."""
    loss = trial.loss(best)
    for _ in range(_ROUNDS):
        found = {key: _along(trial, best, loss, *key) for key in open_to}
        advance(1 / 3 / _ROUNDS)
        # The most promising are tried again, once the best of them has had its share.
        open_to = sorted((key for key in found if found[key][1] < loss - _CLEARLY), key=lambda k: found[k][1])
        if not open_to:
            break
        best, loss = found[open_to.pop(0)]
        del open_to[_SHORTLIST:]
    return best, loss


def _along(trial: "_Trial", start: Shortfall, loss: float, kind: str, name: str) -> tuple[Shortfall, float]:
    """The best level of one thing. Too little may be worse than none, so two far apart come first."""
    tried = {0: (start, loss)}

    def attempt(*levels: int) -> int:
        for level in levels:
            changed = trial.at_level(start, kind, name, level)
            tried[level] = changed, trial.loss(changed)
        return min(tried, key=lambda level: tried[level][1])

    level = attempt(2, 4)
    return tried[attempt(level - 1, level + 1) if tried[level][1] < loss - _CLEARLY else 0]


def _undeclared_noise(experiment: Experiment, fit: Fit) -> Iterator[tuple[str, Noise]]:
    for name, noise in experiment.noise.items():
        left = [
            remainder.rms for remainder in fit.remainders if remainder.symbol == name and not remainder.lab
        ]
        if noise == Noise() and any(left):
            yield name, Noise(floor=rounded(max(left), digits=2))


class _Trial:
    """The file's first observer that has a drift, or else `joint-mhe`, on every recording."""

    def __init__(
        self, experiment: Experiment, recordings: Sequence[Recording], fit: Fit, margin: float
    ) -> None:
        self._experiment, self._fit, self._margin = experiment, fit, margin
        model = next_model(experiment.require_model(), fit, margin, Shortfall())
        fitted = {*model.states, *(finding.unknown.symbol for finding in fit.findings)}
        listed = map(experiment.observer_settings, experiment.file.observers)
        self._method, self._settings = next(
            (one for one in listed if one[0] in _WITH_DRIFT), ("joint-mhe", {})
        )
        self._recordings = [_thinned(run) for run in recordings if run.sampled.any()]
        settings: Any = validate(method_class(self._method).Settings, self._settings)
        drifting = [name for name in left_to_model(model, settings) if name in fitted]
        in_culture = _moving_the_states(model)
        self.of_culture = [("drift", name) for name in drifting if name in in_culture]
        self.of_sensors = [("drift", name) for name in drifting if name not in in_culture]
        self.of_sensors += [("noise", name) for name in experiment.noise]
        self._memory = {remainder.symbol: remainder.memory for remainder in fit.remainders if remainder.lab}

    def at_level(self, shortfall: Shortfall, kind: str, name: str, level: int) -> Shortfall:
        """With one noise or drift at a level from 1 to 5."""
        if kind == "drift":
            return replace(shortfall, wander={**shortfall.wander, name: _WANDER * 2**level})
        noise = shortfall.noise.get(name, self._experiment.noise[name])
        sizes = [noise.relative, noise.floor]
        if not any(sizes):
            sizes = [(bound or 0.0) / math.sqrt(3) for bound in (noise.relative_bound, noise.bound)]
        relative, floor = (rounded(_NOISE_STEP**level * size, digits=2) for size in sizes)
        return replace(
            shortfall, noise={**shortfall.noise, name: replace(noise, relative=relative, floor=floor)}
        )

    def loss(self, shortfall: Shortfall) -> float:
        """Minus the log-likelihood."""
        readings, results = [np.empty(0)], [np.empty(0)]
        for recording in self._recordings:
            try:
                of_sensors, of_lab = self._surprises(shortfall, recording)
            except ObserverError:  # `hil fit` says so once it has written the file
                return math.inf
            readings.append(of_sensors)
            results += of_lab
        sensors, lab = np.concatenate(readings), np.concatenate(results)
        return float(lab.sum() + sensors.sum() * min(1.0, _SENSOR_SAY / max(len(sensors), 1)))

    def _surprises(self, shortfall: Shortfall, recording: Recording) -> tuple[Floats, list[Floats]]:
        experiment = self._experiment
        model = next_model(experiment.require_model(), self._fit, self._margin, shortfall)
        model = model.with_values(initial=recording.initial)
        observer = create_observer(
            self._method, model, {**experiment.noise, **shortfall.noise}, **self._settings
        )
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
                lab.append(
                    _surprise(values - results.values, np.hypot(sd, own)) / self._memory.get(symbol, 1.0)
                )
        return _surprise(*np.reshape(pairs, (-1, 2)).T), lab


def _moving_the_states(model: Model) -> set[str]:
    used = set(model.states).union(*(symbols(state.derivative) for state in model.states.values()))
    for name, tree in reversed(list(model.definitions.items())):
        used |= symbols(tree) if name in used else set()
    return used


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
