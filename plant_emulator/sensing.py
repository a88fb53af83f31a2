"""What a probe makes of the truth: noise, and the ways in which probes go wrong."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from plant_emulator.world import World


@dataclass(frozen=True)
class Probe:
    """Call it for a raw reading, which is NaN when it cannot measure.

    The error is normal with a standard deviation of max(relative |truth|, floor), cut off at the
    larger of `bound` and `relative_bound` |truth|. With only a bound, it is uniform.
    All readings within one `grain_s` have the same luck.
    """

    world: World
    name: str
    truth: Callable[[], float]
    relative: float = 0.0
    floor: float = 0.0
    bound: float | None = None
    relative_bound: float | None = None
    to_raw: Callable[[float], float] = float
    grain_s: float = 1.0

    def __call__(self) -> float:
        world, name = self.world, self.name
        time_s = world.rounded_s(self.grain_s)
        if world.strikes("dropout", (name,), time_s=time_s):
            return math.nan
        if world.strikes("zero", (name,), time_s=time_s):
            return 0.0
        value = self.truth()
        value += self._error(value, time_s)
        if drift := world.fault("drift", name):
            hours, factor = (time_s - drift.start_s) / 3600, drift.details.get("factor_per_h")
            if factor is None:
                value += drift.details["per_h"] * hours
            else:
                value *= math.exp(min(math.log(factor) * hours, 50.0))
        if offset := world.fault("offset", name):
            value += offset.details["by"]
        if spikes := world.strikes("spikes", (name,), time_s=time_s):
            value *= spikes.details["factor"]
        if math.isfinite(value) and (frozen := world.fault("frozen", name)):
            value = frozen.details.setdefault("held", value)
        return self.to_raw(value) if math.isfinite(value) else math.nan

    def _error(self, value: float, time_s: float) -> float:
        deviation = max(self.relative * abs(value), self.floor)
        bound = 0.999 * max(self.bound or 0.0, (self.relative_bound or 0.0) * abs(value))  # room for rounding
        if not (deviation or bound):
            return 0.0
        dice = self.world.dice("noise", self.name, time_s=time_s)
        if self.bound is None and self.relative_bound is None:
            return dice.gauss(0, deviation)
        return min(max(dice.gauss(0, deviation), -bound), bound) if deviation else dice.uniform(-bound, bound)
