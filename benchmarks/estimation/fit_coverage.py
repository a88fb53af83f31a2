"""How often the 95 % intervals of `hil fit` hold the truth, on simulated plants with noisy sensors.

Each plant is drawn from an example's intervals, and fitted with the command's default settings.
"""

import argparse
import sys
from collections import defaultdict

import numpy as np

from hil.analysis.evaluation import cases
from hil.analysis.fitting.search import fit
from hil.analysis.fitting.unknowns import choose_unknowns
from hil.experiment.load import load_experiment

TARGET = 0.9


def trials(example, count, starts=8):
    """By symbol and for each plant: whether its interval held, and its share of the declared width."""
    experiment = load_experiment(example)
    outcomes = defaultdict(list)
    for case in cases.random(experiment, count, seed=0, every_s=None, until_s=None):
        plant, recording = case.draw(experiment)[0], case.simulate(experiment)
        unknowns = choose_unknowns(experiment.model, [recording], [], confine=False)
        for finding in fit(experiment, [recording], unknowns, starts).findings:
            unknown, interval = finding.unknown, finding.interval
            true = {**plant.parameters, **plant.states}[unknown.symbol].value.mid
            held = interval.lower <= true <= interval.upper
            outcomes[unknown.symbol].append((held, interval.half_width / unknown.declared.half_width))
    return {symbol: np.array(rows) for symbol, rows in outcomes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--example", default="droop-chemostat")
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    outcomes = trials(arguments.example, arguments.trials)
    print(f"{'symbol':10}{'held':>8}   median width, as a share of the declared")
    for symbol, rows in outcomes.items():
        print(f"{symbol:10}{rows[:, 0].sum():4.0f}/{len(rows):<4}{np.median(rows[:, 1]):6.2f}")
    return int(min(rows[:, 0].mean() for rows in outcomes.values()) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
