"""How far the model is from the runs, and how much each signal's say is worth.

Real residuals are not white: a model's error lasts for many readings, and a thousand readings of it do
not outweigh twenty lab samples. So each signal is weighed by its own scatter and its own memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.analysis.fitting.unknowns import Unknown
from hil.analysis.recorded.recordings import Recording, lab_sd
from hil.analysis.recorded.signals import Signal
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from observers import Simulator

MOST_POINTS = 400  # of one sensor in one run
_KNEE = 3.0  # beyond this many standard deviations, a residual's pull stops growing
_ROUGH = 0.1
_TOLERANCE = 1e-5


@dataclass
class Series:
    """The values of one symbol in one run, from a sensor or from the lab."""

    run: int
    symbol: str
    lab: bool
    rows: NDArray[np.intp]  # in the run's grid of times
    values: Floats
    sd: Floats
    stated: Floats | None  # the sd that came with the values
    scatter: float = 1.0  # of the residuals, in declared standard deviations
    memory: float = 1.0  # how many values in a row count as one


@dataclass(frozen=True)
class _Grid:
    times: Floats
    inputs: dict[str, Floats]
    initial: dict[str, float]


class Residuals:
    """Robust, weighted residuals as a function of the unknowns' coordinates."""

    def __init__(
        self, experiment: Experiment, recordings: Sequence[Recording], unknowns: list[Unknown]
    ) -> None:
        self._experiment, self._unknowns = experiment, unknowns
        varied = [unknown.symbol for unknown in unknowns if unknown.run is None]
        self._simulator = Simulator(
            experiment.require_model(), varied, sensitivities=True, tolerance=_TOLERANCE
        )
        self._weighed = False
        self._grids: list[_Grid] = []
        self.series: list[Series] = []
        for run, recording in enumerate(recordings):
            self._add(run, recording)
        for series in self.series:
            # To begin with only the rough shape counts, since fine detail makes many false minima.
            rough = _ROUGH * float(np.quantile(np.abs(series.values), 0.95))
            series.sd = np.maximum(self._declared_sd(series, series.values), rough)

    def _add(self, run: int, recording: Recording) -> None:
        sensors = [symbol for symbol in self._experiment.noise if symbol in recording.measurements]
        signals = {(symbol, False): _thinned(recording, symbol) for symbol in sensors}
        signals |= {(symbol, True): signal for symbol, signal in recording.lab.items()}
        model = self._experiment.require_model()
        signals = {
            key: s for key, s in signals.items() if len(s.times) and key[0] in (*model.states, *model.outputs)
        }
        if not signals:
            raise InputError(f"{recording.name}: has no values of a state or an output to fit to")
        times = np.unique(np.concatenate([_input_changes(recording), *(s.times for s in signals.values())]))
        inputs = {symbol: _means(recording.times, held, times) for symbol, held in recording.inputs.items()}
        self._grids.append(_Grid(times, inputs, {s: known.nominal for s, known in recording.initial.items()}))
        for (symbol, lab), signal in signals.items():
            rows = np.searchsorted(times, signal.times)
            stated = recording.lab_sd.get(symbol) if lab else None
            self.series.append(Series(run, symbol, lab, rows, signal.values, np.ones(len(rows)), stated))

    def _declared_sd(self, series: Series, levels: Floats) -> Floats:
        if series.stated is not None:
            return series.stated
        alike = np.concatenate([other.values for other in self.series if other.symbol == series.symbol])
        largest = float(np.quantile(np.abs(alike), 0.95)) or 1.0
        if series.lab:
            sd = lab_sd(self._experiment, series.symbol, levels, largest)
        else:
            noise = self._experiment.noise[series.symbol]
            floor = noise.floor or (noise.bound or 0.0) / np.sqrt(3)
            relative = noise.relative or (noise.relative_bound or 0.0) / np.sqrt(3)
            sd = np.maximum(relative * np.abs(levels), floor)
        return np.asarray(np.maximum(sd, 1e-4 * largest))

    def predict(self, coordinates: Floats) -> list[tuple[Floats, Floats]]:
        """For each series the model's values, and their derivatives by the coordinates."""
        values = [unknown.value(at) for unknown, at in zip(self._unknowns, coordinates, strict=True)]
        paired = list(zip(self._unknowns, values, strict=True))
        parameters = {unknown.symbol: value for unknown, value in paired if unknown.run is None}
        paths = []
        for run, grid in enumerate(self._grids):
            initial = grid.initial | {
                unknown.symbol: value for unknown, value in paired if unknown.run == run
            }
            paths.append(
                self._simulator.run(grid.times, initial=initial, parameters=parameters, inputs=grid.inputs)
            )
        predictions = []
        for series in self.series:
            path, slopes = paths[series.run], np.zeros((len(series.rows), len(values)))
            seen = series.symbol if series.lab else self._experiment.require_model().read_as(series.symbol)
            for column, (unknown, value) in enumerate(paired):
                if unknown.run in (None, series.run):
                    by_value = path.sensitivities[seen][unknown.symbol][series.rows]
                    slopes[:, column] = by_value * unknown.slope(value)
            predictions.append((path.values[seen][series.rows], slopes))
        return predictions

    def __call__(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Residuals whose squares sum to the loss, and their Jacobian."""
        residuals, jacobian = [], []
        for series, (predicted, slopes) in zip(self.series, self.predict(coordinates), strict=True):
            sd = series.sd * series.scatter
            softened, slope = soften((predicted - series.values) / sd)
            residuals.append(softened / np.sqrt(series.memory))
            jacobian.append(slopes * (slope / sd / np.sqrt(series.memory))[:, None])
        return np.concatenate(residuals), np.concatenate(jacobian)

    def reweigh(self, coordinates: Floats) -> None:
        """Take each signal's scatter and memory from what this fit leaves unexplained."""
        for series, (predicted, _) in zip(self.series, self.predict(coordinates), strict=True):
            # Relative noise is taken at the model's level: at the reading's, it would favour low readings.
            series.sd = self._declared_sd(series, predicted)
            errors = (predicted - series.values) / series.sd
            limit = _KNEE * max(1.0, 1.4826 * float(np.median(np.abs(errors))))
            errors = np.clip(errors, -limit, limit)
            scatter = max(1.0, float(np.sqrt(np.mean(errors**2))))
            memory = _memory(errors / scatter)
            # A signal with less say is fitted worse, so to take away more each time would silence it.
            if not self._weighed or scatter**2 * memory < series.scatter**2 * series.memory:
                series.scatter, series.memory = scatter, memory
        self._weighed = True


def soften(errors: Floats) -> tuple[Floats, Floats]:
    """The signed root of the pseudo-Huber loss, and its derivative."""
    root = np.sqrt(1 + (errors / _KNEE) ** 2)
    shrink = np.sqrt(2 / (1 + root))
    return errors * shrink, 1 / (root * shrink)


def _memory(errors: Floats) -> float:
    """The integrated autocorrelation time, summed until the correlation is no longer significant."""
    count = len(errors)
    correlations = np.correlate(errors, errors, "full")[count:] / count
    significant = np.logical_and.accumulate(correlations > 2 / np.sqrt(count))
    return 1 + 2 * float(correlations[significant].sum())


def _thinned(recording: Recording, symbol: str) -> Signal:
    signal = Signal.of_column(recording.times, recording.measurements[symbol])
    step = max(1, math.ceil(len(signal.times) / MOST_POINTS))
    return Signal(signal.times[::step], signal.values[::step])


def _input_changes(recording: Recording) -> Floats:
    """The start, and the times at which the inputs change most."""
    jumps = np.zeros(len(recording.times) - 1)
    for values in recording.inputs.values():
        jumps += np.abs(np.diff(values)) / (np.ptp(values) or 1.0)
    largest = np.argsort(-jumps, kind="stable")[:MOST_POINTS]
    changes: Floats = recording.times[[0, *(largest[jumps[largest] > 0.01] + 1)]]
    return changes


def _means(times: Floats, held: Floats, grid: Floats) -> Floats:
    """An input's mean from each time of the grid to the next, which keeps its integral."""
    integral = np.concatenate([[0.0], np.cumsum(held[:-1] * np.diff(times))])
    means = np.diff(np.interp(grid, times, integral)) / np.diff(grid)
    return np.append(means, Signal(times, held).held_at(grid[-1:]))
