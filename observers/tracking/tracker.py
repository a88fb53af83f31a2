"""The cycle of every observer that integrates the model: forecast, screen the readings, correct.

After a true step or a failure, the method begins again from where it was, with more doubt.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.nodes import Measurement
from observers.settings import Settings
from observers.shell import Reading, Shell, Step
from observers.tracking.spikes import Verdict, Watch


class TrackerSettings(Settings):
    """How spikes are told from steps."""

    outlier_threshold: float = Field(5.0, ge=2, allow_inf_nan=True)
    """A reading this many standard deviations from the forecast is set aside. inf turns that off."""
    outlier_patience: int = Field(3, ge=0, le=1000)
    """After this many readings in a row were set aside and agree, the next is taken as a true step."""


SettingsT = TypeVar("SettingsT", bound=TrackerSettings)
BeliefT = TypeVar("BeliefT")
WorkT = TypeVar("WorkT")


class Guess(NamedTuple):
    """Every row of the flow at one time."""

    values: list[float]
    variances: list[float]

    @classmethod
    def from_root(cls, values: Array, root: Array) -> "Guess":
        """Given a root of their covariance."""
        return cls(values.tolist(), (root * root).sum(axis=1).tolist())


@dataclass(frozen=True, slots=True)
class Track(Generic[BeliefT]):
    """A method's own belief, its latest z, and the history of each sensor."""

    belief: BeliefT
    z: list[float]
    watches: dict[str, Watch]


class Tracker(Shell[SettingsT, Track[BeliefT]], Generic[SettingsT, BeliefT, WorkT]):
    """A Shell, given four abstract methods. A forecast hands its work on to the correction."""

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
        self._least_sd = dict(zip(model.states, (1e-6 * flow.sizes).tolist(), strict=False))

    @abstractmethod
    def begin(self, z: Array, P: Array) -> BeliefT:
        """The belief that the unknowns are now z, with covariance P."""

    @abstractmethod
    def forecast(self, belief: BeliefT, step: Step) -> tuple[Guess, WorkT]:
        """What is expected at the end of the step, before its readings are used."""

    @abstractmethod
    def covariance(self, work: WorkT) -> Array:
        """That of the unknowns in a forecast."""

    @abstractmethod
    def correct(self, work: WorkT, measurements: tuple[Measurement, ...]) -> tuple[Guess, BeliefT]:
        """Use the measurements, of which there may be none."""

    def start(self) -> Track[BeliefT]:
        """The middle of every interval."""
        z = self.flow.middle
        return Track(self.begin(z, np.diag(self.initial_variances)), z.tolist(), {})

    def recover(self, memory: Track[BeliefT], step: Step) -> Track[BeliefT]:
        """Begin again halfway back to the declared values, so that repeated failures end there."""
        way_back = (self.flow.middle - memory.z) / 2
        z = memory.z + way_back
        return Track(self.begin(z, np.diag(self.initial_variances + way_back**2)), z.tolist(), {})

    def advance(self, memory: Track[BeliefT], step: Step) -> tuple[Track[BeliefT], Estimate]:
        """Forecast, screen and correct."""
        rows, watches = self.flow.rows, memory.watches.copy()
        guess, work = self.forecast(memory.belief, step)
        residuals, jumps, used, aside = {}, {}, [], []
        for name, reading in step.readings.items():
            residuals[name] = reading.value - guess.values[rows[name]]
            verdict = self._judge(name, reading, guess, watches)
            if verdict is Verdict.SET_ASIDE:
                aside.append(f"{name} = {reading.value:.4g}")
                continue
            used.append(name)
            if verdict is Verdict.STEP:
                jumps[name] = residuals[name]
        status, message = Status.OK, ""
        if jumps:
            status, message = Status.UNCONVERGED, f"{', '.join(jumps)} left the forecast; following it"
            belief = self._widen(guess, self.covariance(work), jumps)
            guess, work = self.forecast(belief, step._replace(duration=0.0, segments=()))
        elif aside:
            status, message = Status.OUTLIER, f"set aside {', '.join(aside)}, far from the forecast"
        guess, belief = self.correct(work, tuple([_weigh(rows[n], step.readings[n], guess) for n in used]))
        values, sd = self._by_symbol(guess)
        track = Track(belief, guess.values[: len(memory.z)], watches)
        return track, Estimate(step.time, values, status, message, sd, {}, {}, residuals)

    def _by_symbol(self, guess: Guess) -> tuple[dict[str, float], dict[str, float]]:
        rows, least, (numbers, variances) = self.flow.rows, self._least_sd, guess
        values, sd = {}, {}
        for name in self.variables:
            values[name] = numbers[row := rows[name]]
            sd[name] = abs(variances[row]) ** 0.5 + least.get(name, 0.0)
        return values, sd if self.reports_sd else {}

    def _judge(self, name: str, reading: Reading, guess: Guess, watches: dict[str, Watch]) -> Verdict:
        row, threshold = self.flow.rows[name], self.settings.outlier_threshold
        value, predicted = reading.value, guess.values[row]
        state = self.model.states.get(name)
        if state and not state.bounds.lower <= value <= state.bounds.upper:
            nearest = min(max(value, state.bounds.lower), state.bounds.upper)
            if abs(value - nearest) > 4 * threshold * reading.sd(max(abs(nearest), abs(predicted))):
                return Verdict.SET_ASIDE  # however long it lasts
        sd = math.sqrt(reading.sd(predicted) ** 2 + abs(guess.variances[row]))
        if reading.lab:  # nothing will follow to confirm it, and it is likelier right than the forecast
            sd = (
                sd if self.reports_sd else reading.sd(value)
            )  # with no covariance, only a restart can follow it
            return Watch().judge(value, predicted, sd, threshold, patience=0)[1]
        watch = watches.get(name) or Watch()
        watches[name], verdict = watch.judge(value, predicted, sd, threshold, self.settings.outlier_patience)
        return verdict

    def _widen(self, guess: Guess, P: Array, jumps: Mapping[str, float]) -> BeliefT:
        """Begin again at the forecast, with enough doubt in the states to explain the jumps."""
        z, n = self.flow.clip(np.array(guess.values[: len(P)])), self.flow.state_count
        doubt = 1e-6 * self.initial_variances
        sizes = np.abs(z[:n]) + 1e-3 * self.flow.sizes[:n]
        for name, jump in jumps.items():
            row = self.flow.rows[name]
            share = abs(jump) / (max(abs(guess.values[row]), abs(guess.values[row] + jump)) or 1.0)
            doubt[:n] += (share * sizes * (0.2 if row < n else 1.0)) ** 2
            if row < n:
                doubt[row] += 4 * jump**2
        return self.begin(z, P + np.diag(doubt))


def _weigh(row: int, reading: Reading, guess: Guess) -> Measurement:
    """Take relative noise at the likely true level. Taken at the reading, it would favour low readings."""
    value, predicted, variance = reading.value, guess.values[row], abs(guess.variances[row])
    if reading.noise.relative:
        gain = variance / (variance + reading.sd(max(abs(predicted), abs(value))) ** 2)
        predicted += gain * (value - predicted)
    return Measurement(row, value, reading.sd(predicted))
