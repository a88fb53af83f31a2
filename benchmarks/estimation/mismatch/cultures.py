"""Cultures from the literature, with their equations written out here, apart from the model files.

The equations have the published form, and the values are typical ones. Each culture also has a rival law,
which the observer is not told of. The thresholds of `misfit` were chosen on CHOSEN_ON alone.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace

from observers import Interval, Model, Noise, load_model

# From the states, inputs and parameters, and whether the rival law holds, to the slopes and the outputs.
Law = Callable[[SimpleNamespace, bool], tuple[list[float], dict[str, float]]]


@dataclass(frozen=True)
class Culture:
    """The first sensor is the one that fails, and `key` the parameter that does. `lab` is what is sampled."""

    name: str
    law: Law
    length: float
    inputs: Mapping[str, Mapping[float, float]]
    noise: Mapping[str, Noise]
    lab: tuple[str, ...]
    key: str
    parameters: Mapping[str, Interval] = field(default_factory=dict)
    initial: Mapping[str, Interval] = field(default_factory=dict)

    @cached_property
    def model(self) -> Model:
        """What the observer is told."""
        path = Path(__file__).with_name("models") / f"{self.name}.toml"
        model = load_model(path if path.exists() else self.name)
        return model.with_values(parameters=self.parameters, initial=self.initial)


def penicillin(v, rival):
    """Bajpai and Reuss. The rival's mould dies."""
    mu = v.mu_max * v.S / (v.K_X * v.X + v.S)
    q, upkeep = v.q_max * v.S / (v.K_P + v.S * (1 + v.S / v.K_I)), v.m * v.S / (v.K_m + v.S)
    D = v.F / v.V
    slopes = [
        (mu - D - 0.006 * rival) * v.X,
        D * (v.S_in - v.S) - mu * v.X / v.Y_X - q * v.X / v.Y_P - upkeep * v.X,
        q * v.X - v.k_H * v.P - D * v.P,
        v.F,
    ]
    return slopes, {"CER": v.X * (14 * mu + 30 * upkeep + 10 * q)}


def overflow(v, rival):
    """The bottleneck of Sonnleitner and Kaeppeli, for E. coli. The rival's acetate spoils the yield."""
    q = v.q_max * v.S / (v.K_S + v.S) / (1 + v.A / v.K_I)
    respired = min(q, v.q_crit)
    burnt = v.q_A * v.A / (v.K_A + v.A) * (1 - respired / v.q_crit)
    mu = (v.Y_ox * respired + v.Y_of * (q - respired) + v.Y_A * burnt) / (1 + rival * v.A / 3)
    made = v.Y_AS * (q - respired) - burnt
    slopes = [(mu - v.D) * v.X, v.D * (v.S_in - v.S) - q * v.X, made * v.X - v.D * v.A]
    return slopes, {"CER": (33.3 * q - 33.3 * made - 40.6 * mu) * v.X}


def am2(v, rival):
    """Bernard and co-workers. The rival's first step follows Contois."""
    mu1 = v.mu1_max * v.S1 / (v.K_S1 * (4 * v.X1 if rival else 1) + v.S1)
    mu2 = v.mu2_max * v.S2 / (v.K_S2 + v.S2 + v.S2**2 / v.K_I2)
    slopes = [
        (mu1 - v.alpha * v.D) * v.X1,
        (mu2 - v.alpha * v.D) * v.X2,
        v.D * (v.S1_in - v.S1) - v.k1 * mu1 * v.X1,
        v.D * (v.S2_in - v.S2) + v.k2 * mu1 * v.X1 - v.k3 * mu2 * v.X2,
    ]
    return slopes, {"q_CH4": v.k6 * mu2 * v.X2}


def ethanol(v, rival):
    """Levenspiel. The rival is Aiba's exponential inhibition."""
    brake = math.exp(-2.5 * v.P / v.P_m) if rival else max(1 - v.P / v.P_m, 0) ** v.n
    growth = v.mu_max * v.S / (v.K_S + v.S) * brake * v.X
    return [growth, -growth / v.Y_X, growth * v.Y_P / v.Y_X], {"CO2": 0.955 * growth * v.Y_P / v.Y_X}


def lactic(v, rival):
    """Luedeking and Piret. The rival's inhibition is linear."""
    fed = v.S / (v.K_S + v.S)
    mu = v.mu_max * fed * (max(1 - v.P / (2 * v.K_P), 0) if rival else math.exp(-v.P / v.K_P))
    acid = (v.alpha * mu + v.beta * fed) * v.X
    return [(mu - v.D) * v.X, v.D * (v.S_in - v.S) - acid / v.Y_P, acid - v.D * v.P], {}


def pirt(v, rival):
    """Pirt. The rival is inhibited by its substrate, after Andrews."""
    mu = v.mu_max * v.S / (v.K_S + v.S + rival * v.S**2 / 15)
    return [(mu - v.D) * v.X, v.D * (v.S_in - v.S) - mu * v.X / v.Y - v.m * v.X], {}


