"""Mata-Machuca, Martínez-Guerra and Aguilar-López: a chemostat's biomass from its substrate."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.estimation.papers.results import Table, column, observe
from benchmarks.estimation.scenarios import Case, simulate
from observers import Model, Noise, Sample, create_observer, load_model
from observers.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIMES = np.arange(1001) / 10
# The noise as declared, and a draw of it for the true S.
NOISES: dict[str, tuple[Noise, Callable[[Array, np.random.Generator], Array]]] = {
    "none": (Noise(), lambda S, rng: S),
    "Gaussian 0.1": (Noise(floor=0.1), lambda S, rng: rng.normal(S, 0.1)),
    "uniform 5 %": (Noise(relative=0.029), lambda S, rng: S * rng.uniform(0.95, 1.05, len(S))),
    "uniform 10 %": (Noise(relative=0.058), lambda S, rng: S * rng.uniform(0.9, 1.1, len(S))),
}
# The method, the share of the true growth rate that it believes in, and its settings.
OBSERVERS = {
    "`bounded-error`, k = 1": ("bounded-error", 1.0, {"k": 1}),
    "`bounded-error`, k = 1, 0.8 mu": ("bounded-error", 0.8, {"k": 1}),
    "`bounded-error`, k = Y, 0.8 mu": ("bounded-error", 0.8, {}),
    "`high-gain`, theta = 2, start = 40": ("high-gain", 1.0, {"theta": 2, "start": 40}),
    "`high-gain`, theta = 2, start = 40, 0.8 mu": ("high-gain", 0.8, {"theta": 2, "start": 40}),
    "`high-gain`, theta = 2": ("high-gain", 1.0, {"theta": 2}),
    "`high-gain`, theta = 0.3": ("high-gain", 1.0, {"theta": 0.3}),
}


@cache
def chemostat() -> tuple[Model, dict[str, Array]]:
    """The exact model, and the true states."""
    model = load_model("haldane").with_values(parameters={"mu_max": 1}, inputs={"D": 0.1})
    return model, simulate(model.with_values(initial={"X": 40, "S": 60}), TIMES, {})


def case(noise: str = "none", seed: int = 0) -> Case:
    """With one of the NOISES."""
    (model, truth), (declared, disturb) = chemostat(), NOISES[noise]
    y = disturb(truth["S"], np.random.default_rng(seed))
    samples = [Sample(t, {"S": value}) for t, value in zip(TIMES.tolist(), y.tolist(), strict=True)]
    return Case(model, {"S": declared}, samples, truth, settled=50.0)


def estimate(label: str, one: Case) -> Array:
    """X_hat over time."""
    method, share, settings = OBSERVERS[label]
    believed = one.model.with_values(parameters={"mu_max": share})
    return column(observe(create_observer(method, believed, one.noise, **settings), one.samples), "X")


def cost(errors: Array) -> Array:
    """The paper's J at the end of the run."""
    return np.trapezoid(errors**2, TIMES) / (TIMES[-1] + 0.001)


def tables(runs: int) -> list[Table]:
    """J, which is mostly the start-up, and the late error."""
    rows, noises = [[label] for label in OBSERVERS], list(NOISES)[1:]
    for noise in noises:
        cases = [case(noise, seed) for seed in range(runs)]
        for row in rows:
            errors = np.array([estimate(row[0], one) - one.truth["X"] for one in cases])
            row.append(f"{cost(errors).mean():.3g}; {np.sqrt(np.mean(errors[:, TIMES >= 50] ** 2)):.3g}")
    title = f"Mata-Machuca et al.: J(100); RMS error from t = 50, {runs} noise realisations"
    return [Table(title, ["Observer", *noises], rows)]


def draw(figure: "Figure") -> None:
    """Both observers, with the right and the wrong growth law."""
    axes, labels = figure.subplots(2, sharex=True), [*OBSERVERS]
    for plot, noise in zip(axes, ("none", "uniform 5 %"), strict=True):
        one = case(noise)
        for label in (labels[4], labels[3], labels[1], labels[0]):
            plot.plot(TIMES, estimate(label, one), linewidth=1, label=label.replace("`", ""))
        plot.plot(TIMES, one.truth["X"], "k--", label="truth")
        plot.set(title=f"Noise: {noise}", ylabel="X (mg/L)", ylim=(15, 80))
    axes[0].legend()
    axes[1].set_xlabel("time (h)")
    figure.suptitle("Mata-Machuca et al.: biomass from substrate")
