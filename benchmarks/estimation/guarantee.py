"""Tries to make the truth escape from `interval`, on random digesters and random Droop cultures.

Parameters, the inlet, the noise and the start each lie exactly on a bound half of the time, and the rates and
the inlet jump every half day. The plants' equations are written out here, and integrated by scipy.
"""

import argparse
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

from benchmarks.estimation.papers import moisan
from observers import Interval, Model, Noise, Sample, Status, create_observer, load_model
from observers.arrays import Array

WIDEST_S = 3.9  # the target for the mean width on the reference digester
Slopes = Callable[[list[float], Mapping[str, float]], list[float]]


@dataclass(frozen=True)
class Trial:
    """What the observer is told, and how the true plant is made from it. The first state is measured."""

    model: Model
    slopes: Slopes
    jumping: tuple[str, ...]
    eps: float
    fastest_dilution: float


def _digester(state: list[float], p: Mapping[str, float]) -> list[float]:
    x, s = state
    mu = p["mu0"] * s / (p["ks"] + s + s * s / p["ki"])
    return [(mu - p["alpha"] * p["D"]) * x, p["D"] * (p["s_in"] - s) - p["k"] * mu * x]


def _droop(state: list[float], p: Mapping[str, float]) -> list[float]:
    X, Q, S = state
    rho, mu = p["rho_m"] * S / (abs(S) + p["k_S"]), p["mu_bar"] * max(0.0, 1 - p["k_Q"] / Q)
    return [(mu - p["D"]) * X, rho - mu * Q, p["D"] * (p["S_in"] - S) - rho * X]


def _around(value: float, share: float) -> Interval:
    return Interval(value * (1 - share), value * (1 + share))


def digester(rng: np.random.Generator) -> Trial:
    """mu0 and the inlet are known within up to 20 %. In half of the trials, so is everything else."""
    ranges = {"ks": (4, 20), "ki": (30, 400), "k": (40, 350), "alpha": (0.3, 1)}
    doubt, x = rng.choice([0, 0.2]), rng.uniform(0.1, 1)
    parameters = {name: _around(rng.uniform(*ends), rng.uniform(0, doubt)) for name, ends in ranges.items()}
    model = load_model("haldane-digester").with_values(
        parameters=parameters | {"mu0": _around(rng.uniform(0.5, 1.2), rng.uniform(0, 0.2))},
        initial={"x": _around(x, 0.8), "s": Interval(0, rng.uniform(10, 150))},
        inputs={"s_in": _around(rng.uniform(30, 150), rng.uniform(0, 0.2))},
        input_tolerance={"s_in": 0},
    )
    return Trial(model, _digester, ("mu0", "s_in"), x * rng.uniform(0.002, 0.1), 1.0)


def droop(rng: np.random.Generator) -> Trial:
    """The wide intervals of Goffaux and Vande Wouwer, and an inlet known within up to 10 %."""
    model = load_model("droop").with_values(inputs={"S_in": _around(100, rng.uniform(0, 0.1))})
    return Trial(model, _droop, ("rho_m", "mu_bar", "S_in"), rng.uniform(0.05, 3), 1.0)


def pick(interval: Interval, rng: np.random.Generator) -> float:
    """On a bound half of the time."""
    inside = rng.uniform(interval.lower, interval.upper)
    return float(rng.choice([interval.lower, interval.upper, inside, inside]))


def truth(trial: Trial, days: int, rng: np.random.Generator) -> Iterator[tuple[float, float, list[float]]]:
    """The time, the dilution rate from then on, and the state, twenty times a day."""
    declared = {
        name: entry.value
        for part in (trial.model.parameters, trial.model.inputs)
        for name, entry in part.items()
    }
    p = {name: pick(interval, rng) for name, interval in declared.items()}
    state = [pick(entry.value, rng) for entry in trial.model.states.values()]

    def slopes(y: Array, _: float) -> list[float]:
        return trial.slopes(y.tolist(), p)

    for half_day in range(2 * days):
        p |= {name: pick(declared[name], rng) for name in trial.jumping}
        if half_day % 6 == 0:
            p["D"] = rng.uniform(0, trial.fastest_dilution) * (rng.random() > 0.2)
        times = (10 * half_day + np.arange(11)) / 20
        path = odeint(slopes, state, times, rtol=1e-12, atol=1e-14, mxstep=10**6)
        *rows, state = np.maximum(path, 0.0).tolist()
        yield from ((time, p["D"], row) for time, row in zip(times.tolist(), rows, strict=False))


def run(
    make: Callable[[np.random.Generator], Trial], seed: int, days: int = 30, **settings: object
) -> list[int]:
    """The counts of checks, escapes, alarms and missing bounds. There is no slack in a check."""
    rng = np.random.default_rng(seed)
    trial, every, counts = make(rng), rng.choice([1, 2, 5, 20]), [0, 0, 0, 0]
    measured = next(iter(trial.model.states))
    observer = create_observer("interval", trial.model, {measured: Noise(bound=trial.eps)}, **settings)
    for index, (time, D, state) in enumerate(truth(trial, days, rng)):
        # Just inside, so that rounding the reading cannot put it outside.
        reading = {measured: state[0] + pick(Interval(-trial.eps, trial.eps), rng) * (1 - 1e-12)}
        if index % every and rng.random() < 0.8:
            observer.hold(time, {"D": D})
            continue
        estimate = observer.update(Sample(time, {} if index % every else reading, {"D": D}))
        counts[2] += estimate.status in (Status.CONTRADICTED, Status.FAILED)
        for name, value in zip(trial.model.states, state, strict=True):
            counts[0] += 1
            counts[1] += not estimate.lower.get(name, -np.inf) <= value <= estimate.upper.get(name, np.inf)
            counts[3] += name not in estimate.lower or name not in estimate.upper
    return counts


def main() -> int:
    """Print the counts, and fail on any escape or false alarm, or if the bounds are too wide."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=500)
    plants, failures = parser.parse_args().plants, 0
    print(f"{f'{plants} plants each':28}{'checks':>10}{'escapes':>9}{'alarms':>8}{'unbounded':>11}")
    for label, make, settings in (
        ("digester, closed form", digester, {}),
        ("digester, steps of 0.5 d", digester, {"step": 0.5}),
        ("digester, general method", digester, {"closed_form": False}),
        ("Droop", droop, {}),
    ):
        checks, *bad = np.sum([run(make, seed, **settings) for seed in range(plants)], axis=0)
        print(f"{label:28}{checks:10}{bad[0]:9}{bad[1]:8}{bad[2]:11}", flush=True)
        failures += sum(bad)
    cases = map(moisan.case, range(100))
    width = np.mean([moisan.score(create_observer("interval", c.model, c.noise), c)[3] for c in cases])
    print(f"Mean width of s on the reference digester: {width:.3f} (at most {WIDEST_S})")
    return int(failures > 0 or width > WIDEST_S)


if __name__ == "__main__":
    sys.exit(main())
