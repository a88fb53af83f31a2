"""Yields, specific rates and recoveries, from what the file says is biomass, substrate and product.

In a steady state a compound of concentration c is made at the rate D c - F c_feed, with D the outflow and
F the feed, each over the volume.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hil import units
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.balances import Consistency, Term, consistency
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.growth import Growth
from hil.analysis.summary.uncertainty import Value, derived, slope_of
from hil.experiment.analytes import AnalyteSection, Compound
from hil.tables.names import lab_unit

_GASES = {"CER": (Compound.of("CO2"), 1), "OUR": (Compound.of("O2"), -1)}
Means = Mapping[str, float]


@dataclass(frozen=True)
class Species:
    """`scale` turns its values into `amount` per litre, or for a gas into that per litre and unit of time."""

    name: str
    section: AnalyteSection
    amount: str
    scale: float
    content: tuple[float, float] | None  # the mmol of carbon and of electrons in one `amount`

    @classmethod
    def of(cls, name: str, section: AnalyteSection, unit: str, time_unit: str) -> "Species":
        gas, sign = _GASES.get(section.role or "", (None, 1))
        compound, per = gas or section.compound, f"/L/{time_unit}" if gas else "/L"
        for amount in ("g", "mmol"):
            with suppress(ValueError):
                scale = sign * units.factor(lab_unit(unit) or unit or "1", amount + per)
                if compound is None:
                    return cls(name, section, amount, scale, None)
                mmol = 1000 * (1 - section.ash) / compound.grams if amount == "g" else 1.0
                return cls(name, section, amount, scale, (mmol * compound.carbon, mmol * compound.electrons))
        other = unit.removesuffix(per) if unit.endswith(per) else f"({unit or name}{per.replace('/', ' ')})"
        return cls(name, section, other, sign, None)

    @property
    def role(self) -> str:
        return self.section.role or ""

    @property
    def is_gas(self) -> bool:
        return self.role in _GASES


@dataclass(frozen=True)
class Rates:
    """`figures` are under the names of their columns."""

    figures: dict[str, Value] = field(default_factory=dict)
    consistency: Consistency | None = None


def units_of(species: Sequence[Species], time_unit: str) -> dict[str, str]:
    """Of every figure that these species may give."""
    found = {
        f"yield.{one.name}/{used.name}": f"{one.amount}/{used.amount}"
        for used in _with_role(species, "substrate")
        for one in species
    }
    for biomass in _with_role(species, "biomass"):
        found |= {f"q.{one.name}": f"{one.amount}/{biomass.amount}/{time_unit}" for one in species}
    return found | {"RQ": "", "carbon_recovery": "%", "reduction_recovery": "%"}


def _with_role(species: Sequence[Species], *roles: str) -> list[Species]:
    return [one for one in species if one.role in roles]


def steady_rates(species: Sequence[Species], values: Mapping[str, Value], feed_share: float) -> Rates:
    """`values` has `flow.D`, each species that was measured, and `feed.<name>`. `feed_share` is F / D."""
    known = [one for one in species if one.name in values]
    figures: dict[str, Value | None] = {}

    def made(one: Species, means: Means) -> float:
        if one.is_gas:
            return one.scale * means[one.name]
        return one.scale * means["flow.D"] * (means[one.name] - feed_share * means.get(f"feed.{one.name}", 0))

    def quotient(above: Species, below: Species, sign: int) -> Value | None:
        return derived(lambda means: sign * made(above, means) / made(below, means), values)

    for substrate in _with_role(known, "substrate"):
        for one in _with_role(known, "biomass", "product"):
            figures[f"yield.{one.name}/{substrate.name}"] = quotient(one, substrate, -1)
    for biomass in _with_role(known, "biomass"):
        for one in _with_role(known, "substrate", "product", "CER", "OUR"):
            size = (-1 if one.role in ("substrate", "OUR") else 1) / biomass.scale

            def specific(
                means: Means, one: Species = one, size: float = size, of: str = biomass.name
            ) -> float:
                return size * made(one, means) / means[of]

            figures[f"q.{one.name}"] = derived(specific, values)
    gases = _with_role(known, "CER") + _with_role(known, "OUR")
    if len(gases) == 2 and gases[0].amount == gases[1].amount == "mmol":
        figures["RQ"] = quotient(gases[0], gases[1], -1)
    rows = balances_of(known) if all(one in known for one in species if not one.is_gas) else {}
    for name, row in rows.items():
        figures[name] = derived(_recovery(known, row, made), values)
    terms = {}
    for one in known if rows else ():
        if one.content and (rate := derived(partial(made, one), values)):
            sd = math.hypot(np.nan_to_num(rate.se), one.section.accuracy * rate.mean)
            terms[one.name] = Term(rate.mean, sd, [one.content[row] for row in rows.values()])
    both = {" and ".join(gas.name for gas in gases): [gas.name for gas in gases]} if len(gases) == 2 else {}
    test = consistency(terms, both) if terms else None
    return Rates({name: value for name, value in figures.items() if value}, test)


def balances_of(species: Sequence[Species]) -> dict[str, int]:
    """Those that can be drawn up, each with its place in a species' content."""
    dissolved = [one for one in species if not one.is_gas]
    if not (
        {"biomass", "substrate"} <= {one.role for one in dissolved} and all(s.content for s in dissolved)
    ):
        return {}
    gases = {one.role for one in species if one.content}
    rows = {"carbon_recovery": ("CER", 0), "reduction_recovery": ("OUR", 1)}
    return {name: row for name, (gas, row) in rows.items() if gas in gases}


