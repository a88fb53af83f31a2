"""The cycle of every observer that integrates the model: forecast, screen the readings, correct.

After a true step or a failure, the method begins again from where it was, with more doubt, and is
`unconverged` until readings bear it out. Meanwhile `misfit` weighs the residuals against the model.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from observers.arrays import Array
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.numerics.flow import Flow, uncertain
from observers.numerics.nodes import Measurement
from observers.shell import Shell, Step
from observers.tracking.evidence import Evidence
from observers.tracking.misfit import Inquiry
from observers.tracking.screening import Guess, Screen, Screened, TrackerSettings, weigh
from observers.tracking.spikes import Watch

_CONFIRMATIONS = 3  # samples in a row whose readings agree with the forecast
_ALL_WELL = Status.OK, ""
_REOPENED = 0.1  # of a parameter's first variance, after a step or a failure


SettingsT = TypeVar("SettingsT", bound=TrackerSettings)
BeliefT = TypeVar("BeliefT")
WorkT = TypeVar("WorkT")


@dataclass(slots=True)
class Track(Generic[BeliefT]):
    """A method's own belief, its latest z, and the history of each sensor."""

    belief: BeliefT
    z: list[float]
    watches: dict[str, Watch]
    evidence: Evidence = field(default_factory=Evidence)
    unconfirmed: int = 0  # agreeing samples still to come
    failures: int = 0  # in a row
    misfit: bool = False  # whether the last estimate said so


