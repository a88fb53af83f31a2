"""Soft sensors on published fermentations: `hil fit` on some runs, and `hil evaluate` on another.

The experiment files that it makes, and what the commands print, are left in benchmarks/out/real_runs.
"""

import argparse
import csv
import subprocess
import sys
from pathlib import Path
from statistics import mean

import tomlkit

from benchmarks.real.real_data import FOLDER
from hil.analysis.recorded.recordings import read_recording
from hil.experiment.load import load_experiment
from observers import load_model

OUT = Path(__file__).parents[1] / "out" / "real_runs"

# On-line file: its name in the off-line table.
ECOLI_RUNS = {"M5": "REL04", "M6": "REL05", "M9": "REL07", "M10": "REL08"}
# Fitted on, tested on, and the error in % of the integral of CO2, scaled on the same run.
ECOLI_PAIRS = [("M5", "M6", 6.9), ("M9", "M10", 6.7)]
# The start; when the feed began, in h; the glucose put in; the error of the integral of CO2, in g/L.
YEAST_RUNS = {
    "F4": ("2020-11-24 10:06", 0.383, 10, 2.26),
    "F5": ("2020-11-30 10:16", 0.133, 3, 1.56),
    "F7": ("2020-12-09 09:39", 0.3, 2, 2.25),
}
UMOL_PER_MG_N = 1000 / 14.007

ECOLI = """
[model]
use = "monod-gas-lag"

[sensors.CO2]
noise = { relative = 0.15, floor = 0.02 }

[observers]
joint-mhe = { parameter_drift = { mu_max = 0.5, c_rest = 0.5 } }

[data]
time = "Hours"
columns = { X = "Biomass" }
lab_noise.X = { relative = 0.05, floor = 0.02 }
"""

ALGAE = f"""
[model]
use = "droop-nitrogen.toml"
parameters = {{ rho_m = [0.3, 3], k_S = [0.1, 3], mu_bar = [0.3, 1.5], k_Q = [0.5, 2] }}
initial = {{ X = [1, 3], Q = [0.5, 4], S = [90, 110] }}

[sensors.X]
noise = {{ relative = 0.1, floor = 0.5 }}

[observers]
joint-mhe = {{}}

[data]
time = "t"
time_unit = "d"
columns.X = "biovolume"
columns.S = {{ column = "ammonium", scale = {UMOL_PER_MG_N} }}
columns.N = {{ column = "N_cell", scale = {UMOL_PER_MG_N} }}
lab_noise = {{ S = {{ floor = 4 }}, N = {{ floor = 6 }} }}
"""


def hil(*arguments):
    """Run a command as a user would."""
    command = [sys.executable, "-m", "hil", *map(str, arguments)]
    with (OUT / "commands.txt").open("a") as log:
        print("$ hil", *arguments, file=log, flush=True)
        subprocess.run(command, cwd=OUT, stdout=log, check=True)


def fit_and_test(experiment, fitted_on, tested_on):
    """The RMS error of each symbol against the lab results of the test run."""
    name = f"{Path(experiment).stem}-for-{Path(tested_on).stem}"
    hil("fit", experiment, *fitted_on, "--out", f"{name}.toml")
    return test(name, tested_on)


def test(name, tested_on):
    hil("evaluate", f"{name}.toml", tested_on, "--observer", "joint-mhe", "--out", f"{name}.csv")
    with (OUT / f"{name}.csv").open(newline="") as stream:
        return {
            row["symbol"]: float(row["rms"])
            for row in csv.DictReader(stream)
            if row["observer"] == "joint-mhe"
        }


def with_runs(text, runs):
    document = tomlkit.parse(text)
    document["data"]["runs"] = runs
    return document


def ecoli():
    folder = FOLDER / "ecoli-offgas"
    runs = {
        run: {
            "files": [str(folder / f"{run}_MS_dasgip_data.csv"), str(folder / "1H_OD_and_gDW.csv")],
            "where": {"Bioreactor": [run, offline]},
            "start": "0 h",
        }
        for run, offline in ECOLI_RUNS.items()
    }
    (OUT / "ecoli.toml").write_text(tomlkit.dumps(with_runs(ECOLI, runs)), "utf-8")
    met = True
    for fitted, tested, baseline in ECOLI_PAIRS:
        highest = read_recording(load_experiment(OUT / "ecoli.toml"), [tested]).lab["X"].values.max()
        error = 100 * fit_and_test("ecoli.toml", [fitted], tested)["X"] / highest
        print(f"E. coli, fitted on {fitted}, tested on {tested}: X {error:.1f} % (baseline {baseline})")
        met &= error <= baseline
    return met


def yeast():
    runs = {
        run: {
            "files": [str(FOLDER / "yeast-fedbatch" / run / file) for file in ("CO2.dat", "offline.csv")],
            "start": start,
            "inputs": {"F": [["0 h", 0], [f"{feed_h} h", 0.0069]]},
        }
        for run, (start, feed_h, _, _) in YEAST_RUNS.items()
    }
    document = with_runs(load_experiment("yeast-fedbatch").text, runs)
    starts = document["model"]["initial"].unwrap()
    del document["model"]["parameters"]  # these came from all three runs; the model file's own are wide
    for run in runs:  # a run left out may start anywhere in these, not only where the others did
        document["data"]["runs"][run]["initial"] = starts
    (OUT / "yeast.toml").write_text(tomlkit.dumps(document), "utf-8")
    errors = []
    for run, (_, _, glucose, baseline) in YEAST_RUNS.items():
        errors.append(fit_and_test("yeast.toml", [other for other in runs if other != run], run))
        each = ", ".join(f"{symbol} {error:.2f}" for symbol, error in errors[-1].items())
        print(f"Yeast, {run} left out: {each} g/L (baseline X {baseline})")
        told = tomlkit.parse((OUT / f"yeast-for-{run}.toml").read_text("utf-8"))
        told["data"]["runs"][run]["initial"]["S"] = [0.9 * glucose, 1.1 * glucose]
        (OUT / f"yeast-told-{run}.toml").write_text(tomlkit.dumps(told), "utf-8")
        each = ", ".join(f"{symbol} {error:.2f}" for symbol, error in test(f"yeast-told-{run}", run).items())
        print(f"  told the glucose at the start to 10 %: {each} g/L")
    error, baseline = mean(each["X"] for each in errors), mean(run[-1] for run in YEAST_RUNS.values())
    print(f"Yeast, mean: X {error:.2f} g/L (baseline {baseline:.2f})")
    return error < baseline


def algae():
    output = '\n[outputs]\nN = { unit = "umol/L", value = "Q * X", description = "nitrogen in the cells" }\n'
    (OUT / "droop-nitrogen.toml").write_text(load_model("droop").source + output, "utf-8")
    (OUT / "algae.toml").write_text(ALGAE, "utf-8")
    run = str(FOLDER / "isochrysis-batch" / "flynn_macromolecules.csv")
    errors = {
        symbol: error / UMOL_PER_MG_N for symbol, error in fit_and_test("algae.toml", [run], run).items()
    }
    print(
        f"Isochrysis, fitted and tested on one run: ammonium {errors['S']:.3f}, "
        f"cell nitrogen {errors['N']:.3f} mg N/L, of 1.4 in all"
    )
    return True


def main():
    cultures = {"ecoli": ecoli, "yeast": yeast, "algae": algae}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cultures)
    only = parser.parse_args().only
    if not FOLDER.is_dir():
        print("Skipped: the published fermentations are absent; set HIL_DATA to their folder.")
        return 0
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / "commands.txt").write_text("")
    met = [measure() for name, measure in cultures.items() if only in (None, name)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
