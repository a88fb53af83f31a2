"""The broth's pH, oxygen and temperature, as the pumps, the outputs and the culture move them.

With D the inflow less the evaporation over the volume, and the symbols of `physics`:

    dc/dt = kLa (c* - c) - OUR - D c                 oxygen
    dC/dt = 0.9 kLa (C* - volatile C) + CER - D C    carbonate
    dN/dt = ammonia - b growth - D N                 and Z likewise from acid and base; feed brings medium
    rho cp V dT/dt = UA (Tj - T) + UA_loss (T_room - T) + q OUR V + Pg + rho cp F (T_room - T) - L E
    Cj dTj/dt = heater - cooling - UA (Tj - T)       the jacket
    tau dm/dt = value - m                            the probes of oxygen and pH

Each is linear while the others are held, and is solved in closed form from the last change or tick.
So looking at the reactor changes nothing.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from scipy.optimize import brentq

from plant_emulator import physics
from plant_emulator.world import World

_J_PER_ML_K, _J_PER_MOL_O2, _J_PER_ML_VAPOUR = 4.18, 460e3, 2400.0
_SURFACE_KLA_PER_S = 2 / 3600
_BATH_J_K, _BATH_HEATS_W, _BATH_COOLS_W, _BATH_LAG_S = 12e3, 630.0, 300.0, 30.0
_TAP_WATER_C = 15.0
_PH_PROBE_LAG_S = 10.0


@dataclass(frozen=True)
class Design:
    """`drives` gives each output's part, with the offset and scale that lead from its level to that part's
    unit: rpm, mL/s, °C or a share of 1. `idle` holds what parts give that no output drives.
    `reagents` gives what each pump brings in mol/L, as Z and N; None is medium.
    """

    size_ml: float
    drives: Mapping[str, tuple[str, float, float]]
    idle: Mapping[str, float]
    reagents: Mapping[str, tuple[float, float] | None]
    start_ph: float
    start_c: float
    room_c: float
    condenser_c: float
    phosphate: float
    ammonium: float
    protons_mol_g: float
    is_salty: bool
    kla_factor: float
    probe_lag_s: float
    jacket_w_k: float
    loss_w_k: float
    heater_w: float
    tick_s: float


class Rates(NamedTuple):
    """Of the culture, for each litre: g/s, mol/s and mol/s, and the mol of acetate that it holds."""

    growth: float = 0.0
    our: float = 0.0
    cer: float = 0.0
    acetate: float = 0.0


class Broth(NamedTuple):
    z: float
    p: float
    n: float
    c: float
    oxygen: float
    celsius: float
    jacket_c: float
    ph: float
    do: float
    probed_ph: float
    probed_do: float

    @property
    def saturation(self) -> float:
        """The oxygen at a DO of 100 %."""
        return physics.OXYGEN_IN_AIR * physics.solubilities(self.celsius)[0]


class Reactor:
    def __init__(self, world: World, design: Design) -> None:
        self._world, self._design = world, design
        parts = {part for part, _, _ in design.drives.values()}
        self._has_bath = "jacket" in parts
        self._is_heated = bool(parts & {"jacket", "heater", "cooler"})
        self._rates = Rates()
        self._seen: tuple[float, Broth]
        self._inflow = self._water = 0.0
        self._brought = (0.0, 0.0, 0.0)
        self._volume_ml = design.size_ml
        ph, celsius, p, n = design.start_ph, design.start_c, design.phosphate, design.ammonium
        acidity, (oxygen, co2) = physics.Acidity(celsius), physics.solubilities(celsius)
        self._medium = (acidity.strong_ions(ph, p, n, 0.0, 0.0), p, n)
        c = min(physics.CO2_IN_AIR * co2 / acidity.volatile(ph), 0.01)
        z, oxygen = acidity.strong_ions(ph, p, n, c, 0.0), physics.OXYGEN_IN_AIR * oxygen
        self.fresh = Broth(z, p, n, c, oxygen, celsius, celsius, ph, 100.0, ph, 100.0)
        self.restore(self.fresh)
        self.drive({})

    @property
    def broth(self) -> Broth:
        if self._seen[0] != self._world.now_s:
            self._seen = self._world.now_s, self._after(self._world.now_s - self._since_s)
        return self._seen[1]

    @property
    def next_tick_s(self) -> float:
        return (math.floor(self._world.now_s / self._design.tick_s + 1e-9) + 1) * self._design.tick_s

    @property
    def evaporation_ml_s(self) -> float:
        """What passes the condenser."""
        return physics.evaporation_ml_s(self._gas, min(self._start.celsius, self._design.condenser_c))

    def restore(self, broth: Broth) -> None:
        """Go on from this state, now."""
        self._start, self._since_s = broth, self._world.now_s
        self._seen = self._since_s, broth
        self._acidity, self._soluble = physics.Acidity(broth.celsius), physics.solubilities(broth.celsius)

    def catch_up(self) -> None:
        """Call this before `drive`, `couple` or `pour`."""
        if self._since_s != self._world.now_s:
            self.restore(self.broth)

    def drive(self, levels: Mapping[str, float | None]) -> None:
        design, given = self._design, dict(self._design.idle)
        for name, (part, offset, scale) in design.drives.items():
            if (level := levels.get(name)) is not None:
                value = (level - offset) * scale
                given[part] = value if part == "jacket" else given.get(part, 0.0) + max(value, 0.0)
        rpm, air, o2, co2, n2 = (given.get(part, 0.0) for part in ("stirrer", "air", "O2", "CO2", "N2"))
        self._given, self._gas = given, air + o2 + co2 + n2
        self._shares = physics.OXYGEN_IN_AIR, physics.CO2_IN_AIR
        if self._gas:
            self._shares = (self._shares[0] * air + o2) / self._gas, (self._shares[1] * air + co2) / self._gas
        kla = design.kla_factor * physics.kla_per_s(rpm, self._gas, design.size_ml, is_salty=design.is_salty)
        self._kla, self._stirring_w = max(kla, _SURFACE_KLA_PER_S), physics.stirring_w(rpm, design.size_ml)

    def couple(self, rates: Callable[[Broth], Rates], *, feels_oxygen: bool) -> None:
        """Take the culture's rates until the next tick. It is to feel the broth that it is asked about last.

        Where oxygen moves fast, that is the oxygen at which the tick ends. Otherwise a culture that is
        short of it would take more than there is in one tick, and nothing in the next.
        """
        felt = self._start
        self._rates = rates(felt)
        tick_s = self.next_tick_s - self._since_s
        end_do = self._percent(self._oxygen_after(tick_s, self._rates.our))
        if feels_oxygen and abs(end_do - felt.do) > 0.2 * min(end_do, felt.do):

            def excess(do: float) -> float:
                return do - self._percent(self._oxygen_after(tick_s, rates(felt._replace(do=do)).our))

            low, high = sorted((max(end_do, 0.0), felt.do))
            do = brentq(excess, low, high, xtol=1e-4) if excess(low) < 0 < excess(high) else max(end_do, 0.0)
            self._rates = rates(felt._replace(do=do))

    def pour(self, inflows: Mapping[str, float], vapour: float, volume_ml: float) -> None:
        self._volume_ml, self._inflow = volume_ml, sum(inflows.values())
        self._water = (self._inflow - vapour) / volume_ml
        z = p = n = 0.0
        for name, flow in inflows.items():
            reagent, share = self._design.reagents[name], flow / volume_ml
            brings = self._medium if reagent is None else (reagent[0], 0.0, reagent[1])
            z, p, n = z + share * brings[0], p + share * brings[1], n + share * brings[2]
        self._brought = z, p, n

    def _after(self, time_s: float) -> Broth:
        start, rates, water = self._start, self._rates, self._water
        kept, span_s = math.exp(-water * time_s), _relaxed(0.0, 1.0, water, time_s)
        z, p, n = (x * kept + rate * span_s for x, rate in zip(start[:3], self._brought, strict=True))
        protons = self._design.protons_mol_g * max(rates.growth, 0.0) * span_s
        taken = min(max(protons, 0.0), n)  # beyond the ammonium, and on nitrate, growth moves Z
        z, n = z - (protons - taken), n - taken
        stripping = 0.9 * self._kla
        dissolving = stripping * self._shares[1] * self._soluble[1] + rates.cer
        c = max(
            _relaxed(start.c, dissolving, stripping * self._acidity.volatile(start.ph) + water, time_s), 0.0
        )
        oxygen = max(self._oxygen_after(time_s, rates.our), 0.0)
        celsius, jacket_c = self._heat_after(time_s) if self._is_heated else (start.celsius, start.jacket_c)
        ph, do = self._acidity.ph(z, p, n, c, rates.acetate, start.ph), self._percent(oxygen)
        probed_ph = _lagged(start.probed_ph, start.ph, ph, time_s / _PH_PROBE_LAG_S)
        probed_do = _lagged(
            start.probed_do, start.do, do, time_s / self._design.probe_lag_s, time_s * self._kla
        )
        return Broth(z, p, n, c, oxygen, celsius, jacket_c, ph, do, probed_ph, probed_do)

    def _oxygen_after(self, time_s: float, our: float) -> float:
        supply = self._kla * self._shares[0] * self._soluble[0]
        return _relaxed(self._start.oxygen, supply - our, self._kla + self._water, time_s)

    def _percent(self, oxygen: float) -> float:
        return 100 * oxygen / (physics.OXYGEN_IN_AIR * self._soluble[0])

    def _heat_after(self, time_s: float) -> tuple[float, float]:
        design, start, given = self._design, self._start, self._given
        wall, cooling = design.jacket_w_k, given.get("cooler", 0.0) * design.jacket_w_k
        heating_w = given.get("heater", 0.0) * design.heater_w + cooling * _TAP_WATER_C
        if "jacket" in given:
            # Its own controller closes the gap, with what power it has.
            wanted_w = wall * (start.jacket_c - start.celsius)
            wanted_w += _BATH_J_K * (given["jacket"] - start.jacket_c) / max(_BATH_LAG_S, design.tick_s)
            heating_w += min(max(wanted_w, -_BATH_COOLS_W), _BATH_HEATS_W)
        capacity = _BATH_J_K if self._has_bath else 30.0 * wall  # a blanket or a coil follows within 30 s
        pull = (heating_w + wall * start.celsius) / capacity, (wall + cooling) / capacity
        jacket_c, midway_c = (
            _relaxed(start.jacket_c, *pull, time_s),
            _relaxed(start.jacket_c, *pull, time_s / 2),
        )
        made_w = _J_PER_MOL_O2 * max(self._rates.our, 0.0) * self._volume_ml / 1000 + self._stirring_w
        made_w -= _J_PER_ML_VAPOUR * physics.evaporation_ml_s(self._gas, start.celsius)
        room, capacity = design.loss_w_k + _J_PER_ML_K * self._inflow, _J_PER_ML_K * self._volume_ml
        gain = (wall * midway_c + room * design.room_c + made_w) / capacity
        return min(_relaxed(start.celsius, gain, (wall + room) / capacity, time_s), 100.0), jacket_c


def _relaxed(start: float, gain: float, loss: float, time_s: float) -> float:
    """The solution of dx/dt = gain - loss x."""
    span_s = -math.expm1(-loss * time_s) / loss if loss else time_s
    return start + (gain - loss * start) * span_s


def _lagged(shown: float, before: float, after: float, lags: float, settlings: float = 0.0) -> float:
    """What a probe shows after so many of its time constants, of a value that had so many of its own."""
    settlings = max(settlings, 1e-5)  # which is a straight line
    gap = (before - after) / -math.expm1(-settlings)
    passed = lags * math.exp(-min(lags, settlings)) * _relaxed(0.0, 1.0, abs(lags - settlings), 1.0)
    return before - gap + (shown - before + gap) * math.exp(-lags) + gap * passed
