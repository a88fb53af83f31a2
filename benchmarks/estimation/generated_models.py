"""Tries to make the truth escape from `interval` on random models, and not only on random plants.

Each is a network of reactions with random laws. Some use up a state that is gone already, or fill one to its
upper bound. A law is written twice: as text for the observer, and in Python for scipy.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from benchmarks.estimation.guarantee import pick
from observers import Interval, Model, Noise, Sample, Status, create_observer
from observers.model.schema import build_model

# Of the states a and b, a constant k, and the time t.
LAWS: dict[str, Callable[[float, float, float, float], float]] = {
    "1": lambda a, b, k, t: 1.0,
    "{a}": lambda a, b, k, t: a,
    "{a} / ({k} + {a})": lambda a, b, k, t: a / (k + a),
    "{a} / ({k} + {a} + {a}^2 / 3)": lambda a, b, k, t: a / (k + a + a * a / 3),
    "{a} / ({k} * {b} + {a} + 0.01)": lambda a, b, k, t: a / (k * b + a + 0.01),
    "{a}^2 / ({k}^2 + {a}^2)": lambda a, b, k, t: a * a / (k * k + a * a),
    "{k} / ({k} + {a})": lambda a, b, k, t: k / (k + a),
    "exp(-{a} / {k})": lambda a, b, k, t: math.exp(-a / k),
    "(1 - {a} / (3 * {k}))^0.7": lambda a, b, k, t: max(1 - a / (3 * k), 0) ** 0.7,
    "(1 - {a} / (3 * {k}))": lambda a, b, k, t: 1 - a / (3 * k),
    "min({a}, {k})": lambda a, b, k, t: min(a, k),
    "({a} - min({a}, {k}))": lambda a, b, k, t: a - min(a, k),
    "(1 - min({a}, {k}) / {k})": lambda a, b, k, t: 1 - min(a, k) / k,
    "tanh({a} - {b})": lambda a, b, k, t: math.tanh(a - b),
    "log10(1 + abs({a} - {k}))": lambda a, b, k, t: math.log10(1 + abs(a - k)),
    "(1 + sin({k} * time))": lambda a, b, k, t: 1 + math.sin(k * t),
    "cos({a})": lambda a, b, k, t: math.cos(a),
    "if(time > {k}, 1, 0.2)": lambda a, b, k, t: 1.0 if t > k else 0.2,
}
SAMPLES = 8


@dataclass(frozen=True)
class Reaction:
    """Its rate is r times the catalyst times each law, of which a tuple has the text, a, b and k."""

    r: str
    catalyst: str
    laws: list[tuple[str, str, str, str]]
    yields: dict[str, tuple[int, str]]  # by state, a sign and a parameter

    @property
    def text(self) -> str:
        return " * ".join([self.r, self.catalyst, *(law.format(a=a, b=b, k=k) for law, a, b, k in self.laws)])

    def rate(self, v: Mapping[str, float], time: float) -> float:
        factors = (LAWS[law](v[a], v[b], v[k], time) for law, a, b, k in self.laws)
        return v[self.r] * v[self.catalyst] * math.prod(factors)


def generate(rng: np.random.Generator) -> tuple[Model, list[Reaction]]:
    """The first state is fed, and the output y is the first reaction's rate."""
    names, parameters = list("ABCD"[: rng.integers(2, 5)]), {}

    def around(value: float) -> list[float]:
        share = float(rng.choice([0, 0.02, 0.2]))
        return [round(value * (1 - share), 3), round(value * (1 + share), 3)]

    def constant(low: float, high: float) -> str:
        parameters[name := f"p{len(parameters)}"] = around(rng.uniform(low, high))
        return name

    def some(options: list[str], count: int) -> list[str]:
        return [str(each) for each in rng.choice(options, count, replace=False)]

    reactions = []
    for _ in range(rng.integers(1, 4)):
        laws = [(law, *some(names, 2), constant(0.2, 2)) for law in some(list(LAWS), rng.integers(1, 3))]
        changed = some(names, rng.integers(1, len(names) + 1))
        yields = {name: (1 if index % 2 else -1, constant(0.3, 2)) for index, name in enumerate(changed)}
        reactions.append(Reaction(constant(0.1, 0.8), some(names, 1)[0], laws, yields))
    states, derivatives = {}, {}
    for name in names:
        start = around(rng.uniform(0.1, 2) * (rng.random() > 0.15))
        states[name] = {"initial": start, "bounds": [0, start[1] + 0.2 if rng.random() < 0.2 else math.inf]}
        made = [
            f"{r.yields[name][0]} * {r.yields[name][1]} * v{i}"
            for i, r in enumerate(reactions)
            if name in r.yields
        ]
        derivatives[name] = " + ".join([f"D_ * ({'feed' if name == 'A' else 0} - {name})", *made])
    document = {
        "time_unit": "h",
        "states": states,
        "parameters": parameters,
        "inputs": {"D_": {"role": "dilution"}, "feed": around(rng.uniform(1, 5))},
        "rates": {f"v{index}": reaction.text for index, reaction in enumerate(reactions)},
        "derivatives": derivatives,
        "outputs": {"y": "v0"},
    }
    return build_model(document, "generated", ""), reactions


