"""The example `ecoli-fedbatch` on plants whose buffer varies threefold and kLa twofold, with no retuning."""

import argparse
import json
import random
import sqlite3
import tempfile
import tomllib
from contextlib import closing
from pathlib import Path

import tomlkit

from hil.experiment.files import shipped_examples
from hil.experiment.load import parse_experiment
from hil.record.status import Options
from hil.run.start import start_run

GOAL = 0.98


def grow(
    folder: Path, buffer_mmol_l: float, kla_per_h: float, seed: int, hours: float = 12
) -> dict[str, float]:
    """The last biomass, the alarms, and the share of cycles after hour 1 with the truth in each band."""
    document = tomllib.loads(shipped_examples()["ecoli-fedbatch"].read_text("utf-8"))
    document["emulator"]["reactor"] |= {"buffer_mmol_l": buffer_mmol_l, "kla": f"{kla_per_h} /h"}
    experiment = parse_experiment(tomlkit.dumps(document), folder / "plant.toml")
    options = Options(
        emulate=True, speed=None, seed=seed, playback=None, until_s=3600 * hours, ports={}, trace=False
    )
    run = start_run(experiment, options, folder / "run", lambda _: [])
    with closing(sqlite3.connect(run.database)) as log:
        rows = [json.loads(text) for (text,) in log.execute("SELECT series FROM cycles WHERE time_s >= 3600")]
        ((alarms,),) = log.execute("SELECT count(*) FROM events WHERE kind = 'alarm'")
    return {
        "X": rows[-1]["truth.X"],
        "pH": sum(abs(row["truth.pH"] - 7) <= 0.1 for row in rows) / len(rows),
        "DO": sum(row["truth.DO"] > 20 for row in rows) / len(rows),
        "T": sum(abs(row["truth.T"] - row["set_point.T"]) <= 0.3 for row in rows) / len(rows),
        "alarms": alarms,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=30)
    results = []
    for seed in range(parser.parse_args().plants):
        dice = random.Random(seed)
        # The first four are the corners.
        buffer, kla = (seed % 2, seed // 2) if seed < 4 else (dice.random(), dice.random())
        plant = 30 * 3**buffer, 310 * 2**kla
        with tempfile.TemporaryDirectory() as folder:
            results.append(grow(Path(folder), *plant, seed))
        print(
            f"buffer {plant[0]:.0f} mM, kLa {plant[1]:.0f} /h:",
            *(f"{k} {v:.4g}" for k, v in results[-1].items()),
            flush=True,
        )
    worst = {key: min(result[key] for result in results) for key in ("X", "pH", "DO", "T")}
    print("At worst:", *(f"{key} {value:.4g}" for key, value in worst.items()))
    raise SystemExit(worst["X"] <= 8 or min(worst[key] for key in ("pH", "DO", "T")) < GOAL)


if __name__ == "__main__":
    main()
