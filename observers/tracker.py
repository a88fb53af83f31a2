"""The cycle of every observer that integrates the model: forecast, screen the readings, correct.

After a true step or a failure, the method begins again from where it was, with more doubt.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.errors import ObserverError
from observers.flow import Flow
from observers.interface import Estimate, Noise, Status
from observers.model import Model
from observers.settings import Settings
from observers.shell import Reading, Shell, Step
from observers.spikes import Verdict, Watch


class TrackerSettings(Settings):
    """How spikes are told from steps."""

    outlier_threshold: float = Field(5.0, ge=2, allow_inf_nan=True)
    """A reading this many standard deviations from the forecast is set aside. inf turns that off."""
    outlier_patience: int = Field(3, ge=0, le=1000)
    """After this many readings in a row were set aside and agree, the next is taken as a true step."""


SettingsT = TypeVar("SettingsT", bound=TrackerSettings)
BeliefT = TypeVar("BeliefT")
WorkT = TypeVar("WorkT")


class Measurement(NamedTuple):
    """A reading to use, with its row in the flow's results."""

    row: int
    value: float
    sd: float


class Guess(NamedTuple):
    """Every row of the flow at one time. Their covariance is root root'."""

    values: Array
    root: Array


@dataclass(frozen=True, slots=True)
class Track(Generic[BeliefT]):
    """A method's own belief, its latest z, and the history of each sensor."""

    belief: BeliefT
    z: Array
    watches: dict[str, Watch]


