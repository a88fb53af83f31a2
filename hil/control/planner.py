"""From a demand to the doses that the pumps can give and the limits allow. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass

import drivers
from hil.control.inventory import Inventory
from hil.control.ledger import Account
from hil.control.limiter import Ceiling, limit
from hil.control.situation import Demand
from hil.experiment.safety import SafetySection


@dataclass(frozen=True)
class Line:
    """A pump as the planner sees it. One that is down has no driver to ask."""

    pump: drivers.Pump | None
    factor: float  # true mL for each mL that it is told
    account: Account
    window_s: float  # what a finite dose is spread over

    def capacity(self, name: str) -> Ceiling:
        if self.pump is None:
            return Ceiling((name,), 0.0, f"{name} does not answer")
        most_ml = self.pump.limits.max_rate_ml_min * self.factor * self.window_s / 60
        return Ceiling((name,), most_ml, f"{name} is at its top speed")

    def least_dose_ml(self, cycle_s: float) -> float:
        if self.pump is None:
            return 0.0
        limits = self.pump.limits
        return self.factor * (limits.least_dose_ml or limits.min_rate_ml_min * cycle_s / 60)

    def dose(self, volume_ml: float, cycle_s: float) -> drivers.Dose | None:
        if self.pump is None or volume_ml <= 0:
            return None
        dose = self.pump.plan(volume_ml / self.factor, self.window_s)
        return self.pump.plan(volume_ml / self.factor, cycle_s) if dose and dose.endless else dose


@dataclass(frozen=True)
class Plan:
    doses: dict[str, drivers.Dose]
    carried_ml: dict[str, float]
    held_back: str  # the limit that cut the feed or the harvest, if any did


def plan(
    demand: Demand, lines: Mapping[str, Line], stock: Inventory, safety: SafetySection, cycle_s: float
) -> Plan:
    """What a limit cuts is dropped for good. Only what a pump rounds away is carried over."""
    ceilings = [line.capacity(name) for name, line in lines.items()] + stock.bottle_ceilings()
    wanted_ml, over_rate = limit(demand.feed_ml, _rate_ceilings(stock, safety, cycle_s))
    wanted_ml = {pump: ml + lines[pump].account.carried_ml for pump, ml in wanted_ml.items() if ml > 0}
    feed_ml, cut = limit(wanted_ml, [*_feed_ceilings(demand, lines, stock, safety, ceilings), *ceilings])
    doses = {pump: dose for pump, ml in feed_ml.items() if (dose := lines[pump].dose(ml, cycle_s))}
    given_ml = {pump: dose.volume_ml * lines[pump].factor for pump, dose in doses.items()}
    carried_ml = {pump: max(0.0, ml - given_ml.get(pump, 0.0)) for pump, ml in feed_ml.items()}

    harvest_cut = ""
    feeding = demand.total_ml > 0 or any(lines[pump].account.is_running for pump in stock.feed_pumps)
    if stock.harvest_pumps and demand.harvest and feeding:
        # Harvest follows the books, so what it rounds away comes back by itself in the next cycle.
        past_doubt_ml = sum(lines[pump].account.doubt_ml for pump in stock.feed_pumps)
        each_ml = stock.harvest_for(sum(given_ml.values()), past_doubt_ml) / len(stock.harvest_pumps)
        wanted_ml = dict.fromkeys(stock.harvest_pumps, each_ml)
        harvest_ml, harvest_cut = limit(wanted_ml, [*_harvest_ceilings(lines, stock), *ceilings])
        doses |= {pump: dose for pump, ml in harvest_ml.items() if (dose := lines[pump].dose(ml, cycle_s))}
    return Plan(doses, carried_ml, cut or over_rate or harvest_cut)


def doubt_ml(lines: Mapping[str, Line], pumps: tuple[str, ...]) -> float:
    return sum(lines[pump].account.all_doubt_ml for pump in pumps)


def _rate_ceilings(stock: Inventory, safety: SafetySection, cycle_s: float) -> list[Ceiling]:
    if safety.max_rate_per_s is None:
        return []
    most_ml = safety.max_rate_per_s * stock.volume_ml * cycle_s
    return [Ceiling(stock.feed_pumps, most_ml, "the rate asked for is above max_rate")]


def _feed_ceilings(
    demand: Demand, lines: Mapping[str, Line], stock: Inventory, safety: SafetySection, others: list[Ceiling]
) -> list[Ceiling]:
    feed = stock.feed_pumps
    room_ml = stock.room_ml(doubt_ml(lines, stock.harvest_pumps)) - sum(lines[p].account.due_ml for p in feed)
    ceilings = [Ceiling(feed, room_ml, "the vessel is at its greatest volume")]
    if safety.max_dose_ml is not None:
        ceilings += [Ceiling((pump,), safety.max_dose_ml, "the dose is above max_dose") for pump in feed]
    if demand.harvest:  # feed no more than can be taken out again
        share = len(stock.harvest_pumps) / stock.overdraw
        harvest = [ceiling for ceiling in others if ceiling.pumps[0] in stock.harvest_pumps]
        ceilings += [Ceiling(feed, ceiling.most_ml * share, ceiling.reason) for ceiling in harvest]
    return ceilings


def _harvest_ceilings(lines: Mapping[str, Line], stock: Inventory) -> list[Ceiling]:
    if stock.vessel.harvest == "dip-tube":
        return []
    depth_ml = stock.depth_ml(doubt_ml(lines, stock.feed_pumps))
    return [Ceiling(stock.harvest_pumps, depth_ml, "the vessel is at its least volume")]
