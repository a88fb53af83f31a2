"""A stirred vessel with its tubes and bottles, and the culture in it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.integrate import odeint

from plant_emulator.motor import Motor
from plant_emulator.world import World

Derivatives = Callable[[Sequence[float], float], Sequence[float]]
"""From the state and the volume in mL to the state's change per second."""
Culture = Callable[[Mapping[str, float]], Derivatives]
"""From each feed's flow in mL/s to the equations that hold while those flows last."""

_DROP_ML = 1e-9


class CultureError(Exception):
    """The culture's equations cannot be integrated."""


@dataclass
class Tube:
    """The line through one pump: from a bottle into the vessel, or from the vessel to waste.

    `gain` is what flows for each mL that the pump turns. `bottle_ml` is what its bottle holds, if that
    is counted. A harvest tube draws air once the volume is down to `reach_ml`.
    """

    motor: Motor
    feeds: bool
    gain: float = 1.0
    bottle_ml: float | None = None
    reach_ml: float = 1.0
    total_ml: float = 0.0
    fresh_ml: float | None = field(init=False)

    def __post_init__(self) -> None:
        self.fresh_ml = self.bottle_ml


class Vessel:
    def __init__(
        self,
        world: World,
        volume_ml: float,
        brim_ml: float,
        tubes: Mapping[str, Tube],
        culture: Culture | None = None,
        state: Sequence[float] = (),
    ) -> None:
        self.volume_ml, self.brim_ml = volume_ml, brim_ml
        self.tubes = tubes
        self.state = list(state)
        self.spilt_ml = 0.0
        self.greatest_ml = volume_ml
        self._world, self._culture = world, culture
        self._tolerances = [1e-9 * (abs(value) or 1e-2) for value in state]

    def flows(self) -> dict[str, float]:
        """What really flows through each tube now, in mL/s."""
        flows = {name: self._pumped(name, tube) for name, tube in self.tubes.items()}
        spare = sum(flows[name] for name, tube in self.tubes.items() if tube.feeds)
        for name, tube in self.tubes.items():
            if not tube.feeds:
                if self.volume_ml < tube.reach_ml - _DROP_ML:
                    flows[name] = 0.0
                elif self.volume_ml <= tube.reach_ml + _DROP_ML:
                    flows[name] = min(flows[name], max(spare, 0.0))
                spare -= flows[name]
        return flows

    def steady_for_s(self, flows: Mapping[str, float]) -> float:
        """How long until a bottle runs dry, or the surface meets a tube's end or the brim."""
        net = self._net(flows)
        levels = [self.brim_ml, *(tube.reach_ml for tube in self.tubes.values() if not tube.feeds)]
        gaps = [level - self.volume_ml for level in levels]
        times = [gap / net for gap in gaps if abs(gap) > _DROP_ML and gap * net > 0]
        for name, tube in self.tubes.items():
            if tube.feeds and tube.bottle_ml is not None and flows[name]:
                times.append(tube.bottle_ml / flows[name])
        return min(times, default=math.inf)

    def advance(self, flows: Mapping[str, float], duration_s: float) -> None:
        """Let constant flows run."""
        net = self._net(flows)
        if self._culture and self.state:
            feeds = {name: flows[name] for name, tube in self.tubes.items() if tube.feeds}
            self._grow(self._culture(feeds), net, duration_s)
        for name, tube in self.tubes.items():
            moved_ml = flows[name] * duration_s
            tube.total_ml += moved_ml
            if tube.bottle_ml is not None:
                tube.bottle_ml = max(tube.bottle_ml + (-moved_ml if tube.feeds else moved_ml), 0.0)
        volume_ml = self.volume_ml + net * duration_s
        self.spilt_ml += max(volume_ml - self.brim_ml, 0.0)
        self.volume_ml = min(volume_ml, self.brim_ml)
        self.greatest_ml = max(self.greatest_ml, self.volume_ml)

    def _grow(self, derivatives: Derivatives, net: float, duration_s: float) -> None:
        def slope(time_s: float, state: Any) -> Sequence[float]:
            return derivatives(state.tolist(), min(self.volume_ml + net * time_s, self.brim_ml))

        if duration_s < 1e-6:
            return  # too short for the integrator to take a step, and for any culture to notice
        options = {"rtol": 1e-6, "atol": self._tolerances, "mxstep": 100_000, "tfirst": True}
        path, report = odeint(slope, self.state, (0.0, duration_s), full_output=True, **options)
        state = path[-1].tolist()
        if report["message"] != "Integration successful." or not all(map(math.isfinite, state)):
            raise CultureError(f"its equations have no solution past {self._world.now_s:g} s")
        self.state = state

    def _pumped(self, name: str, tube: Tube) -> float:
        dry = tube.feeds and tube.bottle_ml is not None and tube.bottle_ml <= _DROP_ML
        if dry or not tube.motor.running or self._world.fault("blocked", name):
            return 0.0
        wear = self._world.fault("wear", name)
        return tube.motor.rate_ml_min / 60 * tube.gain * (1 - float(wear.details["loss"]) if wear else 1)

    def _net(self, flows: Mapping[str, float]) -> float:
        return sum(flows[name] if tube.feeds else -flows[name] for name, tube in self.tubes.items())

    def snapshot(self) -> dict[str, Any]:
        return {
            "volumes_ml": [self.volume_ml, self.spilt_ml, self.greatest_ml],
            "state": list(self.state),
            "tubes": {name: [tube.total_ml, tube.bottle_ml] for name, tube in self.tubes.items()},
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        self.volume_ml, self.spilt_ml, self.greatest_ml = data["volumes_ml"]
        if len(data["state"]) == len(self.state):
            self.state = list(data["state"])
        for name in self.tubes.keys() & data["tubes"].keys():
            self.tubes[name].total_ml, self.tubes[name].bottle_ml = data["tubes"][name]
