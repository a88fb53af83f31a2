"""Fails unless two emulated runs have the same RMS errors against the truth, to within 1 %."""

import sys
from pathlib import Path

import numpy as np

from hil.record.directory import RunDirectory
from hil.record.export import RunTables, open_log

TOLERANCE = 0.01
SETTLED = 0.15  # of the run. The first errors are large, and would hide a difference in the later ones.


def errors(folder: str) -> dict[str, float]:
    run = RunDirectory.open(Path(folder))
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        times, estimates, truth = log.times, log.estimates(), log.truth()
    return {
        f"{name} from {start:.3g}": np.sqrt(np.nanmean((values - truth[true])[times >= start] ** 2))
        for name, values in estimates.items()
        if (true := f"truth.{name.partition('.')[2]}") in truth
        for start in (0.0, SETTLED * times[-1])
    }


def main(reference: str, other: str) -> None:
    expected, found = errors(reference), errors(other)
    if not expected or found.keys() != expected.keys():
        sys.exit(f"{other} has estimates for {sorted(found)}, and {reference} for {sorted(expected)}")
    differences = {name: abs(found[name] / expected[name] - 1) for name in expected}
    if wrong := [name for name, difference in differences.items() if not difference <= TOLERANCE]:
        sys.exit("\n".join(f"{name}: {found[name]:.6g}, not {expected[name]:.6g}" for name in wrong))
    print(f"The demo's {len(expected)} errors agree to within {100 * max(differences.values()):.2g} %.")


if __name__ == "__main__":
    main(*sys.argv[1:])
