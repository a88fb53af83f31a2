"""One seeded run of a culture, as it is or with one thing wrong, and an observer's record on it."""

from dataclasses import dataclass, replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import odeint

from benchmarks.estimation.mismatch.cultures import Culture
from benchmarks.estimation.scenarios import Case, held, measure
from observers import Interval, Noise, Status, create_observer, with_sensor_errors
from observers.arrays import Array

SENSOR_FAULTS = ("drift", "offset", "gain", "lag")
MISMATCHES = (*SENSOR_FAULTS, "law", "shift", "outside", "noise")
SAMPLES = 240
LAB_EVERY = 40  # samples, so six results in a run
_SHORTFALL = 0.7  # of the key parameter: from mid-run on, or against its lower limit


def simulate(culture: Culture, rng: np.random.Generator, fault: str = "none") -> tuple[Array, dict, dict]:
    """The times, the inputs, and the truth. That has "lagged", the first sensor's signal as it lags."""
    model, times = culture.model, np.linspace(0, culture.length, SAMPLES + 1)
    inputs = {
        name: held(culture.inputs.get(name, {0: u.value.mid}), times) for name, u in model.inputs.items()
    }
    p = {name: rng.uniform(value.lower, value.upper) for name, value in model.values.items()}
    if fault == "outside":
        p[culture.key] = _SHORTFALL * model.values[culture.key].lower
    sensor, lag = next(iter(culture.noise)), fault_size(culture, "lag", 0)

    def evaluate(y: Array, k: int) -> tuple[list[float], dict[str, float]]:
        now = p | {name: float(u[k]) for name, u in inputs.items()}
        now |= dict(zip(model.states, np.maximum(y, 0).tolist(), strict=False))
        if fault == "shift" and k >= SAMPLES // 2:
            now[culture.key] *= _SHORTFALL
        slopes, outputs = culture.law(SimpleNamespace(**now), fault == "law")
        shown = {name: now[name] for name in model.states} | outputs
        # A concentration that is used up stays at zero.
        slopes = [max(slope, -1e7 * x / culture.length) for slope, x in zip(slopes, y, strict=False)]
        return [*slopes, (shown[sensor] - y[-1]) / lag], shown | {"lagged": y[-1]}

    y = np.tile([*(p[name] for name in model.states), 0.0], (len(times), 1))
    y[0, -1] = evaluate(y[0], 0)[1][sensor]
    changes = [k + 1 for u in inputs.values() for k in np.flatnonzero(np.diff(u))]
    for first, last in pairwise(sorted({0, *changes, SAMPLES // 2, SAMPLES})):
        span = slice(first, last + 1)
        y[span] = odeint(
            lambda x, _, k: evaluate(x, k)[0],
            y[first],
            times[span],
            (first,),
            rtol=1e-10,
            atol=1e-12,
            mxstep=10**5,
        )
    rows = [evaluate(x, k)[1] for k, x in enumerate(y)]
    return times, inputs, {name: np.array([row[name] for row in rows]) for name in rows[0]}


def fault_size(culture: Culture, fault: str, level: float) -> float:
    """For a signal whose RMS is `level`: 20 % of it by the end, 10 % of it, 15 %, or 3 % of the run."""
    sizes = {"drift": 0.2 * level / culture.length, "offset": 0.1 * level, "gain": 0.15}
    return sizes.get(fault, 0.03 * culture.length)


def case(culture: Culture, seed: int, fault: str = "none", *, lab: bool, declared: bool = False) -> Case:
    """A fault of a sensor goes either way. If `declared`, it is given an interval half as large again."""
    rng = np.random.default_rng([seed, *culture.name.encode()])
    times, inputs, truth = simulate(culture, rng, fault)
    model, noise, sensor = culture.model, culture.noise, next(iter(culture.noise))
    size = fault_size(culture, fault, float(np.sqrt(np.mean(truth[sensor] ** 2))))
    by, y = size * (-1) ** seed, truth[sensor]
    read = {"drift": y + by * times, "offset": y + by, "gain": y * (1 + by), "lag": truth["lagged"]}
    samples = measure(times, truth | {sensor: read.get(fault, y)}, inputs, noise, rng)
    if lab:
        errors = {name: Noise(0.05, 0.01 * truth[name].max()) for name in culture.lab}
        results = measure(times, truth, {}, errors, rng)[LAB_EVERY // 2 :: LAB_EVERY]
        samples = sorted([*(replace(r, noise=errors) for r in results), *samples], key=lambda s: s.time)
    if fault == "noise":
        noise = {name: Noise(each.relative / 5, each.floor / 5) for name, each in noise.items()}
    if declared:
        ends = {"gain": (1 - 1.5 * size, 1 + 1.5 * size), "lag": (size / 4, 1.5 * size)}
        model = with_sensor_errors(
            model, sensor, **{fault: Interval(*ends.get(fault, (-1.5 * size, 1.5 * size)))}
        )
    rows = np.searchsorted(times, [sample.time for sample in samples])
    states = {name: truth[name][rows] for name in culture.model.states}
    return Case(model, noise, samples, states, settled=0.1 * culture.length)


@dataclass(frozen=True)
class Record:
    """`coverage` is the share of states and samples within two sd, and `worst` that of the worst state."""

    coverage: float
    worst: float
    misfit: str  # the last such message
    failures: int

    @property
    def silent(self) -> bool:
        """Whether it was wrong, and never said so."""
        return self.coverage < 0.8 and not self.misfit


def observe(method: str, run: Case) -> Record:
    """With default settings, but that the Kalman filters estimate the parameters."""
    observer = create_observer(method, run.model, run.noise, estimate="all")
    estimates = [observer.update(sample) for sample in run.samples]
    shares = []
    for name, truth in run.truth.items():
        values, sd = np.array([(e.values.get(name, np.nan), e.sd.get(name, 0)) for e in estimates]).T
        shares.append(np.mean((np.abs(values - truth) <= 2 * sd)[run.times >= run.settled]))
    misfits = ["", *(e.message for e in estimates if e.status is Status.MISFIT)]
    failures = sum(e.status is Status.FAILED for e in estimates)
    return Record(float(np.mean(shares)), float(min(shares)), misfits[-1], failures)
