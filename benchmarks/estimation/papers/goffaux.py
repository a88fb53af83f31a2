"""Goffaux and Vande Wouwer (2008): receding horizons on a Droop chemostat, beside the Kalman filters."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks.estimation.papers.results import Table, column
from benchmarks.estimation.scenarios import DROOP_PAPER, Case, Score, droop_case, score
from observers import Model, create_observer, draw_plant

WRONG = {"rho_m": 13.95, "k_S": 0.084, "mu_bar": 3.0, "k_Q": 1.44}
_Contestant = Callable[[Case, int], Score]


def _first_guess(model: Model, seed: int) -> Model:
    drawn = draw_plant(model, np.random.default_rng([seed, 1]))
    return model.with_values(initial={name: state.value for name, state in drawn.states.items()})


def published(
    method: str, horizon: int, weight: float, parameters: dict | None = None, **more: str
) -> _Contestant:
    """As in the paper: M = weight I, the first guess is random, and no reading is screened."""

    def run(case: Case, seed: int) -> Score:
        model = _first_guess(case.model, seed).with_values(parameters=parameters)
        settings = {
            "scale": dict.fromkeys("XQS", 1),
            "prior_weight": weight,
            "offset_gain": 0,
            "outlier_threshold": math.inf,
        }
        return score(
            create_observer(method, model, case.noise, horizon=horizon, **settings, **more).update, case
        )

    return run


def ours(method: str, **settings: str) -> _Contestant:
    """With its defaults."""
    return lambda case, _: score(create_observer(method, case.model, case.noise, **settings).update, case)


def uncorrected(case: Case, seed: int) -> Score:
    """The mid-interval model, which is an observer that is given no measurement."""
    blind = replace(case, samples=[replace(sample, measurements={}) for sample in case.samples])
    return published("mhe", 1, 1)(blind, seed)


WRONG_MHE = "mhe, wrong model, N = 4, M = 0.1 I"
BOX = "robust-mhe, box, N = 5, M = I"
MINMAX = "minmax-mhe, N = 4, M = 0.1 I"
CONTESTANTS = {
    "no correction": uncorrected,
    WRONG_MHE: published("mhe", 4, 0.1, WRONG),
    "mhe, N = 5, M = I": published("mhe", 5, 1),
    BOX: published("robust-mhe", 5, 1),
    "robust-mhe, ball, N = 5, M = I": published("robust-mhe", 5, 1, form="ball"),
    MINMAX: published("minmax-mhe", 4, 0.1),
    "robust-mhe, defaults": ours("robust-mhe"),
    "ekf": ours("ekf"),
    "ekf, estimating": ours("ekf", estimate="all"),
    "ukf": ours("ukf"),
    "ukf, estimating": ours("ukf", estimate="all"),
    "joint-mhe": ours("joint-mhe"),
}


def tables(runs: int) -> list[Table]:
    """The errors, and how often the truth is within two standard deviations."""
    paper = [droop_case(seed, parameters=DROOP_PAPER) for seed in range(min(runs, 30))]
    random = [droop_case(seed) for seed in range(runs)]
    errors, coverage = [], []
    for label, contestant in CONTESTANTS.items():
        limit = 3 if label == MINMAX else runs
        on_paper, on_random = (
            [contestant(c, i) for i, c in enumerate(cases[:limit])] for cases in (paper, random)
        )
        medians = [
            np.median([s.rms[name] for s in scores]) for scores in (on_paper, on_random) for name in "XQ"
        ]
        worst, failed = max(s.rms["X"] for s in on_random), sum(s.failures > 0 for s in on_paper + on_random)
        errors.append([label, *(f"{value:.2f}" for value in (*medians, worst)), str(failed)])
        if on_random[0].covered:
            shares = [np.mean([s.covered[name] for s in on_random]) for name in "XQS"]
            coverage.append([label, *(f"{share:.1%}" for share in (*shares, np.mean(shares)))])
    return [
        Table(
            f"Droop: median RMS error from day 5, over {len(paper)} runs of the paper's plant "
            f"and {runs} random plants (at most 3 of each for minmax-mhe)",
            ["Observer", "Paper's X", "Q", "Random X", "Q", "Worst X", "Failed runs"],
            errors,
        ),
        Table("Random plants: samples within two sd of the truth", ["Observer", *"XQS", "All"], coverage),
    ]


def draw(figure: Figure) -> None:
    """The paper's figures 1 and 2, with `joint-mhe` added."""
    case = droop_case(0, parameters=DROOP_PAPER)
    axes = dict(zip("XQS", figure.subplots(3, sharex=True), strict=True))
    axes["X"].plot(
        case.times, [s.measurements["X"] for s in case.samples], ".", color="0.6", label="measured"
    )
    for name, axis in axes.items():
        axis.plot(case.times, case.truth[name], color="black", linewidth=2.5, label="truth")
        axis.set_ylabel(f"{name} ({case.model.states[name].unit})")
    for label in (WRONG_MHE, MINMAX, BOX, "joint-mhe"):
        estimates = CONTESTANTS[label](case, 0).estimates
        for name, axis in axes.items():
            axis.plot(case.times, column(estimates, name), linewidth=1.2, label=label)
    axes["S"].set_xlabel("time (d)")
    axes["S"].set_yscale("symlog", linthresh=0.1)
    axes["S"].set_ylim(bottom=0)
    figure.legend(*axes["X"].get_legend_handles_labels(), loc="outside upper center", ncols=3)
