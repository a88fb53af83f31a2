"""Sorting a sample's readings against the forecast: to be used, set aside, or followed as a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import Field

from observers.arrays import Array
from observers.model.definition import Model
from observers.numerics.flow import Flow
from observers.numerics.nodes import Measurement
from observers.settings import Settings
from observers.shell import Reading
from observers.tracking.evidence import Evidence
from observers.tracking.misfit import Inquiry, Residual
from observers.tracking.spikes import Verdict, Watch

_AGREEING = 3.0  # standard deviations of the forecast


class TrackerSettings(Settings):
    """How spikes are told from steps."""

    outlier_threshold: float = Field(5.0, ge=2, allow_inf_nan=True)
    """A reading this many standard deviations from the forecast is set aside. inf turns that off."""
    outlier_patience: int = Field(3, ge=0, le=1000)
    """After this many readings in a row were set aside and agree, the next is taken as a true step."""


@dataclass(slots=True)
class Guess:
    """Every row of the flow at one time. `unbounded` is the z that the data would give without limits."""

    values: list[float]
    variances: list[float]
    unbounded: list[float] | None = None

    @classmethod
    def from_root(cls, values: Array, root: Array, unbounded: list[float] | None = None) -> "Guess":
        """Given a root of their covariance."""
        return cls(values.tolist(), (root * root).sum(axis=1).tolist(), unbounded)


@dataclass(slots=True)
class Screened:
    """One sample's readings, sorted. Those `used` have their row and the inflation of their noise."""

    watches: dict[str, Watch]
    residuals: dict[str, float]
    residual_sd: dict[str, float]
    used: list[tuple[int, Reading, float]]
    jumps: dict[str, tuple[int, float]]
    aside: list[str]
    agrees: bool = True


class Screen:
    """It reports each reading to the `inquiry` too. A method that keeps no covariance is not `calibrated`."""

    def __init__(
        self, model: Model, flow: Flow, settings: TrackerSettings, inquiry: Inquiry, *, calibrated: bool
    ) -> None:
        self._rows, self._inquiry, self._calibrated = flow.rows, inquiry, calibrated
        self._threshold, self._patience = settings.outlier_threshold, settings.outlier_patience
        self.sensor_rows = {name: flow.rows[model.read_as(name)] for name in (*model.states, *model.outputs)}
        self._bounds = [(state.bounds.lower, state.bounds.upper) for state in model.states.values()]
        self._bounds += [(-math.inf, math.inf)] * (flow.row_count - flow.state_count)

    def sort(
        self, readings: Mapping[str, Reading], guess: Guess, watches: dict[str, Watch], evidence: Evidence
    ) -> Screened:
        """It adds to `evidence`, and leaves `watches` as they are."""
        seen = Screened(watches.copy(), {}, {}, [], {}, [])
        for name, reading in readings.items():
            row = self._rows[name] if reading.lab else self.sensor_rows[name]
            predicted = guess.values[row]
            residual = Residual(reading, predicted, abs(guess.variances[row]), reading.sd(predicted))
            seen.residuals[name] = error = reading.value - predicted
            inflation = evidence.inflation(name, reading)
            seen.residual_sd[name] = sd = math.sqrt((inflation * residual.sd) ** 2 + residual.doubt)
            seen.agrees &= abs(error) <= _AGREEING * sd
            verdict = self._judge(name, row, residual, sd, seen.watches)
            if verdict is Verdict.SET_ASIDE:
                self._inquiry.set_aside(evidence, name, residual)
                seen.aside.append(f"{name} = {reading.value:.4g}")
                continue
            self._inquiry.used(evidence, name, residual)
            seen.used.append((row, reading, inflation))
            if verdict is Verdict.STEP:
                seen.jumps[name] = row, error
        return seen

    def _judge(
        self, name: str, row: int, residual: Residual, sd: float, watches: dict[str, Watch]
    ) -> Verdict:
        reading, predicted, threshold = residual.reading, residual.predicted, self._threshold
        value, (lower, upper) = reading.value, self._bounds[row]
        if not lower <= value <= upper:
            nearest = min(max(value, lower), upper)
            if abs(value - nearest) > 4 * threshold * reading.sd(max(abs(nearest), abs(predicted))):
                return Verdict.SET_ASIDE  # however long it lasts
        if reading.lab:  # nothing will follow to confirm it, and it is likelier right than the forecast
            sd = sd if self._calibrated else reading.sd(value)  # or else only a restart can follow it
            return Watch().judge(value, predicted, sd, threshold, 0)[1]
        watch = watches.get(name) or Watch()
        watches[name], verdict = watch.judge(value, predicted, sd, threshold, self._patience)
        return verdict


def weigh(guess: Guess, row: int, reading: Reading, inflation: float) -> Measurement:
    """Take relative noise at the likely true level. Taken at the reading, it would favour low readings."""
    value, predicted, variance = reading.value, guess.values[row], abs(guess.variances[row])
    if reading.noise.relative:
        gain = variance / (variance + (inflation * reading.sd(max(abs(predicted), abs(value)))) ** 2)
        predicted += gain * (value - predicted)
    return Measurement(row, value, inflation * reading.sd(predicted))
