"""Seeded cases with a known truth, and an observer's score on one. The truth comes from scipy."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import odeint

from observers import Estimate, Model, Noise, Sample, Status, draw_plant, load_model
from observers.arrays import Array

DROOP_PAPER = {"rho_m": 9.3, "k_S": 0.105, "mu_bar": 2.0, "k_Q": 1.8}
DROOP_START = {"X": 0.1, "Q": 4.5, "S": 50.0}
DROOP_DILUTION = {0.0: 0.0, 7.5: 0.97, 12.5: 0.96, 16.5: 0.9, 17.5: 0.48, 24.5: 0.55}
DROOP_NOISE = Noise(relative=0.08, floor=1.5)


@dataclass(frozen=True)
class Case:
    """What an observer is told, and the truth at each sample. Errors count from `settled` on."""

    model: Model
    noise: Mapping[str, Noise]
    samples: Sequence[Sample]
    truth: Mapping[str, Array]
    settled: float = 0.0

    @property
    def times(self) -> Array:
        """When the samples were taken."""
        return np.array([sample.time for sample in self.samples])


@dataclass(frozen=True)
class Score:
    """By state, the RMS error and the share of samples within two sd."""

    estimates: Sequence[Estimate]
    rms: Mapping[str, float]
    covered: Mapping[str, float]
    failures: int
    seconds_per_step: float


def held(schedule: Mapping[float, float], times: Array) -> Array:
    """At each time, the latest value of a schedule."""
    return np.array(list(schedule.values()))[np.searchsorted(list(schedule), times + 1e-9) - 1]


def simulate(plant: Model, times: Array, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The states and outputs, at the middle of any interval. An input holds until the next time."""
    equations = plant.compile()
    p = [entry.value.mid for entry in plant.parameters.values()]
    u = np.empty((len(times), len(plant.inputs)))
    for column, (name, entry) in enumerate(plant.inputs.items()):
        u[:, column] = inputs.get(name, entry.value.mid)
    x = np.tile([entry.value.mid for entry in plant.states.values()], (len(times), 1))
    changes = np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1

    def slope(state: Array, _: float, now: list[float]) -> list[float]:
        return equations.derivatives(state.tolist(), now, p)

    for first, last in pairwise(sorted({0, *changes, len(times) - 1})):
        span = slice(first, last + 1)
        x[span] = odeint(
            slope, x[first], times[span], (u[first].tolist(),), rtol=1e-9, atol=1e-11, mxstep=10**5
        )
    y = np.array([equations.outputs(state, now, p) for state, now in zip(x, u, strict=True)])
    return dict(zip([*plant.states, *plant.outputs], [*x.T, *y.T], strict=True))


def measure(
    times: Array,
    truth: Mapping[str, Array],
    inputs: Mapping[str, Array],
    noise: Mapping[str, Noise],
    rng: np.random.Generator,
) -> list[Sample]:
    """Samples with Gaussian noise."""
    y = {
        n: rng.normal(truth[n], np.maximum(e.relative * np.abs(truth[n]), e.floor)) for n, e in noise.items()
    }
    return [
        Sample(float(t), {n: float(v[k]) for n, v in y.items()}, {n: float(v[k]) for n, v in inputs.items()})
        for k, t in enumerate(times)
    ]


def droop_case(seed: int, *, parameters: Mapping[str, float] | None = None, days: float = 33.5) -> Case:
    """The paper's chemostat and start, sampled every 6 hours, with random parameters unless given."""
    model, rng = load_model("droop"), np.random.default_rng(seed)
    plant = model.with_values(parameters=parameters) if parameters else draw_plant(model, rng)
    times = np.arange(0, days + 0.1, 0.25)
    inputs, noise = {"D": held(DROOP_DILUTION, times)}, {"X": DROOP_NOISE}
    truth = simulate(plant.with_values(initial=DROOP_START), times, inputs)
    return Case(model, noise, measure(times, truth, inputs, noise, rng), truth, settled=5.0)


def score(update: Callable[[Sample], Estimate], case: Case) -> Score:
    """Run an observer's `update` over a case. Time is CPU time. A truth of NaN is unknown."""
    started = time.process_time()
    estimates = [update(sample) for sample in case.samples]
    seconds = (time.process_time() - started) / len(estimates)
    rms, covered = {}, {}
    for name in filter(case.truth.__contains__, case.model.states):
        counted = np.flatnonzero((case.times >= case.settled) & np.isfinite(case.truth[name]))
        errors = (
            np.array([estimates[k].values.get(name, np.nan) for k in counted]) - case.truth[name][counted]
        )
        rms[name] = float(np.sqrt(np.mean(errors**2)))
        if name in estimates[-1].sd:
            covered[name] = float(
                np.mean(np.abs(errors) <= [2 * estimates[k].sd.get(name, 0) for k in counted])
            )
    return Score(estimates, rms, covered, sum(e.status is Status.FAILED for e in estimates), seconds)


def digester_case(seed: int, *, days: float = 30.0) -> Case:
    """The Haldane digester with a random growth rate and inlet error, sampled ten times a day."""
    model, rng = load_model("haldane-digester"), np.random.default_rng(seed)
    plant = draw_plant(model, rng).with_values(initial={"x": 0.5, "s": 10})
    times = np.arange(round(10 * days) + 1) / 10
    inputs = {
        "D": held({0: 0.4, 8: 0.7, 15: 0.25, 22: 0.9}, times),
        "s_in": held({0: 80, 5: 100, 12: 60, 20: 90}, times),
    }
    true_inlet = inputs["s_in"] * (1 + model.inputs["s_in"].tolerance * rng.uniform(-1, 1))
    truth, noise = simulate(plant, times, inputs | {"s_in": true_inlet}), {"x": Noise(floor=0.006)}
    return Case(model, noise, measure(times, truth, inputs, noise, rng), truth, settled=5.0)
