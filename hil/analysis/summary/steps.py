"""A run's steps: as it logged them or, for a table, as its dilution rate shows them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.analysis.summary.flows import Flows
from hil.tables.numbers import Floats

_SLACK = 0.02  # the vessel volumes by which a constant feed may run ahead or behind
_ALIKE = 0.03  # the share within which two rates are the same
_SHORT = 0.5  # vessel volumes


@dataclass(frozen=True)
class Span:
    """A step has the readings after its start, up to and with its end."""

    number: int
    start: float
    end: float
    label: str = ""
    feedback: bool = False  # whether the culture decides its own feed


def numbered_spans(
    times: Floats, numbers: Floats, labels: Mapping[int, str], feedback: set[int]
) -> list[Span]:
    """`numbers` has the step of the stretch that ends at each time."""
    bounds = [0, *(np.flatnonzero(np.diff(numbers[1:])) + 1), len(times) - 1]
    return [
        Span(number, float(times[first]), float(times[last]), labels.get(number, ""), number in feedback)
        for first, last in pairwise(bounds)
        for number in [int(numbers[last])]
    ]


def spans_by_feed(flows: Flows) -> list[Span]:
    """A step for each rate that lasts, and one for whatever lies between two such. A short stop is none."""
    edges, total = plateaus(flows), flows.fed[-1] / ((flows.end - flows.start) or 1)
    slack = max(_SLACK, flows.pulse_size)

    def lasts(start: float, end: float) -> bool:
        return start == flows.start or max(_rate(flows, start, end), total) * (end - start) >= _SHORT

    inner = zip(edges, edges[1:], edges[2:], strict=False)
    kept = [
        edges[0],
        *(at for before, at, after in inner if lasts(before, at) or lasts(at, after)),
        edges[-1],
    ]
    bounds = kept[:2]
    for end in kept[2:]:
        resumed = len(bounds) > 2 and not lasts(*bounds[-2:])
        if resumed and _alike(flows, (bounds[-3], bounds[-2]), (bounds[-1], end), slack):
            del bounds[-2:]
        bounds.append(end)
    return [Span(number, *ends) for number, ends in enumerate(pairwise(bounds), start=1)]


def plateaus(flows: Flows) -> list[float]:
    """The times at which the feed changes, with the first and the last.

    They are the corners of the fewest straight lines that stay close to the total fed (Douglas and Peucker).
    """
    starts, _ = flows.pulses()
    if not len(starts):
        return [flows.start, flows.end]
    times, fed, slack = flows.times, flows.fed, max(_SLACK, flows.pulse_size)
    first = int(np.searchsorted(times, starts[0]))
    if len(starts) > 1 and flows.pulse_size and starts[0] - flows.start < 2 * np.median(np.diff(starts)):
        first = 0  # that is just the wait for the first pulse
    corners, waiting = {first, len(times) - 1}, [(first, len(times) - 1)]
    while waiting:
        low, high = waiting.pop()
        rows = slice(low, high + 1)
        off = np.abs(fed[rows] - np.interp(times[rows], times[[low, high]], fed[[low, high]]))
        if off.max() > 1.5 * slack:
            corners.add(corner := low + int(off.argmax()))
            waiting += [(low, corner), (corner, high)]
    found = np.unique(times[sorted(corners)]).tolist()
    edges: list[float] = found[:2]
    for end in found[2:]:
        if _alike(flows, (edges[-2], edges[-1]), (edges[-1], end), slack):
            edges.pop()
        edges.append(end)
    return [flows.start] * (edges[0] > flows.start) + edges


def _rate(flows: Flows, start: float, end: float) -> float:
    before, after = np.interp([start, end], flows.times, flows.fed)
    return float(after - before) / ((end - start) or 1)


def _alike(flows: Flows, one: tuple[float, float], other: tuple[float, float], slack: float) -> bool:
    rates, shortest = (_rate(flows, *one), _rate(flows, *other)), min(np.ptp(one), np.ptp(other))
    return bool(np.ptp(rates) <= _ALIKE * max(rates) + slack / shortest)
