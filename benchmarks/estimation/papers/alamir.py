"""Alamir (2013): a moving-horizon observer that is fitted beforehand."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.estimation.papers.results import Table, column, observe
from benchmarks.estimation.scenarios import Case, measure
from benchmarks.estimation.scenarios import simulate as integrate
from observers import Model, Noise, create_observer, load_model
from observers.arrays import Array
from observers.learned.curve import fit_curve
from observers.learned.training import Design, LearningSet, simulate, train

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VAN_DER_POL = Design(0.1, 100, ("x1", "x2"), grid=4, windows=[10], sizes=[5], betas=[0.5])
ECOLI = Design(0.2, 40, ("P", "mu_X"), grid=5, windows=[3], sizes=[5], betas=[0.5])
ECOLI_NOISE = {"X": Noise(floor=0.1), "light": Noise(floor=20)}
Rows = tuple[Array, Array]


def probe(sd: float = 0.2, seed: int = 0) -> Case:
    """The oscillator from (2, 0.5)."""
    model, times, noise = load_model("van-der-pol"), np.arange(101) / 10, {"y": Noise(floor=sd)}
    truth = integrate(model.with_values(initial={"x1": 2, "x2": 0.5}), times, {})
    return Case(model, noise, measure(times, truth, {}, noise, np.random.default_rng(seed)), truth)


def rows(data: LearningSet, target: str, window: int) -> Rows:
    """Every Z of a learning set, and its target."""
    r = data.truth[target][:, window - 1 :]
    return data.rows(window).reshape(r.size, -1), r.ravel()


def nrmse(estimates: Array, truth: Array) -> float:
    """The RMS error as a share of the target's standard deviation."""
    return float(np.sqrt(np.mean((estimates - truth) ** 2)) / truth.std())


def monotone_rows(sd: float, rng: np.random.Generator) -> Rows:
    """A target that is exactly a monotone function of a linear filter."""
    z = rng.uniform(-1, 1, (1000, 3))
    return rng.normal(z, sd), np.exp(z @ [1, 0.5, -0.5])


def least_squares(Z: Array, r: Array, fresh: Array, *, quadratic: bool = False) -> Array:
    """With an intercept. The quadratic one adds every product of two regressors, and clips."""

    def features(of: Array) -> Array:
        of = (of - Z.mean(axis=0)) / Z.std(axis=0)
        products = [a * b for a, b in combinations_with_replacement(of.T, 2)] if quadratic else []
        return np.column_stack([np.ones(len(of)), of, *products])

    estimates = features(fresh) @ np.linalg.lstsq(features(Z), r, rcond=None)[0]
    return np.clip(estimates, r.min(), r.max()) if quadratic else estimates


def _row(label: str, runs: int, draw_rows: Callable[[np.random.Generator], tuple[Rows, Rows]]) -> list[str]:
    scores = []
    for seed in range(runs):
        (Z, r), (fresh, truth) = draw_rows(np.random.default_rng(seed))
        curve = fit_curve(Z, r, 5, 0.5)(fresh)[0]
        fits = least_squares(Z, r, fresh), curve, least_squares(Z, r, fresh, quadratic=True)
        scores.append([nrmse(fit, truth) for fit in fits])
    return [label, *(f"{score:.3f}" for score in np.mean(scores, axis=0))]


def _model_rows(
    label: str, model: Model, noise: dict[str, Noise], design: Design, runs: int, least_growth: float = -1.0
) -> list[list[str]]:
    """Train on the grid, and test on 50 random starts."""
    exact, window = dict.fromkeys(noise, Noise()), design.windows[0]
    sets = [simulate(model, exact, each) for each in (design, replace(design, grid=None, runs=50))]

    def noisy(data: LearningSet, target: str, rng: np.random.Generator) -> Rows:
        signals = {name: rng.normal(values, noise[name].floor) for name, values in data.signals.items()}
        Z, r = rows(replace(data, signals=signals), target, window)
        kept = rows(data, "mu_X", window)[1] > least_growth if "mu_X" in data.truth else slice(None)
        return Z[kept], r[kept]

    return [
        _row(
            f"{label}: {name}",
            runs,
            lambda rng, name=name: (noisy(sets[0], name, rng), noisy(sets[1], name, rng)),
        )
        for name in design.targets
    ]


def tables(runs: int) -> list[Table]:
    """The error on fresh data."""
    runs, oscillator, ecoli = max(runs // 2, 1), load_model("van-der-pol"), load_model("ecoli-light")
    found = []
    for label, sd in (("sd 0.2", 0.2), ("variance 0.2", 0.2**0.5)):
        found += _model_rows(f"Van der Pol, {label}", oscillator, {"y": Noise(floor=sd)}, VAN_DER_POL, runs)
    for X in (0.5, 2):
        found += _model_rows(
            f"E. coli, X(0) = {X}", ecoli.with_values(initial={"X": X}), ECOLI_NOISE, ECOLI, runs
        )
    found += _model_rows("E. coli, X(0) = 2, while mu_X > 0.2", ecoli, ECOLI_NOISE, ECOLI, runs, 0.2)
    for sd in (0, 0.05):
        found.append(
            _row(
                f"Monotone target, sd {sd}",
                runs,
                lambda rng, sd=sd: (monotone_rows(sd, rng), monotone_rows(sd, rng)),
            )
        )
    title = f"Alamir: RMS error over the target's sd on fresh data, {runs} noise realisations"
    return [Table(title, ["Case", "Linear", "Monotone curve", "Quadratic"], found)]


def draw(figure: "Figure") -> None:
    """The fitted curves' slopes, and the estimates on a fresh noisy run."""
    one = probe()
    learned = train(one.model, one.noise, VAN_DER_POL)
    estimates = observe(create_observer("learned-mho", one.model, one.noise, map=learned), one.samples)
    for (left, right), (name, curve) in zip(
        figure.subplots(2, 2, width_ratios=[1, 2]), learned.targets.items(), strict=True
    ):
        values = np.linspace(curve.lowest, curve.highest, len(curve.gamma))
        left.plot(values, np.gradient(curve.gamma, 1 / (len(values) - 1)))
        left.set(xlabel=name, ylabel="slope of Gamma", ylim=(0, None))
        right.plot(one.times, one.truth[name], "k--", label="truth")
        right.plot(one.times, column(estimates, name), ".-", linewidth=1, label="learned-mho")
        right.set(xlabel="time", ylabel=name)
        right.legend(loc="upper right")
    figure.suptitle("Alamir: the Van der Pol oscillator from the noisy sum of its states")
