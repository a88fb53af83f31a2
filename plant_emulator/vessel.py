"""A stirred vessel with its tubes and bottles, and the culture in it."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from plant_emulator.growth import Growth
from plant_emulator.motor import Motor
from plant_emulator.reactor import Broth
from plant_emulator.surroundings import Surroundings
from plant_emulator.world import World

Derivatives = Callable[[Sequence[float], float], Sequence[float]]
"""From the state and the volume in mL to the state's change per second."""

_DROP_ML = 1e-9
_DREGS_ML = 1.0


class Culture(Protocol):
    initial: Sequence[float]
    changes_s: Sequence[float]
    """When its equations change of their own accord."""

    def equations(self, inflows: Mapping[str, float], evaporation: float) -> Derivatives:
        """Those that hold while these flows last, in mL/s."""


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
    reach_ml: float = _DREGS_ML
    total_ml: float = 0.0
    fresh_ml: float | None = field(init=False)

    def __post_init__(self) -> None:
        self.fresh_ml = self.bottle_ml


class Vessel:
    """Faults know its tubes by their names after `prefix`. `mean_inflows` looks back for `window_s`."""

    def __init__(
        self,
        world: World,
        volume_ml: float,
        brim_ml: float,
        tubes: Mapping[str, Tube],
        culture: Culture | None = None,
        *,
        prefix: str = "",
        window_s: float = 60.0,
        evaporation_ml_s: float = 0.0,
        surroundings: Surroundings | None = None,
    ) -> None:
        self.volume_ml, self.brim_ml = volume_ml, brim_ml
        self.tubes, self.culture, self.prefix = tubes, culture, prefix
        self.growth = Growth(world, culture.initial if culture else ())
        self.evaporation_ml_s, self.surroundings = evaporation_ml_s, surroundings
        self.reactor = surroundings.reactor if surroundings else None
        self.spilt_ml = self.evaporated_ml = 0.0
        self.greatest_ml = self.least_ml = volume_ml
        self.is_still = True
        self._world, self._window_s = world, window_s
        self._draws = sorted((n for n in tubes if not tubes[n].feeds), key=lambda n: tubes[n].reach_ml)
        self._marks_ml = {brim_ml, _DREGS_ML, *(tubes[name].reach_ml for name in self._draws)}
        self._flows: dict[str, float] = {}
        self._flowing: list[tuple[Tube, float]] = []
        self._net = self._vapour = 0.0
        self._recent: deque[tuple[float, dict[str, float]]] = deque()  # each change of the inflows

    @property
    def state(self) -> list[float]:
        return self.growth.state

    def plan(self, *, anew: bool) -> float:
        """Take the flows as they are now, and return until when they can last.

        With `anew`, the culture's equations may have changed though the flows have not.
        """
        if self.surroundings:
            anew |= self._surround(self.surroundings, anew=anew)
        flows, vapour = self._find_flows()
        if anew or flows != self._flows or vapour != self._vapour:
            self._flows, self._vapour = flows, vapour
            self._flowing = [(self.tubes[name], flow) for name, flow in flows.items() if flow]
            self._net = sum(flow if tube.feeds else -flow for tube, flow in self._flowing) - vapour
            self.is_still = not (self._flowing or vapour)
            inflows = {name: flow for name, flow in flows.items() if flow and self.tubes[name].feeds}
            self._remember(inflows)
            self._grow_with(inflows)
            if self.reactor:
                self.reactor.catch_up()
                self.reactor.pour(inflows, vapour, self.volume_ml)
        self.growth.raise_failure()
        due_s = self.surroundings.due_s if self.surroundings else math.inf
        return min(self._world.now_s + self._steady_for_s(), due_s)

    def flow(self, duration_s: float) -> None:
        """Let the planned flows run."""
        for tube, flow in self._flowing:
            moved_ml = flow * duration_s
            tube.total_ml += moved_ml
            if tube.bottle_ml is not None:
                tube.bottle_ml = max(tube.bottle_ml + (-moved_ml if tube.feeds else moved_ml), 0.0)
        self.evaporated_ml += self._vapour * duration_s
        self._fill_to(self.volume_ml + self._net * duration_s)

    def withdraw(self, volume_ml: float) -> None:
        self._fill_to(max(self.volume_ml - volume_ml, _DREGS_ML))

    def mean_inflows(self) -> dict[str, float]:
        """What an output that depends on the dilution rate sees, in place of the pause between two doses."""
        end_s = self._world.now_s
        span_s = min(self._window_s, end_s)
        means: dict[str, float] = {}
        for start_s, inflows in reversed(self._recent):
            if (lasted_s := end_s - max(start_s, self._world.now_s - span_s)) > 0:
                for name, flow in inflows.items():
                    means[name] = means.get(name, 0.0) + flow * lasted_s / span_s
            end_s = start_s
        return means

    def _surround(self, surroundings: Surroundings, *, anew: bool) -> bool:
        """Whether the culture has felt its surroundings anew."""
        is_felt = (anew or surroundings.has_changed()) and surroundings.drive()
        is_due = anew or is_felt or self._world.now_s >= surroundings.due_s
        if is_due:
            surroundings.couple(self.state, self.volume_ml)
        if self.reactor and surroundings.evaporates:
            self.evaporation_ml_s = self.reactor.evaporation_ml_s
        return is_due

    def _fill_to(self, volume_ml: float) -> None:
        if volume_ml > self.greatest_ml:
            self.greatest_ml = min(volume_ml, self.brim_ml)
        elif volume_ml < self.least_ml:
            self.least_ml = volume_ml
        if volume_ml > self.brim_ml:
            self.spilt_ml += volume_ml - self.brim_ml
            volume_ml = self.brim_ml
        self.volume_ml = volume_ml

    def _find_flows(self) -> tuple[dict[str, float], float]:
        """What really flows through each tube now, and what evaporates, in mL/s."""
        flows = {name: self._pumped(name, tube) for name, tube in self.tubes.items()}
        spare = sum(flows[name] for name, tube in self.tubes.items() if tube.feeds)
        vapour = self._reached(self.evaporation_ml_s, _DREGS_ML, spare)
        spare -= vapour
        for name in self._draws:
            flows[name] = self._reached(flows[name], self.tubes[name].reach_ml, spare)
            spare -= flows[name]
        return flows, vapour

    def _reached(self, flow: float, reach_ml: float, spare: float) -> float:
        if self.volume_ml > reach_ml + _DROP_ML:
            return flow
        return 0.0 if self.volume_ml < reach_ml - _DROP_ML else min(flow, max(spare, 0.0))

    def _pumped(self, name: str, tube: Tube) -> float:
        dry = tube.feeds and tube.bottle_ml is not None and tube.bottle_ml <= _DROP_ML
        if dry or not tube.motor.running or self._world.fault("blocked", self.prefix + name):
            return 0.0
        wear = self._world.fault("wear", self.prefix + name)
        return tube.motor.rate_ml_min / 60 * tube.gain * (1 - float(wear.details["loss"]) if wear else 1)

    def _steady_for_s(self) -> float:
        """How long until a bottle runs dry, or the surface meets a tube's end or the brim."""
        gaps = (mark_ml - self.volume_ml for mark_ml in self._marks_ml)
        times = [gap / self._net for gap in gaps if abs(gap) > _DROP_ML and gap * self._net > 0]
        times += [tube.bottle_ml / flow for tube, flow in self._flowing if tube.feeds and tube.bottle_ml]
        return min(times, default=math.inf)

    def _remember(self, inflows: dict[str, float]) -> None:
        recent, now_s = self._recent, self._world.now_s
        if inflows != (recent[-1][1] if recent else {}):
            recent.append((now_s, inflows))
        while len(recent) > 1 and recent[1][0] <= now_s - self._window_s:
            recent.popleft()

    def _grow_with(self, inflows: Mapping[str, float]) -> None:
        if self.culture and self.culture.initial:
            derivatives = self.culture.equations(inflows, self._vapour)
            volume_ml, net, brim_ml = self.volume_ml, self._net, self.brim_ml
            self.growth.follow(lambda time_s, x: derivatives(x, min(volume_ml + net * time_s, brim_ml)))

    def snapshot(self) -> dict[str, Any]:
        return {
            "volumes_ml": [self.volume_ml, self.spilt_ml, self.greatest_ml],
            "state": list(self.state),
            "tubes": {name: [tube.total_ml, tube.bottle_ml] for name, tube in self.tubes.items()},
            "least_ml": self.least_ml,
            "evaporated_ml": self.evaporated_ml,
            "recent": [[start_s, dict(inflows)] for start_s, inflows in self._recent],
        } | ({"broth": list(self.reactor.broth)} if self.reactor else {})

    def restore(self, data: Mapping[str, Any], mean_inflows: Mapping[str, float]) -> None:
        """`mean_inflows` stand in for the recent flows in a snapshot that has none."""
        self.volume_ml, self.spilt_ml, self.greatest_ml = data["volumes_ml"]
        self.least_ml = data.get("least_ml", min(self.least_ml, self.volume_ml))
        self.evaporated_ml = data.get("evaporated_ml", 0.0)
        self.growth.restore(data["state"])
        for name in self.tubes.keys() & data["tubes"].keys():
            self.tubes[name].total_ml, self.tubes[name].bottle_ml = data["tubes"][name]
        if self.reactor:
            self.reactor.restore(Broth(*data["broth"]) if "broth" in data else self.reactor.fresh)
        feeds = {name for name, tube in self.tubes.items() if tube.feeds}
        self._recent = deque(
            (start_s, {name: flow for name, flow in inflows.items() if name in feeds})
            for start_s, inflows in data.get("recent", [(self._world.now_s - self._window_s, mean_inflows)])
        )
