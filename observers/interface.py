"""What every observer takes and gives.

Times and values are plain floats in the units that the model file declares. A Sample and an Estimate are
never changed once made. They are not frozen, as that would treble the cost of making them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol


@dataclass(frozen=True)
class Noise:
    """The error of a measurement: its standard deviation is max(relative |y|, floor).

    `bound` and `relative_bound` promise that the error never exceeds max(relative_bound |y|, bound), with y
    the true value. Only with one of them can an enclosure be guaranteed.
    """

    relative: float = 0.0
    floor: float = 0.0
    bound: float | None = None
    relative_bound: float | None = None

    @property
    def bounded(self) -> bool:
        """Whether it promises a largest error."""
        return self.bound is not None or self.relative_bound is not None


@dataclass
class Sample:
    """What is known at one time. Anything may be left out, and NaN counts as left out.

    An input holds from this time until it is next given. `noise` replaces a sensor's usual noise
    for this sample, and lets it carry a state or output that no sensor measures: a lab result.
    """

    time: float
    measurements: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, Noise] = field(default_factory=dict)


class Status(StrEnum):
    """How far an estimate can be trusted. Its `message` gives the particulars."""

    OK = "ok"
    STARTING = "starting"  # too few samples so far; there may be no values
    UNCONVERGED = "unconverged"
    PREDICTED = "predicted"  # no usable measurement, so the model alone speaks
    OUTLIER = "outlier"  # the measurement was set aside
    GAP = "gap"
    CLIPPED = "clipped"
    CONTRADICTED = "contradicted"  # the data contradict the declared bounds
    MISFIT = "misfit"  # the data and the model disagree, lastingly
    FAILED = "failed"  # a solver failed or the method diverged


@dataclass
class Estimate:
    """An observer's answer, by symbol. Every number in it is finite.

    `values` holds the estimated states, and any outputs and parameters that the method estimates.
    `lower` and `upper` are guaranteed bounds. `residuals` are measured minus predicted, and
    `residual_sd` is how large the method expected them to be.
    """

    time: float
    values: Mapping[str, float]
    status: Status = Status.OK
    message: str = ""
    sd: Mapping[str, float] = field(default_factory=dict)
    lower: Mapping[str, float] = field(default_factory=dict)
    upper: Mapping[str, float] = field(default_factory=dict)
    residuals: Mapping[str, float] = field(default_factory=dict)
    residual_sd: Mapping[str, float] = field(default_factory=dict)


class Observer(Protocol):
    """Turns samples into estimates. Times may repeat but never go back."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The symbols that its estimates can hold, in the order to show them."""

    def update(self, sample: Sample) -> Estimate:
        """Take one sample. Bad data and failed solvers show in the status and never raise."""

    def hold(self, time: float, inputs: Mapping[str, float]) -> None:
        """Note that inputs change between samples, without the cost of an estimate."""

    def snapshot(self) -> dict[str, Any]:
        """Everything learnt so far, as data that JSON can hold."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go back to a snapshot. The same samples then give exactly the same estimates."""
