"""The specific growth rate: the slope of the logarithm of the biomass, once dilution is undone."""

import math
from dataclasses import dataclass

import numpy as np

from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.steadiness import BURST
from hil.analysis.summary.uncertainty import Value, mean_of, slope_of
from hil.tables.numbers import Floats

_BLOCKS = 60
_MIXING = 0.1  # the share of the time between two dilutions that is left out after the first
_ROUGHNESS = 0.02  # by which no real culture follows an exponential, however many readings there are


@dataclass(frozen=True)
class Growth:
    rate: Value
    start: float
    end: float

    @property
    def doubling_time(self) -> tuple[float, float, float] | None:
        """With its 95 % interval, for a culture that surely grows."""
        lower, upper = self.rate.interval
        return (math.log(2) / self.rate.mean, math.log(2) / upper, math.log(2) / lower) if lower > 0 else None


def under_dilution(biomass: Signal, flows: Flows) -> Growth | None:
    """Between large dilutions the slope is taken as it is, so their size need not be known."""
    inside = biomass.between(flows.start, flows.end)
    if flows.pulse_size >= BURST and (growth := _between_dilutions(inside, flows)):
        return growth
    times, logs, weights = _logarithms(inside)
    if len(np.unique(times)) < 3:
        return None
    return Growth(slope_of(times, logs + flows.log_dilution(times), weights), flows.start, flows.end)


def _between_dilutions(biomass: Signal, flows: Flows) -> Growth | None:
    """One slope for all the stretches, each with its own intercept."""
    starts, ends = flows.pulses()
    sums, slopes = [], []
    for start, end in zip(ends, [*starts[1:], flows.end], strict=True):
        part = biomass.between(start + _MIXING * (end - start), end)
        times, values = part.times[part.values > 0], part.values[part.values > 0]
        if len(times) >= 4 and np.ptp(times):
            slopes.append(slope_of(times, np.log(values)))
            sums.append(np.var(times) * len(times))
    if len(slopes) < len(starts) / 2:
        return None
    shares, each = np.array(sums) / sum(sums), np.array([slope.mean for slope in slopes])
    rate = float(shares @ each)
    within = Value(rate, math.hypot(*shares * [slope.se for slope in slopes]), sum(s.dof for s in slopes))
    among = mean_of(len(each) * shares * (each - rate) + rate) if len(each) > 2 else within
    return Growth(max(within, among, key=Value.margin), flows.start, flows.end)


def exponential_phase(biomass: Signal, flows: Flows) -> Growth | None:
    """Of a batch: the straight part of the three that fit best, a lag, growth, and whatever follows."""
    inside = biomass.between(np.nextafter(flows.start, -np.inf), flows.end)
    undone = inside.values * np.exp(flows.log_dilution(inside.times))
    times, logs, weights = _logarithms(_without_long_plateau(Signal(inside.times, undone)))
    if len(np.unique(times)) < 3:
        return None
    rows = _straight_part(times, logs, weights)
    return Growth(slope_of(times[rows], logs[rows], weights[rows]), times[rows][0], times[rows][-1])


def _without_long_plateau(signal: Signal) -> Signal:
    """Left in, a stationary phase of days would leave the hours of growth too few blocks to be seen in."""
    width = len(signal.times) // (10 * _BLOCKS) + 3
    if len(signal.times) < _BLOCKS:
        return signal
    level = np.median(signal.values[: len(signal.times) // width * width].reshape(-1, width), axis=1)
    top = np.quantile(level, 0.9)
    reached = int(np.argmax(level >= 0.8 * top))
    rows = max(2 * (reached + 1) * width, _BLOCKS // 2) if top > 1.5 * level[0] else None
    return Signal(signal.times[:rows], signal.values[:rows])


def _in_blocks(values: Floats) -> Floats:
    return np.array([block.mean() for block in np.array_split(values, _BLOCKS)])


def _logarithms(signal: Signal) -> tuple[Floats, Floats, Floats]:
    """Times, logarithms and weights. Many readings are averaged first, as noise may take one below zero."""
    if len(signal.times) <= 2 * _BLOCKS:
        known = signal.values > 0
        return signal.times[known], np.log(signal.values[known]), np.ones(known.sum())
    times, means = _in_blocks(signal.times), _in_blocks(signal.values)
    per_block = len(signal.times) / _BLOCKS
    variances = np.convolve(np.pad(_in_blocks(np.diff(signal.values) ** 2), 1, "edge"), [1 / 6] * 3, "valid")
    doubts = np.sqrt(variances / per_block) / np.maximum(means, 1e-300)
    clear = (means > 0) & (doubts < 0.15)
    # What stands out of the noise only now and then does so by luck.
    clear &= np.convolve(np.pad(clear, 2, "edge"), np.ones(5), "valid") >= 4
    return times[clear], np.log(means[clear]), 1 / (doubts[clear] ** 2 + _ROUGHNESS**2)


def _straight_part(times: Floats, logs: Floats, weights: Floats) -> slice:
    """By least squares over each choice of the two corners. A corner must pay its way, by Schwarz's rule."""
    count = len(times)
    knots = np.unique([*times, *(times[1:] + times[:-1]) / 2])
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, _BLOCKS).round().astype(int))]
    begin, end = (knots[index] for index in np.triu_indices(len(knots), 1))
    first, last = np.searchsorted(times, begin), np.searchsorted(times, end, "right")
    rising = np.clip(times, begin[:, None], end[:, None]) - begin[:, None]
    design = np.stack([np.ones_like(rising), rising, np.maximum(times - end[:, None], 0)], axis=2)
    design, target = design * np.sqrt(weights)[:, None], logs * np.sqrt(weights)
    fits = np.linalg.pinv(design.mT @ design) @ (target @ design)[:, :, None]
    misfit = (((design @ fits)[:, :, 0] - target) ** 2).sum(axis=1) + 1e-6 * weights.sum()
    rate, afterwards = fits[:, 1, 0], fits[:, 2, 0]
    freedoms = 2 + (begin > times[0]) + 2 * (end < times[-1])
    costs = count * np.log(misfit) + freedoms * np.log(count)
    grows = (last - first >= 3) & (rate * (end - begin) > math.log(1.5)) & (afterwards < 0.7 * rate)
    if not grows.any():
        return slice(None)
    best = np.flatnonzero(grows)[costs[grows].argmin()]
    # A block at a corner has some of either phase.
    trim = int(weights[0] != 1 and last[best] - first[best] > 6)
    return slice(first[best] + trim * (first[best] > 0), last[best] - trim * (last[best] < count))
