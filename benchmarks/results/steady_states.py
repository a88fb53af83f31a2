"""`hil summary` on emulated chemostats whose yield and maintenance are known.

Each is a random plant, run through the emulator at four dilution rates, and briefly at a fifth.
A probe reads biomass to 2 %. The off-gas is read to 1 % of its CO2 and 0.01 points of O2, and the air flow to
0.5 %. Three samples late in each step give dry weight to 3 %, and glucose and acetate to 5 %.
The runs stay in benchmarks/out/steady_states, and are used again unless that is deleted.
"""

import argparse
import csv
import io
import shutil
import sys
import tomllib
from collections import Counter
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np

from hil.cli import main as hil_main

# Per gram: glucose has 33.30 mmol of carbon and 133.2 of electrons, and acetic acid the same.
# Biomass, CH1.8O0.5N0.2, has 40.61 and 170.5.
MODEL = """
time_unit = "h"
[states]
X = { unit = "g/L", initial = [1, 6] }
S = { unit = "g/L", initial = [0, 1] }
P = { unit = "g/L", initial = [0, 1] }
[parameters]
Y = { unit = "g/g", value = [0.4, 0.52] }
m = { unit = "1/h", value = [0.01, 0.06] }
top = { unit = "1/h", value = 1.6 }
K = { unit = "g/L", value = 0.1 }
spill = { unit = "g/g", value = 0.1 }
carbon = { unit = "mmol/g", value = 33.304 }
cell_carbon = { unit = "mmol/g", value = 40.607 }
[inputs]
D = { unit = "1/h", role = "dilution" }
S_in = { unit = "g/L", value = 10 }
[rates]
q = "top * S / (K + S)"
mu = "Y * (q - m)"
[derivatives]
X = "(mu - D) * X"
S = "D * (S_in - S) - q * X"
P = "spill * mu * X - D * P"
[outputs]
CER = { unit = "mmol/L/h", value = "(carbon * (q - spill * mu) - cell_carbon * mu) * X" }
OUR = { unit = "mmol/L/h", value = "(carbon * (q - spill * mu) - 1.05 * cell_carbon * mu) * X" }
"""
BENCH = """
name = "Glucose chemostat"
vessel = { volume = "1 L", max_volume = "1.5 L" }
model = { use = "pirt.toml" }
buses = { rs485 = { port = "COM1" }, usb = { port = "COM2" } }
pumps = { feed = { source = "pump.1" }, harvest = { source = "pump.2" } }

[devices]
pump = { driver = "ismatec-reglo-icc", bus = "usb" }
[devices.probes]
driver = "modbus"
bus = "rs485"
address = 1
channels.x = { register = 0, type = "float32", unit = "g/L" }
channels.co2 = { register = 2, type = "float32", unit = "%" }
channels.o2 = { register = 4, type = "float32", unit = "%" }
channels.air = { register = 6, type = "float32", unit = "L/min" }

[sensors]
X = { source = "probes.x", noise = { relative = 0.02 } }
CO2 = { source = "probes.co2", noise = { relative = 0.01 } }
O2 = { source = "probes.o2", noise = { floor = 0.01 } }
air = { source = "probes.air", noise = { relative = 0.005 } }
CER = { derive = { rate = "CER", flow = "air", co2 = "CO2", o2 = "O2" } }
OUR = { derive = { rate = "OUR", flow = "air", co2 = "CO2", o2 = "O2" } }

[analytes]
X = { role = "biomass" }
glucose = { role = "substrate", unit = "g/L", formula = "C6H12O6", feed = "S_in" }
acetate = { role = "product", unit = "g/L", formula = "C2H4O2" }
"""
OUT = Path(__file__).resolve().parents[1] / "out" / "steady_states"
RATES, VOLUMES, LAST = (0.25, 0.16, 0.1, 0.05), 8, 0.3


def hil(*arguments):
    with redirect_stdout(io.StringIO()):
        try:
            hil_main([str(argument) for argument in arguments])
        except SystemExit as ending:
            assert not ending.code, arguments