def run(seed: int) -> tuple[int, int, int, bool]:
    """The counts of checks, escapes and alarms, and whether a state came to rest on a bound."""
    rng = np.random.default_rng(seed)
    model, reactions = generate(rng)
    states = {name: state for name, state in model.states.items() if name != model.clock}
    lower, upper = np.array([(state.bounds.lower, state.bounds.upper) for state in states.values()]).T
    v = {name: pick(value, rng) for name, value in model.values.items()} | {
        "feed": pick(model.inputs["feed"].value, rng)
    }

    def slopes(x: np.ndarray, time: float, D: float) -> np.ndarray:
        now = v | dict(zip(states, np.clip(x, lower, upper).tolist(), strict=True))
        f = {name: D * (v["feed"] * (name == "A") - now[name]) for name in states}
        for reaction in reactions:
            rate = reaction.rate(now, time)
            for name, (sign, size) in reaction.yields.items():
                f[name] += sign * v[size] * rate
        return np.clip(list(f.values()), 1e8 * (lower - x), 1e8 * (upper - x))

    sensor, noise = str(rng.choice([*states, "y"])), Noise(bound=0.02, relative_bound=rng.choice([0, 0.1]))
    observer, time = create_observer("interval", model, {sensor: noise}), 0.0
    x, checks, escapes, alarms, rested = np.array([v[name] for name in states]), 0, 0, 0, False
    for _ in range(SAMPLES):
        truth = dict(zip(states, np.clip(x, lower, upper).tolist(), strict=True))
        truth["y"], D = reactions[0].rate(v | truth, time), rng.uniform(0, 0.5) * (rng.random() < 0.5)
        error = 0.999 * max(noise.bound, noise.relative_bound * abs(truth[sensor]))
        estimate = observer.update(
            Sample(time, {sensor: truth[sensor] + pick(Interval(-error, error), rng)}, {"D_": D})
        )
        alarms += estimate.status in (Status.CONTRADICTED, Status.FAILED)
        for name, value in truth.items():
            slack = 1e-6 * (1 + abs(value))  # of scipy's integration
            checks += 1
            escapes += (
                not estimate.lower.get(name, -np.inf) - slack
                <= value
                <= estimate.upper.get(name, np.inf) + slack
            )
        before, span = x, (time, time := time + rng.uniform(0.1, 1))
        with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
            try:
                x = odeint(slopes, x, span, (D,), rtol=1e-10, atol=1e-12, mxstep=20_000)[-1]
            except ODEintWarning:  # the plant itself has run away
                break
        rested |= bool((((x < 1e-9) & (before > 1e-3)) | (x > upper - 1e-9)).any())
        if not x.max() < 100:
            break
    return checks, escapes, alarms, rested


def main() -> int:
    """Print the counts, and fail on any escape or false alarm."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    results = np.array([run(seed) for seed in range(parser.parse_args().models)])
    checks, escapes, alarms, rested = results.sum(axis=0)
    print(f"{len(results)} models, in {rested} of which a state came to rest on a bound")
    print(f"{checks} checks, {escapes} escapes, {alarms} false alarms")
    if escapes or alarms:
        print("Seeds:", *np.flatnonzero(results[:, 1:3].any(axis=1)))
    return int(escapes + alarms > 0)


if __name__ == "__main__":
    sys.exit(main())
