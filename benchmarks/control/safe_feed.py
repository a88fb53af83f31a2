"""The example `haldane-safe-feed` on random plants: is the limit kept, and how much is fed?"""

import argparse
import sys

import numpy as np

from benchmarks.control.closed_loop import Loop
from hil.experiment.load import load_experiment
from hil.experiment.schema import Experiment

LIMIT, LEAST_MEAN_RATE = 20.0, 0.83


def digester(experiment: Experiment, seed: int, *, harsh: bool = False) -> Loop:
    """The reference start, with mu0 and the inlet's error drawn once.

    A harsh plant instead jumps between the ends of both intervals every half day.
    """
    rng, model = np.random.default_rng(seed), experiment.require_model()
    mu0, tolerance = model.parameters["mu0"].value, model.inputs["s_in"].tolerance
    draws = rng.choice([-1.0, 1.0], (61, 2)) if harsh else np.tile(rng.uniform(-1, 1, 2), (61, 1))

    def hidden(time: float, nominal: dict[str, float]) -> dict[str, float]:
        growth, inlet = draws[int(2 * time)]
        return {"mu0": mu0.mid + growth * mu0.half_width, "s_in": nominal["s_in"] * (1 + inlet * tolerance)}

    return Loop(experiment, model.with_values(initial=experiment.file.emulator.initial), rng, hidden)


def main() -> int:
    """Fail if a plant passes the limit, or the mean rate misses its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--harsh", action="store_true", help="plants that jump between their bounds")
    options = parser.parse_args()
    experiment = load_experiment("haldane-safe-feed")
    peaks, rates = [], []
    for seed in range(options.plants):
        loop = digester(experiment, seed, harsh=options.harsh).run()
        peaks.append(loop.truth("s").max())
        rates.append(np.mean(loop.rates))
    broken = sum(peak > LIMIT for peak in peaks)
    print(f"{broken} of {len(peaks)} plants pass s = {LIMIT:g} mmol/L; the highest s is {max(peaks):.2f}")
    print(f"mean D {np.mean(rates):.3f} /d (target {LEAST_MEAN_RATE}), {min(rates):.3f} to {max(rates):.3f}")
    return int(broken > 0 or np.mean(rates) < LEAST_MEAN_RATE)


if __name__ == "__main__":
    sys.exit(main())