def read(path):
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def write(path, rows):
    with Path(path).open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def emulate(seed, rates=RATES, cycle="1 h"):
    """Leaves `run`, `e.toml`, `lab.csv` and the export `all.csv` in this folder. Gives the true Y and m."""
    rng = np.random.default_rng(seed)
    shutil.rmtree("run", ignore_errors=True)
    true_yield, maintenance = rng.uniform(0.4, 0.52), rng.uniform(0.01, 0.06)
    hours = [round(VOLUMES / rate) for rate in rates]
    steps = [*zip(rates, hours, strict=True), (LAST, 4)]
    Path("pirt.toml").write_text(MODEL)
    Path("e.toml").write_text(
        f'timing.cycle = "{cycle}"{BENCH}'
        + "".join(f'\n[[profile]]\nhold = "{rate} /h"\nfor = "{length} h"\n' for rate, length in steps)
        + f"\n[emulator]\nparameters = {{ Y = {true_yield}, m = {maintenance} }}\nsignals.air = 0.5\n"
        + "initial = { X = 3, S = 0.1, P = 0 }\n"
    )
    hil("run", "e.toml", "--emulate", "--speed=max", "--no-ui", f"--seed={seed}", "--out=run")
    hil("export", "run", "--out=all.csv")
    truth = {
        name: np.array([float(row[name]) for row in read("all.csv")])
        for name in ("time", "truth.X", "truth.S", "truth.P")
    }
    times = [
        end - share * length
        for end, length in zip(np.cumsum(hours), hours, strict=True)
        for share in (0.2, 0.1, 0.01)
    ]
    assays = {"dry_weight [g/L]": ("X", 0.03), "glucose": ("S", 0.05), "acetate": ("P", 0.05)}
    samples = [
        {"time": time}
        | {
            n: np.interp(time, truth["time"], truth[f"truth.{s}"]) * rng.normal(1, sd)
            for n, (s, sd) in assays.items()
        }
        for time in times
    ]
    write("lab.csv", samples)
    hil("sample", "run", "lab.csv")
    Path("lab.done").touch()
    return true_yield, maintenance


def summary(*sources):
    hil("summary", *sources, "--out=summary.csv")
    return read("summary.csv")


def with_analyser_off(sensor, factor):
    """The summary of the same readings as a lab's own files, but for one sensor's gain."""
    names = ("time", "D", "X", "CO2", "O2", "air")
    rows = [
        {name: row[name] for name in names} | {sensor: float(row[sensor]) * factor} for row in read("all.csv")
    ]
    write("online.csv", rows)
    return summary("e.toml", "online.csv", "lab.csv")


def by_dry_weight():
    text = Path("e.toml").read_text()
    Path("weighed.toml").write_text(
        text.replace('X = { role = "biomass" }', 'dry_weight = { role = "biomass" }')
    )
    return summary("run", "--experiment=weighed.toml")


def score(seed):
    """What held on one plant, and the carbon recovery of each steady step."""
    if not Path("lab.done").exists():
        emulate(seed)
    true_yield, maintenance = tomllib.loads(Path("e.toml").read_text())["emulator"]["parameters"].values()
    held, rows = Counter(), summary("run")
    for how, (first, *_) in {"probe": rows, "dry weight": by_dry_weight()}.items():
        for name, truth in {"true_yield": true_yield, "maintenance": maintenance}.items():
            ends = (float(first.get(f"{name}.glucose.{end}") or "nan") for end in ("lower", "upper"))
            held[f"the interval of {name} holds the truth, by {how}"] += next(ends) <= truth <= next(ends)
    steady = rows[: len(RATES)]
    for rate, row in zip(RATES, steady, strict=True):
        truth = 1 / (1 / true_yield + maintenance / rate)
        ends = [float(row[f"yield.X/glucose.{end}"] or "nan") for end in ("lower", "upper")]
        held["the interval of a step's own yield holds the truth"] += (ends[0] <= truth <= ends[1]) / len(
            RATES
        )
    held["every long step is steady"] += all(row["steady"] == "yes" for row in steady)
    held["the short step is not"] += rows[-1]["steady"] == "no"
    held["no sound step fails the consistency test"] += all(row["consistency"] != "failed" for row in steady)
    for factor in (0.8, 1.2):
        named = [row["suspect"] for row in with_analyser_off("CO2", factor) if row["steady"] == "yes"]
        held[f"CO2 times {factor} is the first suspect in every step"] += all(
            s.startswith("CER (sensor CO2)") for s in named
        )
        held[f"CO2 times {factor} is the only suspect in some step"] += "CER (sensor CO2)" in named
    return held, [float(row["carbon_recovery"]) for row in steady if row["carbon_recovery"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    totals, recoveries = Counter(), []
    for seed in range(options.first_seed, options.first_seed + options.plants):
        (folder := OUT / str(seed)).mkdir(parents=True, exist_ok=True)
        with chdir(folder):
            held, carbon = score(seed)
        totals.update(held)
        recoveries += carbon
    for claim, count in totals.items():
        print(f"{count:5.1f} of {options.plants}: {claim}")
    print(f"Carbon recovery in {len(recoveries)} steps: {min(recoveries):.1f} to {max(recoveries):.1f} %")
    covered = all(count >= 0.9 * options.plants for claim, count in totals.items() if "interval" in claim)
    return int(not (covered and np.abs(np.array(recoveries) - 100).max() <= 2))


if __name__ == "__main__":
    sys.exit(main())