def _recovery(
    species: Sequence[Species], row: int, made: Callable[[Species, Means], float]
) -> Callable[[Means], float]:
    def percent(means: Means) -> float:
        flows = [(one.role, made(one, means) * one.content[row]) for one in species if one.content]
        used = -sum(flow for role, flow in flows if role == "substrate")
        return 100 * sum(flow for role, flow in flows if role != "substrate") / used

    return percent


def batch_rates(
    species: Sequence[Species],
    signals: Mapping[str, Signal],
    feeds: Mapping[str, float],
    flows: Flows,
    growth: Growth,
) -> Rates:
    """Over the phase of growth, a yield is the slope of what was made against what was used."""
    undone = np.exp(flows.log_dilution(flows.times))
    supplied = np.concatenate([[0.0], np.cumsum(np.diff(flows.fed) * (undone[1:] + undone[:-1]) / 2)])

    def made(one: Species) -> Signal:
        part = signals[one.name].between(np.nextafter(growth.start, -np.inf), growth.end)
        present = part.values * np.exp(flows.log_dilution(part.times))
        fed = feeds.get(one.name, 0.0) * np.interp(part.times, flows.times, supplied)
        return Signal(part.times, one.scale * (present - fed))

    def ratio(above: Signal, below: Signal) -> Value | None:
        """At the times of whichever was measured less often."""
        if min(len(above.times), len(below.times)) < 3:
            return None
        times = min(above.times, below.times, key=len)
        times = times[
            (times >= max(above.times[0], below.times[0])) & (times <= min(above.times[-1], below.times[-1]))
        ]
        if len(times) < 3:
            return None
        slope = slope_of(*(np.interp(times, each.times, each.values) for each in (below, above)))
        return slope if math.isfinite(slope.se) else None

    known = [one for one in species if one.name in signals and not one.is_gas]
    figures: dict[str, Value | None] = {}
    for biomass in _with_role(known, "biomass"):
        # Biomass is the better measured, so the others are fitted against it.
        slopes = {
            one.name: slope
            for one in known
            if one is not biomass and (slope := ratio(made(one), made(biomass)))
        }
        values = slopes | {biomass.name: Value(1.0), "growth.rate": growth.rate}
        for one in (one for one in known if one.name in slopes):
            sign = -1 if one.role == "substrate" else 1
            figures[f"q.{one.name}"] = derived(_product(one.name, "growth.rate", sign), values)
            for other in _with_role(known, "biomass", "product") if sign < 0 else ():
                if other.name in values:
                    figures[f"yield.{other.name}/{one.name}"] = derived(
                        _quotient(other.name, one.name), values
                    )
    return Rates({name: value for name, value in figures.items() if value})


def _product(one: str, other: str, sign: int) -> Callable[[Means], float]:
    return lambda means: sign * means[one] * means[other]


def _quotient(made: str, used: str) -> Callable[[Means], float]:
    return lambda means: -means[made] / means[used]