class Tracker(Shell[SettingsT, Track[BeliefT]], Generic[SettingsT, BeliefT, WorkT]):
    """A Shell, given `begin`, `forecast` and `correct`. A forecast hands its work on to the correction."""

    reports_sd = True

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: SettingsT, flow: Flow) -> None:
        if not noise:
            raise ObserverError("this method needs a sensor for at least one state or output")
        super().__init__(model, noise, settings)
        self.flow = flow
        self.variables = tuple(dict.fromkeys([*model.states, *model.outputs, *flow.rows]))
        # A uniform distribution over each interval. An exact value gets a sliver, to keep P invertible.
        self.initial_variances = np.maximum(flow.half_widths**2 / 3, (1e-5 * flow.sizes) ** 2)
        # A state that the model pins, such as a substrate used up, is still only as good as its integration.
        self._least_variances = np.zeros(flow.row_count)
        self._least_variances[: flow.state_count] = (1e-6 * flow.sizes[: flow.state_count]) ** 2

    @abstractmethod
    def begin(self, z: Array, P: Array) -> BeliefT:
        """The belief that the unknowns are now z, with covariance P."""

    @abstractmethod
    def forecast(self, belief: BeliefT, step: Step) -> tuple[Guess, WorkT]:
        """What is expected at the end of the step, before its readings are used."""

    @abstractmethod
    def correct(self, work: WorkT, measurements: tuple[Measurement, ...]) -> tuple[Guess, BeliefT]:
        """Use the measurements, of which there may be none."""

    def start(self) -> Track[BeliefT]:
        """The middle of every interval."""
        return Track(self.begin(self.flow.middle, np.diag(self.initial_variances)), self.flow.middle, {})

    def recover(self, memory: Track[BeliefT], step: Step) -> Track[BeliefT]:
        """Begin again halfway back to the declared values, so that repeated failures end there."""
        z = (memory.z + self.flow.middle) / 2
        return Track(self.begin(z, np.diag(self.initial_variances + (memory.z - z) ** 2)), z, {})

    def advance(self, memory: Track[BeliefT], step: Step) -> tuple[Track[BeliefT], Estimate]:
        """Forecast, screen and correct."""
        rows, watches = self.flow.rows, dict(memory.watches)
        guess, work = self.forecast(memory.belief, step)
        residuals = {name: r.value - guess.values.item(rows[name]) for name, r in step.readings.items()}
        verdicts = {name: self._judge(name, r, guess, watches) for name, r in step.readings.items()}
        stepped = [name for name, verdict in verdicts.items() if verdict is Verdict.STEP]
        aside = [name for name, verdict in verdicts.items() if verdict is Verdict.SET_ASIDE]
        if stepped:
            belief = self._widen(guess, {name: residuals[name] for name in stepped}, step)
            guess, work = self.forecast(belief, replace(step, duration=0.0, segments=()))
        used = [_weigh(rows[name], r, guess) for name, r in step.readings.items() if name not in aside]
        guess, belief = self.correct(work, tuple(used))
        status, message = Status.OK, ""
        if stepped:
            status, message = Status.UNCONVERGED, f"{', '.join(stepped)} left the forecast; following it"
        elif aside:
            readings = ", ".join(f"{name} = {step.readings[name].value:.4g}" for name in aside)
            status, message = Status.OUTLIER, f"set aside {readings}, far from the forecast"
        estimate = Estimate(
            step.time, self._by_symbol(guess.values), status, message, self._sd(guess), {}, {}, residuals
        )
        return Track(belief, guess.values[: len(memory.z)], watches), estimate

    def _by_symbol(self, rows: Array) -> dict[str, float]:
        numbers, index = rows.tolist(), self.flow.rows
        return {name: numbers[index[name]] for name in self.variables}

    def _sd(self, guess: Guess) -> dict[str, float]:
        if not self.reports_sd:
            return {}
        return self._by_symbol(np.sqrt((guess.root * guess.root).sum(axis=1) + self._least_variances))

    def _judge(self, name: str, reading: Reading, guess: Guess, watches: dict[str, Watch]) -> Verdict:
        row, threshold = self.flow.rows[name], self.settings.outlier_threshold
        predicted = guess.values.item(row)
        if state := self.model.states.get(name):
            nearest = min(max(reading.value, state.bounds.lower), state.bounds.upper)
            if abs(reading.value - nearest) > 4 * threshold * reading.sd(max(abs(nearest), abs(predicted))):
                return Verdict.SET_ASIDE  # however long it lasts
        sd = math.sqrt(reading.sd(predicted) ** 2 + _variance(guess, row))
        if reading.lab:  # nothing will follow to confirm it, and it is likelier right than the forecast
            return Watch().judge(reading.value, predicted, sd, threshold, patience=0)[1]
        watch = watches.get(name) or Watch()
        watches[name], verdict = watch.judge(
            reading.value, predicted, sd, threshold, self.settings.outlier_patience
        )
        return verdict

    def _widen(self, guess: Guess, jumps: Mapping[str, float], step: Step) -> BeliefT:
        """Begin again at the forecast, with enough doubt in the states to explain the jumps."""
        count, n = len(self.flow.unknowns), self.flow.state_count
        z, root = self.flow.clip(guess.values[:count]), guess.root[:count]
        P = root @ root.T
        doubt = 1e-6 * self.initial_variances
        sizes = np.abs(z[:n]) + 1e-3 * self.flow.sizes[:n]
        for name, jump in jumps.items():
            row = self.flow.rows[name]
            share = abs(jump) / max(abs(step.readings[name].value), abs(guess.values[row]))
            doubt[:n] += (share * sizes * (0.2 if row < n else 1.0)) ** 2
            if row < n:
                doubt[row] += 4 * jump**2
        return self.begin(z, P + np.diag(doubt))


def _variance(guess: Guess, row: int) -> float:
    root = guess.root[row]
    return float(root.dot(root))


def _weigh(row: int, reading: Reading, guess: Guess) -> Measurement:
    """Take relative noise at the likely true level. Taken at the reading, it would favour low readings."""
    predicted, variance = guess.values.item(row), _variance(guess, row)
    gain = variance / (variance + reading.sd(max(abs(predicted), abs(reading.value))) ** 2)
    return Measurement(row, reading.value, reading.sd(predicted + gain * (reading.value - predicted)))