def algae(v, rival):
    """Huisman and Weissing. The rival grows at the rate of the mean light."""
    shade = (v.a * v.X + v.background) * v.depth
    out, mean = v.I_in * math.exp(-shade), -v.I_in * math.expm1(-shade) / shade
    share = mean / (v.K_I + mean) if rival else math.log((v.K_I + v.I_in) / (v.K_I + out)) / shade
    return [(v.mu_max * share - v.r - v.D) * v.X], {}


def droop(v, rival):
    """The rival's growth saturates with the quota, after Caperon and Meyer."""
    spare = max(v.Q - v.k_Q, 0)
    rho, mu = v.rho_m * v.S / (v.S + v.k_S), v.mu_bar * spare / (spare + v.k_Q * (2 if rival else 1))
    return [(mu - v.D) * v.X, rho - mu * v.Q, v.D * (v.S_in - v.S) - rho * v.X], {}


def digester(v, rival):
    """The rival's biomass decays."""
    mu = v.mu0 * v.s / (v.ks + v.s + v.s**2 / v.ki)
    return [(mu - v.alpha * v.D - 0.04 * rival) * v.x, v.D * (v.s_in - v.s) - v.k * mu * v.x], {}


def gas_batch(v, rival):
    """The rival follows Tessier, and slows early."""
    mu = v.mu_max * (-math.expm1(-v.S / (4 * v.K_S)) if rival else v.S / (v.K_S + v.S))
    slopes = [(mu - v.D) * v.X, v.D * (v.S_in - v.S) - mu * v.X / v.Y]
    return slopes, {"CO2": (v.c_growth * mu + v.c_rest) * v.X}


def glucose(v, rival):
    """The rival follows Contois."""
    mu = v.mu_max * v.S / (v.K_S * (3 * v.X if rival else 1) + v.S)
    q = mu / v.Y + v.m * v.S / (v.K_m + v.S)
    return [(mu - v.D) * v.X, v.D * (v.S_in - v.S) - q * v.X], {"OUR": (33.3 * q - 42.6 * mu) * v.X}


def _noise(**floors: float) -> dict[str, Noise]:
    return {name: Noise(relative=0.03, floor=floor) for name, floor in floors.items()}


REPORTED = [
    Culture(
        "penicillin",
        penicillin,
        120,
        {"F": {0: 0.004, 15: 0.015, 60: 0.022}},
        _noise(CER=0.1),
        ("X", "P"),
        "mu_max",
    ),
    Culture(
        "ecoli-overflow",
        overflow,
        30,
        {"D": {0: 0, 9: 0.2, 18: 0.42, 25: 0.15}},
        _noise(X=0.03, CER=0.3),
        ("S", "A"),
        "q_max",
    ),
    Culture(
        "am2",
        am2,
        40,
        {"D": {0: 0.35, 10: 0.6, 20: 0.25, 30: 0.5}},
        _noise(q_CH4=0.5),
        ("S1", "S2"),
        "mu2_max",
    ),
    Culture("ethanol", ethanol, 30, {}, _noise(CO2=0.03), ("X", "S"), "mu_max"),
    Culture(
        "lactic", lactic, 60, {"D": {0: 0, 8: 0.1, 25: 0.2, 45: 0.06}}, _noise(P=0.2), ("X", "S"), "mu_max"
    ),
    Culture(
        "pirt", pirt, 48, {"D": {0: 0, 12: 0.15, 24: 0.33, 38: 0.1}}, _noise(X=0.03), ("X", "S"), "mu_max"
    ),
    Culture(
        "algae-light",
        algae,
        20,
        {"D": {0: 0, 5: 0.3, 12: 0.6}, "I_in": {0: 300, 9: 600, 16: 200}},
        _noise(X=0.01),
        ("X",),
        "mu_max",
    ),
]
CHOSEN_ON = [
    Culture("droop", droop, 30, {"D": {0: 0, 7.5: 0.9, 18: 0.5}}, _noise(X=0.5), ("X", "Q"), "mu_bar"),
    Culture(
        "haldane-digester",
        digester,
        30,
        {"D": {0: 0.4, 9: 0.7, 15: 0.25, 21: 0.6}},
        _noise(x=0.006),
        ("x", "s"),
        "mu0",
        initial={"x": Interval(0.4, 0.6), "s": Interval(5, 20)},
    ),
    Culture("monod-gas", gas_batch, 24, {}, _noise(CO2=0.005), ("X", "S"), "mu_max"),
    Culture(
        "glucose-chemostat",
        glucose,
        48,
        {"D": {0: 0, 12: 0.15, 24: 0.3, 36: 0.1}},
        _noise(OUR=0.2),
        ("X", "S"),
        "mu_max",
    ),
]
