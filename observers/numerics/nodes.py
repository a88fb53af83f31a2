"""The points in time at which a flow is read out."""

from dataclasses import dataclass
from typing import NamedTuple

from observers.numerics.held_inputs import Segment


class Measurement(NamedTuple):
    """A reading to use, with its row in the flow's results."""

    row: int
    value: float
    sd: float


@dataclass(frozen=True, slots=True)
class Node:
    """A sample, with the inputs that led to it from the one before."""

    duration: float
    segments: tuple[Segment, ...]
    inputs: tuple[float, ...]
    measurements: tuple[Measurement, ...] = ()
