"""How wide the guaranteed bounds are, against the spread of the plants with no sensor at all.

The spread is that of plants drawn from the intervals, on a limit half of the time. So it is a little less
than the true one. Both are averaged over the run. The sensors' errors are within three of their sd.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from benchmarks.estimation.guarantee import pick
from benchmarks.estimation.mismatch.cultures import REPORTED, Culture
from benchmarks.estimation.mismatch.runs import simulate
from observers import Sample, Simulator, Status, create_observer
from observers.arrays import Array
from observers.numerics.simulation import noisy

WIDEST = 3.0


def spread(culture: Culture, times: Array, inputs: dict[str, Array], plants: int = 200) -> dict[str, float]:
    """By state."""
    model, rng, runs = culture.model, np.random.default_rng(0), []
    simulator = Simulator(model, list(model.parameters), tolerance=1e-4)
    for _ in range(plants):
        initial, parameters = (
            {n: pick(e.value, rng) for n, e in part.items()} for part in (model.states, model.parameters)
        )
        runs.append(simulator.run(times, initial=initial, parameters=parameters, inputs=inputs).values)
    return {name: float(np.ptp([run[name] for run in runs], axis=0).mean()) for name in model.states}


def enclose(culture: Culture, seed: int) -> tuple[dict[str, float], int]:
    """Each state's mean width on one plant, and the count of escapes and false alarms."""
    rng = np.random.default_rng(seed)
    times, inputs, truth = simulate(culture, rng)
    noise = {
        n: replace(e, bound=3 * e.floor, relative_bound=3 * e.relative) for n, e in culture.noise.items()
    }
    read = {name: noisy(truth[name], each, rng) for name, each in noise.items()}
    observer = create_observer("interval", culture.model, noise)
    estimates = [
        observer.update(
            Sample(time, {n: y[k] for n, y in read.items()}, {n: u[k] for n, u in inputs.items()})
        )
        for k, time in enumerate(times)
    ]
    widths, faults = {}, sum(e.status in (Status.CONTRADICTED, Status.FAILED) for e in estimates)
    for name in culture.model.states:
        lower, upper = np.array(
            [(e.lower.get(name, -np.inf), e.upper.get(name, np.inf)) for e in estimates]
        ).T
        slack = 1e-8 * (1 + truth[name])  # of scipy's integration
        faults += int(np.sum((truth[name] < lower - slack) | (truth[name] > upper + slack)))
        widths[name] = float(np.mean(upper - lower))
    return widths, faults


def main() -> int:
    """Print the ratios, and fail on any escape or if one is too large."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=4)
    plants, met = parser.parse_args().plants, True
    print(f"{'':16}{'escapes':>8}   width over spread, for the worst plant")
    for culture in REPORTED:
        spreads = spread(culture, *simulate(culture, np.random.default_rng(0))[:2])
        widths, faults = zip(*(enclose(culture, seed) for seed in range(plants)), strict=True)
        ratios = {n: max(each[n] for each in widths) / size for n, size in spreads.items() if size > 1e-6}
        print(
            f"{culture.name:16}{sum(faults):8}  ",
            *(f"{n} {ratio:.2f} " for n, ratio in ratios.items()),
            flush=True,
        )
        met &= not any(faults) and max(ratios.values()) <= WIDEST
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
