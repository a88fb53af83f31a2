"""Growth rates of real cultures from `hil summary`, beside a straight line through their logarithms.

The line is numpy's, through the files as numpy reads them, over stretches that hil has no say in.
"""

import csv
import sys
import tempfile
from contextlib import chdir
from itertools import pairwise

import numpy as np

from benchmarks.real.real_data import FOLDER
from benchmarks.results.steady_states import summary

BATCHES = ("REL01", "REL04", "REL05", "REL07", "REL08")
VIALS = (0, 1, 3)


def slope(times, density):
    return float(np.polyfit(times[density > 0], np.log(density[density > 0]), 1)[0])


def _rate(row):
    return tuple(float(row[f"growth_rate{end}"]) for end in ("", ".lower", ".upper"))


def batch(name):
    """hil's rate with its interval, and the line's, up to the first sample at 75 % of the highest."""
    path = FOLDER / "ecoli-offgas" / "1H_OD_and_gDW.csv"
    with path.open(newline="") as stream:
        rows = [(row["Hours"], row["OD"]) for row in csv.DictReader(stream) if row["Bioreactor"] == name]
    times, density = np.array(rows, dtype=float).T
    growing = slice(np.argmax(density >= 0.75 * density.max()) + 1)
    (row,) = summary(path, f"--where=Bioreactor={name}")
    return _rate(row), slope(times[growing], density[growing])


def vial(number):
    """The same for its batch, above an OD of 0.05, and for its turbidostat, between dilutions."""
    paths = [FOLDER / "evolver-turbidostat" / log / f"vial{number}_{log}.txt" for log in ("OD", "pump_log")]
    (times, density), (doses, _) = (np.loadtxt(path, delimiter=",", skiprows=1).T for path in paths)
    smooth = np.convolve(density, np.ones(25) / 25, "same")
    before = (times > times[np.argmax(smooth > 0.05)]) & (times < doses[1])
    cycles = [(times > start + 0.03) & (times < end) for start, end in pairwise([*doses[1:], np.inf])]
    lines = slope(times[before], density[before]), np.mean([slope(times[c], density[c]) for c in cycles])
    return list(zip(map(_rate, summary("turbidostat", *paths)), lines, strict=True))


def main():
    if not FOLDER.is_dir():
        print("Skipped: the published fermentations are absent; set HIL_DATA to their folder.")
        return 0
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        found = {f"E. coli {name}": batch(name) for name in BATCHES}
        for number in VIALS:
            found |= dict(
                zip(
                    (f"vial {number}, {kind}" for kind in ("batch", "turbidostat")), vial(number), strict=True
                )
            )
    for name, ((rate, lower, upper), line) in found.items():
        print(
            f"{name:20} {rate:.3f} ({lower:.3f} to {upper:.3f}) /h; line {line:.3f}, {rate / line - 1:+.1%}"
        )
    return int(any(abs(rate / line - 1) > 0.1 for (rate, *_), line in found.values()))


if __name__ == "__main__":
    sys.exit(main())
