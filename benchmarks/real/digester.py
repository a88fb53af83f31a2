"""`hil fit` and `joint-mhe` on a real digester: fitted on days 0 to 100, then tested from its gas alone.

The data are Benaissa Dekhici's, from github.com/benmola/OpenAD-lib. They have no units, look interpolated
between samples, and do not say who measured them.
"""

import csv
import sys

import numpy as np

from benchmarks.real.real_data import FOLDER
from benchmarks.real.real_runs import OUT, hil
from hil.analysis.recorded.recordings import read_recording
from hil.analysis.replay import replay_recording, with_observers
from hil.experiment.load import load_experiment

FITTED_DAYS = 101
COLUMNS = {"S2": "VFAout", "S1": "SCODout"}


def main() -> int:
    """Print the errors, and fail unless they beat a regression and the bands cover 80 %."""
    table = FOLDER / "digester" / "sample_AM2_Lab_data.csv"
    if not table.exists():
        print("Skipped: the published fermentations are absent; set HIL_DATA to their folder.")
        return 0
    OUT.mkdir(parents=True, exist_ok=True)
    lines = table.read_text("utf-8-sig").splitlines()
    (OUT / "digester-early.csv").write_text("\n".join(lines[: 1 + FITTED_DAYS]), "utf-8")
    hil("fit", table.with_name("start.toml"), "digester-early.csv", "--out", "digester.toml")
    experiment = with_observers(load_experiment(OUT / "digester.toml"), ["joint-mhe"])
    estimates = replay_recording(experiment, read_recording(experiment, [str(table)])).columns
    rows, met = list(csv.DictReader(lines)), True
    signals = np.array([[1.0, float(row["OLR"]), float(row["Biogas"])] for row in rows])
    for symbol, column in COLUMNS.items():
        lab = np.array([float(row[column]) for row in rows])
        line = signals @ np.linalg.lstsq(signals[:FITTED_DAYS], lab[:FITTED_DAYS])[0]
        errors = np.array([estimates[f"joint-mhe.{symbol}"] - lab, line - lab])[:, FITTED_DAYS:]
        ours, regression = np.sqrt(np.mean(errors**2, axis=1))
        covered = np.mean(np.abs(errors[0]) <= 2 * estimates[f"joint-mhe.{symbol}.sd"][FITTED_DAYS:])
        print(f"{column}: joint-mhe {ours:.2f}, regression {regression:.2f}; two sd cover {covered:.0%}")
        met &= ours < regression and covered >= 0.8
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
