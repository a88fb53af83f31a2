"""Whether a continuous culture has settled, and since when.

It is steady if three vessel volumes have passed at its rate, and nothing that is watched has drifted or swung
over the last quarter of the step. The window then begins one volume after the point from which the rest has
the least standard error (White's marginal standard error rule), and not before four volumes; but it always
has the last quarter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.uncertainty import mean_of, slope_of
from hil.tables.numbers import Floats

Steady = Literal["yes", "assumed", "no", "washed out"]
DRIFT, SWING = 0.02, 0.03  # as shares of the level
LEAST_VOLUMES, ASSUMED_VOLUMES = 3.0, 5.0
BURST = 0.03  # vessel volumes; a larger pulse leaves a sawtooth in the readings
_GLARING = 0.2  # a drift that needs less proof
_PUMP_ROUNDING = 0.97
_ENOUGH = 4  # values in the last quarter, to judge by


@dataclass(frozen=True)
class Window:
    """The stretch that means are taken over. `why` says what keeps it from being steady."""

    start: float
    end: float
    steady: Steady
    why: str = ""

    @property
    def settled(self) -> bool:
        return self.steady in ("yes", "assumed")


def judge(
    flows: Flows, watched: Mapping[str, Signal], biomass: str | None, *, feedback: bool, earlier: float = 0.0
) -> Window:
    """Of one stretch at one rate. `earlier` is how many volumes had passed at that rate before it."""
    volumes, bursts = float(flows.fed[-1]), flows.pulse_size >= BURST
    signals = {name: signal.between(flows.start, flows.end) for name, signal in watched.items()}
    latest = flows.time_of(volumes - min(max(volumes / 4, 1), 5, volumes / 2))
    if bursts:
        starts = flows.pulses()[0]
        signals = {name: _block_means(signal, starts) for name, signal in signals.items()}
        if len(starts) <= _ENOUGH + 1:
            return Window(flows.start, flows.end, "no", "there are too few dilutions to tell")
        latest = min(latest, starts[-_ENOUGH - 1])
    late = {name: signal.between(latest, flows.end) for name, signal in signals.items()}
    dense = [name for name, signal in late.items() if len(np.unique(signal.times)) >= _ENOUGH]
    if biomass in dense and _has_vanished(signals[biomass], late[biomass]):
        return Window(latest, flows.end, "washed out", f"{biomass} has fallen to nothing")
    rate = flows.rates(flows.fed)
    tests = {name: late[name] if name in dense else _last_few(s, flows) for name, s in signals.items()}
    for name, signal in (tests | {"the feed": rate.between(latest, flows.end)}).items():
        may_swing = bursts or (feedback and name not in signals)
        if why := _movement(signal, may_swing=may_swing, is_biomass=name == biomass):
            return Window(latest, flows.end, "no", f"{name} {why}")
    for name in dense if not bursts else ():
        if why := _relaxation(signals[name], late[name], flows):
            return Window(latest, flows.end, "no", f"{name} {why}")
    needed = LEAST_VOLUMES if dense else ASSUMED_VOLUMES
    if volumes + earlier < needed * _PUMP_ROUNDING or volumes < _PUMP_ROUNDING:
        return Window(latest, flows.end, "no", f"only {volumes:.2g} volumes have passed at this rate")
    calm = max(_calm_from(signal, flows, latest) for signal in (rate, *(signals[name] for name in dense)))
    start = flows.time_of(max(np.interp(calm, flows.times, flows.fed) + 1, max(needed, 4) - earlier))
    return Window(min(start, latest), flows.end, "yes" if dense else "assumed")


def _block_means(signal: Signal, edges: Floats) -> Signal:
    """At the end of each block that has values."""
    bounds = np.searchsorted(signal.times, edges, "right")
    counts, sums = np.diff(bounds), np.diff(np.concatenate([[0.0], np.cumsum(signal.values)])[bounds])
    return Signal(edges[1:][counts > 0], sums[counts > 0] / counts[counts > 0])


def _last_few(signal: Signal, flows: Flows) -> Signal:
    """Lab results are too few for the last quarter alone."""
    late = signal.since(flows.time_of(min(LEAST_VOLUMES, flows.fed[-1] / 3)))
    return Signal(late.times[-_ENOUGH - 1 :], late.values[-_ENOUGH - 1 :])


def _has_vanished(whole: Signal, late: Signal) -> bool:
    level, at_first = mean_of(late.values), whole.values[: len(whole.values) // 20 + 1].mean()
    scatter = np.std(np.diff(late.values)) / np.sqrt(2 * len(late.values))
    return bool(level.mean < max(0.01 * at_first, 3 * scatter))


def _movement(signal: Signal, *, may_swing: bool, is_biomass: bool) -> str:
    """In words, if it is both large enough to matter and more than the noise."""
    if len(np.unique(signal.times)) < 3 or not (level := abs(signal.values.mean())):
        return ""
    slope, length = slope_of(signal.times, signal.values), np.ptp(signal.times)
    # A transient's own curve counts as noise and leaves few degrees of freedom, hence the cap.
    doubt = slope.margin(0.99) if len(signal.times) < 12 else min(slope.margin(0.999), 3.5 * slope.se)
    # What is all but used up, as a substrate often is, may halve by its noise alone.
    telling = is_biomass or (len(signal.times) >= 2 * _ENOUGH and signal.values.min() > level / 2)
    glaring = telling and abs(slope.mean) > max(_GLARING * level / length, slope.margin(0.9))
    if glaring or abs(slope.mean) > max(DRIFT * level / length, doubt):
        return _still(slope.mean * length / level)
    if len(signal.times) >= 24 and not may_swing:
        blocks = [block.mean() for block in np.array_split(signal.values, 12)]
        by_chance = np.var(np.diff(signal.values)) / 2 * 12 / len(signal.values)
        if np.var(blocks) > max((SWING * level) ** 2 + by_chance, 4 * by_chance):
            return f"swings by {100 * np.std(blocks) / level:.0f} %"
    return ""


def _relaxation(signal: Signal, late: Signal, flows: Flows) -> str:
    """Where noise would hide a drift, more of the step may show one that fades as the old medium does."""
    level, slope = abs(late.values.mean()), slope_of(late.times, late.values)
    if not level or (abs(slope.mean) + slope.margin()) * np.ptp(late.times) < DRIFT * level:
        return ""
    longer = signal.since(flows.time_of(0.4 * flows.fed[-1]))
    fading, (before, after) = (
        np.exp(0.4 * flows.fed[-1] - np.interp(times, flows.times, flows.fed))
        for times in (longer.times, late.times[[0, -1]])
    )
    size = slope_of(fading, longer.values)
    change = size.mean * (after - before) / level
    return _still(change) if abs(change) > DRIFT and abs(size.mean) > size.margin(0.99) else ""


def _still(change: float) -> str:
    return f"still {'rises' if change > 0 else 'falls'}, by {100 * abs(change):.0f} %"


def _calm_from(signal: Signal, flows: Flows, latest: float) -> float:
    edges = np.linspace(flows.start, flows.end, 61)
    blocks = _block_means(signal, edges)
    starts = np.concatenate([[flows.start], blocks.times[:-1]])[: len(blocks.times)]
    floor = (0.001 * blocks.values[-1]) ** 2 if len(starts) else 0.0  # or a noiseless signal never settles
    costs = [(blocks.values[k:].var() + floor) / (len(starts) - k) for k in np.flatnonzero(starts <= latest)]
    return float(starts[np.argmin(costs)]) if costs else flows.start
