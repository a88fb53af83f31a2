"""From what is asked for to the volumes that the pumps can give and the limits allow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hil.control.volume.balance import Volume, VolumeBalance
from hil.control.volume.limiter import Ceiling, limit
from hil.control.volume.plumbing import Plumbing
from hil.experiment.safety import SafetySection


@dataclass(frozen=True)
class Capacity:
    """What a pump can give in one dose just now, and what sets the most."""

    least_ml: float
    most_ml: float
    reason: str


@dataclass
class Plan:
    """Requests are granted in the order in which they are made, each out of what is left by then."""

    plumbing: Plumbing
    balance: VolumeBalance
    volume: Volume
    capacities: Mapping[str, Capacity]
    due_ml: Mapping[str, float]  # ordered earlier, and still to come
    granted_ml: dict[str, float] = field(default_factory=dict)
    held_back: str = ""

    def __post_init__(self) -> None:
        plumbing, vessel = self.plumbing, self.plumbing.vessel
        self._ceilings = [
            Ceiling((name,), each.most_ml, each.reason) for name, each in self.capacities.items()
        ]
        for name, bottle in self.balance.bottles.items():
            usable_ml = bottle.usable_ml(plumbing.bottles[name]) - self.due_ml[name]
            usable_ml *= plumbing.overdraw if name in plumbing.harvest else 1.0
            end = "empty" if plumbing.signs[name] > 0 else "full"
            self._ceilings.append(Ceiling((name,), usable_ml, f"the bottle of {name} is {end}"))
        self._of_harvest = [each for each in self._ceilings if each.pumps[0] in plumbing.harvest]
        # Each holds even if all that is to go the other way in this cycle fails.
        inflows = plumbing.pumps(1)
        outflows = tuple(
            p for p in plumbing.pumps(-1) if not (plumbing.has_dip_tube and p in plumbing.harvest)
        )
        room_ml = vessel.highest_ml - self.volume.most_ml - sum(self.due_ml[pump] for pump in inflows)
        depth_ml = self.volume.least_ml - vessel.lowest_ml - sum(self.due_ml[pump] for pump in outflows)
        self._ceilings.append(Ceiling(inflows, room_ml, "the vessel is at its greatest volume"))
        self._ceilings.append(Ceiling(outflows, depth_ml, "the vessel is at its least volume"))

    def limit_feed(self, safety: SafetySection, *, harvested: bool) -> None:
        feed, harvest = self.plumbing.feed, self.plumbing.harvest
        if safety.max_dose_ml is not None:
            self._ceilings += [
                Ceiling((pump,), safety.max_dose_ml, "the dose is above max_dose") for pump in feed
            ]
        if harvested:  # feed no more than can be taken out again
            share = len(harvest) / self.plumbing.overdraw
            self._ceilings += [Ceiling(feed, each.most_ml * share, each.reason) for each in self._of_harvest]

    def grant(self, wanted_ml: Mapping[str, float], *, may_wait: bool = False) -> dict[str, float]:
        """What a limit cuts is dropped for good, unless it `may_wait`. A mixture is cut as a whole."""
        left = [
            replace(each, most_ml=each.most_ml - sum(self.granted_ml.get(pump, 0.0) for pump in each.pumps))
            for each in self._ceilings
            if any(pump in wanted_ml for pump in each.pumps)
        ]
        allowed_ml, reason = limit(wanted_ml, left)
        for pump, ml in allowed_ml.items():
            self.granted_ml[pump] = self.granted_ml.get(pump, 0.0) + ml
        if not (may_wait and all(ml >= self.capacities[p].least_ml and ml for p, ml in allowed_ml.items())):
            self.held_back = self.held_back or reason
        return allowed_ml

    def doses_ml(self) -> dict[str, float]:
        """What is enough for a dose."""
        return {
            pump: ml
            for pump, ml in self.granted_ml.items()
            if ml > 0 and ml >= self.capacities[pump].least_ml
        }

    def grant_harvest(self) -> None:
        """Harvest follows the balance, so what it rounds away comes back by itself in the next cycle."""
        signs, harvest = self.plumbing.signs, self.plumbing.harvest
        coming_ml = sum(signs[pump] * ml for pump, ml in self.doses_ml().items())
        each_ml = self.balance.harvest_for(self.plumbing, self.volume, coming_ml) / len(harvest)
        self.grant(dict.fromkeys(harvest, max(0.0, each_ml)))
