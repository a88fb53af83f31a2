"""Rapaport and Dochain (2020): the biomass of a batch from its gas flow."""

import tomllib
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.integrate import odeint

from benchmarks.estimation.papers.results import Table, column, observe
from benchmarks.estimation.scenarios import Case
from observers import Model, Noise, Sample, create_observer, load_model
from observers.arrays import Array
from observers.model.schema import build_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAWS = {"Monod": "s / (1 + s)", "Hill": "s^2 / (0.25 + s^2)", "Haldane": "s / (1 + s + 5 * s^2)"}
TIMES = np.arange(1001) / 100
OBSERVERS = {
    "`batch-gas`": ("batch-gas", {}),
    "`batch-gas-robust`, window 0.1": ("batch-gas-robust", {"window": 0.1}),
    "`batch-gas-robust`, window 0.5": ("batch-gas-robust", {"window": 0.5}),
    "`luenberger` (-20, -20), as printed": ("luenberger", {"gains": (-20, -20)}),
    "`luenberger` (20, -20)": ("luenberger", {"gains": (20, -20)}),
    "`luenberger-log` (100, -20)": ("luenberger-log", {"gains": (100, -20)}),
    "`luenberger-log` (4, -4)": ("luenberger-log", {"gains": (4, -4)}),
}


@cache
def batch(law: str, Y: float = 1.0, c: float = 1.0) -> tuple[Model, Array, Array]:
    """The model with a growth law, and its true x and gas flow. ln s keeps the last traces of gas exact."""
    document = tomllib.loads(load_model("batch-gas").source) | {"rates": {"mu": LAWS[law]}}
    model = build_model(document, law, "").with_values(parameters={"Y": Y, "c": c})
    equations, p = model.compile(), [entry.value.mid for entry in model.parameters.values()]

    def state(log_s: float) -> list[float]:
        return [1.5 + Y * (1.1 - np.exp(log_s)), np.exp(log_s)]

    def slope(log_s: Array, _: float) -> float:
        return equations.derivatives(state(log_s[0]), [], p)[1] / np.exp(log_s[0])

    states = [state(log_s) for log_s in odeint(slope, np.log(1.1), TIMES, rtol=1e-11, atol=1e-11)[:, 0]]
    return model, np.array(states)[:, 0], np.array([equations.outputs(each, [], p)[0] for each in states])


def case(law: str, share: float = 0.0, seed: int = 0, Y: float = 1.0, c: float = 1.0) -> Case:
    """With uniform noise of up to a share of the signal."""
    model, x, y = batch(law, Y, c)
    noisy = y * (1 + share * np.random.default_rng(seed).uniform(-1, 1, len(y)))
    samples = [Sample(t, {"y": value}) for t, value in zip(TIMES.tolist(), noisy.tolist(), strict=True)]
    return Case(model, {"y": Noise(relative=share / 3**0.5)}, samples, {"x": x, "y": y})


def estimate(label: str, one: Case) -> Array:
    """x_hat over time."""
    method, settings = OBSERVERS[label]
    return column(observe(create_observer(method, one.model, one.noise, **settings), one.samples), "x")


def tables(runs: int) -> list[Table]:
    """The final error."""
    settings = [("Monod", 0.1), ("Monod", 0.5), ("Hill", 0.5), ("Haldane", 0.5)]
    rows = [[label] for label in OBSERVERS]
    for law, share in settings:
        cases = [case(law, share, seed) for seed in range(runs)]
        for row in rows:
            errors = np.array([estimate(row[0], one)[-1] - one.truth["x"][-1] for one in cases])
            row.append(f"{errors.mean():+.3f} / {np.sqrt(np.mean(errors**2)):.3f}")
    header = ["Observer", *(f"{law}, {100 * share:.0f} %" for law, share in settings)]
    return [
        Table(f"Rapaport and Dochain: bias / RMS error at the end, {runs} noise realisations", header, rows)
    ]


def draw(figure: "Figure") -> None:
    """Each growth law, without noise and with 50 %."""
    axes, labels = figure.subplots(2, 3, sharex=True, sharey=True), [*OBSERVERS]
    for row, share in zip(axes, (0.0, 0.5), strict=True):
        for plot, law in zip(row, LAWS, strict=True):
            one = case(law, share)
            for label in (labels[0], labels[1], labels[4], labels[5]):
                plot.plot(TIMES, estimate(label, one), linewidth=1, label=label.replace("`", ""))
            plot.plot(TIMES, one.truth["x"], "k--", label="truth")
            plot.set(title=f"{law}, noise {100 * share:.0f} %", ylim=(0.8, 4))
        row[0].set_ylabel("biomass")
    axes[0, 0].legend(fontsize="small")
    figure.supxlabel("time")
    figure.suptitle("Rapaport and Dochain: a batch from its gas flow")
