"""The model-based observers on random Droop plants, in the experiment of Goffaux and Vande Wouwer (2008).

The median of 30 plants depends on which 30 were drawn, so a target is also checked on each set of 30.
"""

import argparse
import sys
from collections.abc import Sequence

import numpy as np

from benchmarks.estimation.scenarios import Score, droop_case, score
from observers import create_observer

# The greatest median RMS error of X and of Q.
TARGETS = {"joint-mhe": (0.85, 0.17), "robust-mhe": (1.5, 0.45)}
SET_SIZE = 30
OBSERVERS = [
    *((method, {}) for method in ("joint-mhe", "robust-mhe", "mhe", "ekf", "ukf")),
    *((method, {"estimate": "all"}) for method in ("ekf", "ukf")),
]


def report(label: str, scores: Sequence[Score], target: tuple[float, float] | None) -> bool:
    """Print one row, and tell whether it meets the target."""
    x, q = (np.median([s.rms[name] for s in scores]) for name in "XQ")
    worst, failed = max(s.rms["X"] for s in scores), sum(s.failures > 0 for s in scores)
    met = target is None or bool(x <= target[0] and q <= target[1] and not failed)
    covered = "".join(f"{np.mean([s.covered[name] for s in scores]):7.1%}" for name in scores[0].covered)
    verdict = "" if target is None else "met" if met else "missed"
    print(f"{label:18}{x:7.3f}{q:7.3f}{worst:9.2f}{failed:8}{covered:25}{verdict}", flush=True)
    return met


def main() -> int:
    """Print the errors, and fail if an observer misses its target over all the plants."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=5, help=f"of {SET_SIZE} plants each")
    parser.add_argument("--method", action="append", choices=sorted({method for method, _ in OBSERVERS}))
    options = parser.parse_args()
    cases = [droop_case(seed) for seed in range(SET_SIZE * options.sets)]
    print(
        f"{'Median RMS error':18}{'X':>7}{'Q':>7}{'worst X':>9}{'failed':>8}  X, Q, S within 2 sd    target"
    )
    met = True
    for method, settings in OBSERVERS:
        if options.method and method not in options.method:
            continue
        scores = [score(create_observer(method, c.model, c.noise, **settings).update, c) for c in cases]
        target = TARGETS.get(method)
        met &= report(method + ", estimating" * bool(settings), scores, target)
        for first in range(0, len(scores), SET_SIZE) if target else ():
            report(f"  seeds {first}-{first + SET_SIZE - 1}", scores[first : first + SET_SIZE], target)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
