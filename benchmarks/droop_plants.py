"""The horizon observers on random Droop plants, in the experiment of Goffaux and Vande Wouwer (2008)."""

import argparse
import sys

import numpy as np

from benchmarks.scenarios import droop_case, score
from observers import create_observer

# The greatest median RMS error of X and of Q.
TARGETS = {"joint-mhe": (0.85, 0.17), "robust-mhe": (1.5, 0.45)}


def main() -> int:
    """Print each observer's errors, and fail if one misses its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    cases = [droop_case(options.first_seed + index) for index in range(options.plants)]
    print(f"RMS error from day 5, median of {len(cases)} plants; share of samples within two sd")
    print(f"{'':12}{'X':>7}{'Q':>7}{'worst X':>9}{'failed':>8}  {'X, Q, S within 2 sd':22}target")
    missed = False
    for method, target in TARGETS.items():
        scores = [score(create_observer(method, case.model, case.noise).update, case) for case in cases]
        x, q = (np.median([s.rms[name] for s in scores]) for name in "XQ")
        failed = sum(s.failures > 0 for s in scores)
        covered = ", ".join(f"{np.mean([s.covered[name] for s in scores]):.1%}" for name in scores[0].covered)
        met = x <= target[0] and q <= target[1] and not failed
        missed |= not met
        worst = max(s.rms["X"] for s in scores)
        print(f"{method:12}{x:7.3f}{q:7.3f}{worst:9.2f}{failed:8}  {covered:22}{'met' if met else 'MISSED'}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
