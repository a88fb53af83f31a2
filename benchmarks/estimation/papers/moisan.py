"""Moisan and Bernard (2005): bounds on a digester's substrate from its biomass."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.estimation.papers.results import Table, column, observe
from benchmarks.estimation.scenarios import Case, held, simulate
from observers import Model, Noise, Observer, Sample, create_observer, load_model
from observers.enclosure.bundle import Bundle

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EPS = 0.01
DILUTION = {0: 0.4, 8: 0.7, 15: 0.25, 22: 0.9}
INLET = {0: 80, 5: 100, 12: 60, 20: 90}
ALL_GAINS = {"theta1": list(range(-10, 3, 2)), "theta2": list(range(0, 101, 10))}


def case(seed: int | None, days: float = 30) -> Case:
    """The digester sampled ten times a day, with uniform noise unless the seed is None."""
    model, times = load_model("haldane-digester"), np.arange(round(10 * days) + 1) / 10
    D, s_in = held(DILUTION, times), held(INLET, times)
    truth = simulate(model.with_values(initial={"x": 0.5, "s": 10}), times, {"D": D, "s_in": s_in})
    y = truth["x"] + (0 if seed is None else np.random.default_rng(seed).uniform(-EPS, EPS, len(times)))
    rows = np.column_stack([times, y, D, s_in]).tolist()
    samples = [Sample(t, {"x": x}, {"D": rate, "s_in": inlet}) for t, x, rate, inlet in rows]
    return Case(model, {"x": Noise(bound=EPS)}, samples, truth, settled=5.0)


class HeldReading(Bundle):
    """The paper's observer taken literally: the last reading stands for the true biomass."""

    def spread(self, y: Any, inputs: Any, time: float) -> tuple[float, float]:
        """No allowance for noise or for time."""
        return sum(y) / 2, sum(y) / 2

    def clashes(self, box: Any, y: Any) -> bool:
        """It has no alarm."""
        return False


def _member(kind: type[Bundle], theta1: float, theta2: float, decoupled: bool) -> Callable[..., Observer]:
    settings = {"theta1": [theta1], "theta2": [theta2], "restart_every": math.inf, "decoupled": decoupled}
    return partial(kind.create, settings=settings)


OBSERVERS: dict[str, Callable[[Model, Any], Observer]] = {
    "coupled (-10, 0), last reading held": _member(HeldReading, -10, 0, False),
    "coupled (-4, 50)": _member(Bundle, -4, 50, False),
    "coupled bundle": partial(create_observer, "interval-bundle", **ALL_GAINS, decoupled=False),
    "decoupled (-10, 0), last reading held": _member(HeldReading, -10, 0, True),
    "decoupled (-4, 50)": _member(Bundle, -4, 50, True),
    "decoupled (-10, 0)": _member(Bundle, -10, 0, True),
    "`interval-bundle`, no restarts": partial(
        create_observer, "interval-bundle", **ALL_GAINS, restart_every=math.inf
    ),
    "`interval-bundle`": partial(create_observer, "interval-bundle", **ALL_GAINS),
    "`interval`, `closed_form = false`": partial(create_observer, "interval", closed_form=False),
    "`interval`": partial(create_observer, "interval"),
}


def score(observer: Observer, one: Case) -> list[float]:
    """The shares of samples with x and with s outside their bounds, and the mean widths of x and s."""
    estimates, escapes, widths = observe(observer, one.samples), [], []
    for name in ("x", "s"):
        lower, upper = column(estimates, name, "lower"), column(estimates, name, "upper")
        escapes.append(float(np.mean(~((lower <= one.truth[name]) & (one.truth[name] <= upper)))))
        widths.append(float(np.mean((upper - lower)[one.times >= one.settled])))
    return escapes + widths


def tables(runs: int) -> list[Table]:
    """Escapes and widths."""
    cases, rows = [case(seed) for seed in range(runs)], []
    for label, create in OBSERVERS.items():
        x, s, *widths = np.mean([score(create(one.model, one.noise), one) for one in cases], axis=0)
        rows.append([label, f"{100 * x:.2g} %", f"{100 * s:.2g} %", *(f"{width:.3g}" for width in widths)])
    header = ["Observer", "x outside", "s outside", "x width", "s width"]
    return [
        Table(f"Moisan and Bernard: the digester, {runs} noise realisations, widths from day 5", header, rows)
    ]


def draw(figure: "Figure") -> None:
    """The truth between the bounds of three observers."""
    one, axes = case(0), figure.subplots(2, sharex=True)
    for label in ("coupled bundle", "`interval-bundle`", "`interval`"):
        estimates = observe(OBSERVERS[label](one.model, one.noise), one.samples)
        for plot, name in zip(axes, "xs", strict=True):
            bounds = column(estimates, name, "lower"), column(estimates, name, "upper")
            plot.fill_between(
                one.times, *bounds, alpha=0.2 if "coupled" in label else 0.6, label=label.strip("`")
            )
    for plot, name, limits in zip(axes, "xs", [(0.35, 0.8), (0, 110)], strict=True):
        plot.plot(one.times, one.truth[name], "k", linewidth=1, label="truth")
        plot.set(ylabel=f"{name} ({one.model.states[name].unit})", ylim=limits)
    axes[0].legend()
    axes[1].set_xlabel("time (d)")
    figure.suptitle("Moisan and Bernard: guaranteed bounds on a digester")