class Tracker(Shell[SettingsT, Track[BeliefT]], Generic[SettingsT, BeliefT, WorkT]):
    """A Shell, given four abstract methods. A forecast hands its work on to the correction."""

    reports_sd = True
    knows_sensor_errors = True

    def __init__(
        self, model: Model, noise: Mapping[str, Noise], settings: SettingsT, flow: Flow, learnt: Sequence[str]
    ) -> None:
        """`learnt` are the parameters and inputs that the method estimates."""
        if not noise:
            raise ObserverError("this method needs a sensor for at least one state or output")
        super().__init__(model, noise, settings)
        self.flow = flow
        self.variables = (*model.states, *model.outputs, *learnt)
        # A uniform distribution over each interval. An exact value gets a sliver, to keep P invertible.
        self.initial_variances = np.maximum(flow.sd**2, (1e-5 * flow.sizes) ** 2)
        self.movable = np.array([name != model.clock for name in flow.unknowns], dtype=float)
        # A state that the model pins, such as a substrate used up, is still only as good as its integration.
        least_sd = dict(zip(model.states, (1e-6 * flow.sizes).tolist(), strict=False))
        self._shown = [(name, flow.rows[name], least_sd.get(name, 0.0)) for name in self.variables]
        self._learnt = [
            (row, name, flow.lower.item(row), flow.upper.item(row))
            for row, name in enumerate(flow.unknowns)
            if name in learnt
        ]
        self._inquiry = Inquiry(model, learns=len(learnt) == len(uncertain(model)))
        self.screen = Screen(model, flow, settings, self._inquiry, calibrated=self.reports_sd)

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
        """The nominal values."""
        z = self.flow.nominal
        sd = np.sqrt(self.initial_variances)
        return Track(self.begin(z, _correlations(self.model, self.flow) * np.outer(sd, sd)), z.tolist(), {})

    def recover(self, memory: Track[BeliefT], step: Step) -> Track[BeliefT]:
        """Keep what is known, and doubt it more. Only if failures go on does it edge back to the start."""
        flow, n = self.flow, self.flow.state_count
        before, P = flow.clip(np.array(memory.z)), np.diag(self.initial_variances)
        z = before + self.movable * min(0.02 * memory.failures**2, 0.5) * (flow.nominal - before)
        z += (1 - self.movable) * step.duration
        with suppress(ArithmeticError):
            P = self.covariance(self.forecast(memory.belief, step.arrived())[1])
        if not memory.failures:
            with suppress(ArithmeticError):
                z = flow.run(before, [step])[0][0, : len(z)]
        doubt = _REOPENED * self.initial_variances + (z - before) ** 2
        doubt[:n] += (0.1 * z[:n]) ** 2
        try:
            belief = self.begin(z, P + np.diag(self.movable * doubt))
        except ArithmeticError:
            belief = self.begin(z, np.diag(self.initial_variances + self.movable * doubt))
        return Track(belief, z.tolist(), {}, memory.evidence, _CONFIRMATIONS + 1, memory.failures + 1)

    def advance(self, memory: Track[BeliefT], step: Step) -> tuple[Track[BeliefT], Estimate]:
        """Forecast, screen and correct."""
        guess, work = self.forecast(memory.belief, step)
        evidence = memory.evidence.copy()
        seen = self.screen.sort(step.readings, guess, memory.watches, evidence)
        if seen.jumps:
            belief = self._widen(guess, self.covariance(work), seen.jumps.values())
            guess, work = self.forecast(belief, step.arrived())
        guess, belief = self.correct(work, tuple([weigh(guess, *each) for each in seen.used]))
        if seen.used:
            self._note_strain(guess, evidence)
        unconfirmed = memory.unconfirmed
        if seen.jumps or (unconfirmed and step.readings):
            unconfirmed = unconfirmed - 1 if seen.agrees and not seen.jumps else _CONFIRMATIONS
        status, message = _status(seen, unconfirmed, evidence, memory.misfit)
        values, sd = self._by_symbol(guess, evidence)
        z, misfit = guess.values[: len(memory.z)], status is Status.MISFIT
        estimate = Estimate(step.time, values, status, message, sd, {}, {}, seen.residuals, seen.residual_sd)
        return Track(belief, z, seen.watches, evidence, unconfirmed, 0, misfit), estimate

    def _note_strain(self, guess: Guess, evidence: Evidence) -> None:
        wanted, notable = guess.unbounded or guess.values, evidence.causes or evidence.pinned
        for row, name, lower, upper in self._learnt:
            if not lower <= wanted[row] <= upper or (notable and evidence.mentions(name)):
                half = (upper - lower) / 2
                sd = math.sqrt(abs(guess.variances[row]))
                self._inquiry.strained(evidence, name, (wanted[row] - lower) / half - 1, sd / half)

    def _by_symbol(self, guess: Guess, evidence: Evidence) -> tuple[dict[str, float], dict[str, float]]:
        numbers, variances, values, sd = guess.values, guess.variances, {}, {}
        for name, row, least in self._shown:
            values[name] = numbers[row]
            sd[name] = math.sqrt(abs(variances[row])) + least
        return values, evidence.widened(sd) if self.reports_sd else {}

    def _widen(self, guess: Guess, P: Array, jumps: Iterable[tuple[int, float]]) -> BeliefT:
        """Begin again at the forecast, with enough doubt in the states to explain the jump of each row."""
        z, n = self.flow.clip(np.array(guess.values[: len(P)])), self.flow.state_count
        doubt = np.zeros(len(z))
        sizes = np.abs(z[:n]) + 1e-3 * self.flow.sizes[:n]
        for row, jump in jumps:
            share = abs(jump) / (max(abs(guess.values[row]), abs(guess.values[row] + jump)) or 1.0)
            doubt[:n] += (share * sizes * (0.2 if row < n else 1.0)) ** 2
            if row < n:
                doubt[row] += 4 * jump**2
        for row, *_ in self._learnt:  # it may be the culture that has changed
            doubt[row] = min(
                _REOPENED * self.initial_variances[row], max(self.initial_variances[row] - P[row, row], 0)
            )
        return self.begin(z, P + np.diag(1e-6 * self.initial_variances + self.movable * doubt))


def _status(seen: Screened, unconfirmed: int, evidence: Evidence, misfit: bool) -> tuple[Status, str]:
    # A wrong model steps again and again. Its alarm must not come and go with each of those.
    if evidence.causes and (message := evidence.message) and (misfit or not unconfirmed):
        return Status.MISFIT, message
    if seen.jumps:
        return Status.UNCONVERGED, f"{', '.join(seen.jumps)} left the forecast; following it"
    if unconfirmed:
        return Status.UNCONVERGED, "it began again, and the readings have yet to bear it out"
    if seen.aside:
        return Status.OUTLIER, f"set aside {', '.join(seen.aside)}, far from the forecast"
    return _ALL_WELL


def _correlations(model: Model, flow: Flow) -> Array:
    """Those of the unknowns, weakened just as far as it takes for them to be possible together."""
    matrix = np.eye(len(flow.unknowns))
    for (one, other), value in model.correlations.items():
        if one != other and one in flow.unknowns and other in flow.unknowns:
            i, j = flow.unknowns.index(one), flow.unknowns.index(other)
            matrix[i, j] = matrix[j, i] = value
    ridge = max(1e-4 - float(np.linalg.eigvalsh(matrix)[0]), 0.0)
    return (matrix + ridge * np.eye(len(matrix))) / (1 + ridge)
