"""The example `turbidostat` with many seeds: its density and its reported rate, as growth doubles."""

import argparse
import sys

import numpy as np

from benchmarks.control.closed_loop import Loop
from hil.experiment.load import load_experiment
from hil.experiment.schema import Experiment

SET_POINT, DOUBLING_H, RELEARNING_H = 0.5, 12.0, 2.0
DENSITY_TARGET, RATE_TARGET = 0.03, 0.05


def growth_rate(time_h: float) -> float:
    """Per hour."""
    return 0.4 if time_h < DOUBLING_H else 0.8


def culture(experiment: Experiment, seed: int) -> Loop:
    """The example's own plant."""
    plant = experiment.require_model().with_values(initial=experiment.file.emulator.initial)
    return Loop(experiment, plant, np.random.default_rng(seed), lambda time, _: {"mu": growth_rate(time)})


def errors(loop: Loop, settled_h: float = 5.0) -> tuple[float, float]:
    """The worst relative error of the true density, and of the reported rate but for its relearning."""
    reports = [(each["growth-rate"]["time_s"] / 3600, each["growth-rate"]["values"]) for each in loop.history]
    rates = [
        values["mu"] / growth_rate(time_h)
        for time_h, values in reports
        if time_h >= settled_h and not DOUBLING_H <= time_h < DOUBLING_H + RELEARNING_H
    ]
    densities = loop.truth("OD", since=settled_h) / SET_POINT
    return float(np.abs(densities - 1).max()), max(abs(rate - 1) for rate in rates)


def main() -> int:
    """Fail if any seed misses a target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    experiment, seeds = load_experiment("turbidostat"), parser.parse_args().seeds
    density, rate = np.max([errors(culture(experiment, seed).run()) for seed in range(seeds)], axis=0)
    print(f"Worst of {seeds} seeds: OD is off by {density:.1%} (target {DENSITY_TARGET:.0%})")
    print(
        f"The rate is off by {rate:.1%} (target {RATE_TARGET:.0%}), but for {RELEARNING_H:g} h of relearning"
    )
    return int(density > DENSITY_TARGET or rate > RATE_TARGET)


if __name__ == "__main__":
    sys.exit(main())
