"""The horizon observers on random Droop plants, in the experiment of Goffaux and Vande Wouwer (2008).

The median of 30 plants depends on which 30 were drawn, so several sets are shown, and then all together.
"""

import argparse
import sys
from collections.abc import Sequence

import numpy as np

from benchmarks.scenarios import Score, droop_case, score
from observers import create_observer

# The greatest median RMS error of X and of Q.
TARGETS = {"joint-mhe": (0.85, 0.17), "robust-mhe": (1.5, 0.45)}
SET_SIZE = 30


def report(label: str, scores: Sequence[Score], target: tuple[float, float]) -> bool:
    """Print one row, and tell whether it meets the target."""
    x, q = (np.median([s.rms[name] for s in scores]) for name in "XQ")
    worst, failed = max(s.rms["X"] for s in scores), sum(s.failures > 0 for s in scores)
    met = bool(x <= target[0] and q <= target[1] and not failed)
    print(f"  {label:16}{x:7.3f}{q:7.3f}{worst:9.2f}{failed:8}  {'met' if met else 'missed'}", flush=True)
    return met


def main() -> int:
    """Print the errors, and fail if an observer misses its target over all the plants."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=5, help=f"of {SET_SIZE} plants each")
    cases = [droop_case(seed) for seed in range(SET_SIZE * parser.parse_args().sets)]
    print(f"{'Median RMS error':18}{'X':>7}{'Q':>7}{'worst X':>9}{'failed':>8}  target")
    met = True
    for method, target in TARGETS.items():
        print(f"{method:18}{target[0]:7.3f}{target[1]:7.3f}  at most")
        scores = [score(create_observer(method, case.model, case.noise).update, case) for case in cases]
        for first in range(0, len(scores), SET_SIZE):
            report(f"seeds {first}-{first + SET_SIZE - 1}", scores[first : first + SET_SIZE], target)
        met &= report(f"all {len(scores)}", scores, target)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
