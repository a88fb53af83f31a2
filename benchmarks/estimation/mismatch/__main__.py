"""Does an observer say so when its model or its probe is wrong, and keep quiet when they are right?

A run is silent if under 80 % of its states' true values lie within two sd, and it never said `misfit`.
"""

import argparse
import sys

import numpy as np

from benchmarks.estimation.mismatch.cultures import CHOSEN_ON, REPORTED
from benchmarks.estimation.mismatch.runs import MISMATCHES, SENSOR_FAULTS, Record, case, observe

MOST_SILENT, MOST_FALSE, LEAST_COVERAGE = 0.2, 0.02, 0.9


def show(label: str, records: list[Record]) -> tuple[float, float, float, int]:
    """Print a row. Gives the coverage, the shares of runs with `misfit` and silent, and the failed steps."""
    coverage, lost, misfit, silent, one = np.mean(
        [
            (r.coverage, r.coverage < 0.8, bool(r.misfit), r.silent, r.worst < 0.8 and not r.misfit)
            for r in records
        ],
        axis=0,
    )
    failures = sum(r.failures for r in records)
    shares = "".join(f"{share:10.1%}" for share in (coverage, lost, misfit, silent, one))
    print(f"{label:20}{len(records):5}{shares}{failures:8}", flush=True)
    return coverage, misfit, silent, failures


def main() -> int:
    """Print the table, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="joint-mhe", choices=["joint-mhe", "ekf", "ukf"])
    parser.add_argument(
        "--seeds", type=int, default=4, help="for each mismatch; true models get five times as many"
    )
    parser.add_argument("--no-lab", action="store_true", help="from the sensors alone")
    parser.add_argument("--chosen-on", action="store_true", help="the cultures that set the thresholds")
    parser.add_argument("--true-only", action="store_true", help="no mismatches")
    options = parser.parse_args()

    def records(fault: str, seeds: int, declared: bool = False) -> list[Record]:
        return [
            observe(options.method, case(culture, seed, fault, lab=not options.no_lab, declared=declared))
            for culture in (CHOSEN_ON if options.chosen_on else REPORTED)
            for seed in range(seeds)
        ]

    headings = "".join(f"{text:>10}" for text in ("coverage", "under 80", "misfit", "silent", "in one"))
    print(f"{'':20} runs{headings}  failed")
    _, false, _, failures = show("true model", records("none", 5 * options.seeds))
    if options.true_only:
        return int(failures > 0)
    wrong = []
    for fault in MISMATCHES:
        show(fault, found := records(fault, options.seeds))
        wrong += found
    silent = show("all mismatches", wrong)[2]
    coverage = min(
        show(f"{fault}, declared", records(fault, options.seeds, True))[0] for fault in SENSOR_FAULTS
    )
    return int(false > MOST_FALSE or failures > 0 or silent > MOST_SILENT or coverage < LEAST_COVERAGE)


if __name__ == "__main__":
    sys.exit(main())
