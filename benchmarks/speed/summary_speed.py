"""The processor time of `hil summary` and `hil report` on runs of 30 and of 300 days.

The logs are written outright: six sensors each minute, a step every three days, and a lab sample a day.
"""

import json
import sys
import tempfile
import time
from contextlib import chdir, closing
from pathlib import Path

import numpy as np

from benchmarks.results.steady_states import BENCH, MODEL, hil
from hil.record.schema import connect

DAY_S = 86400
LEVELS = {"X": 4.0, "CO2": 2.0, "O2": 19.0, "air": 0.5, "CER": 25.0, "OUR": 24.0}


def write_run(name, days):
    hil("run", "e.toml", "--emulate", "--speed=max", "--no-ui", "--until=2 min", f"--out={name}")
    rng, cycles = np.random.default_rng(0), range(days * 1440)

    def series(cycle):
        step = cycle // (3 * 1440)
        rate = (0.1, 0.15, 0.2, 0.25)[step % 4]
        flows = dict.fromkeys(("pump.feed", "pump.harvest"), rate * 1000 / 60)
        return json.dumps({"step": step + 1, "volume": 1000.0, "dilution.requested": rate} | flows)

    results = json.dumps({s: {"value": 0.3, "sd": 0.01, "unit": "g/L"} for s in ("glucose", "acetate")})
    with closing(connect(Path(name, "log.sqlite"), write=True)) as log, log:
        log.executescript("DELETE FROM cycles; DELETE FROM readings")
        rows = ((cycle, 60.0 * cycle, 1.8e9 + 60 * cycle, series(cycle)) for cycle in cycles)
        log.executemany("INSERT INTO cycles VALUES (?, ?, ?, 0, 0, '{}', ?)", rows)
        readings = (
            (cycle, sensor, level * factor)
            for cycle in cycles
            for (sensor, level), factor in zip(LEVELS.items(), rng.normal(1, 0.01, 6).tolist(), strict=True)
        )
        log.executemany("INSERT INTO readings VALUES (?, ?, 0, NULL, '', ?, 'good', '')", readings)
        samples = (((day + 0.9) * DAY_S, results) for day in range(days))
        log.executemany("INSERT INTO lab_samples VALUES (NULL, ?, 0, ?, 0, NULL)", samples)


def seconds(*arguments):
    began_s = time.process_time()
    hil(*arguments)
    return time.process_time() - began_s


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("pirt.toml").write_text(MODEL)
        Path("e.toml").write_text(BENCH)
        for days in (1, 30, 300):
            write_run(f"run{days}", days)
        hil("report", "run1")  # so that no time goes on imports
        taken = {c: [seconds(c, f"run{days}") for days in (30, 300)] for c in ("summary", "report")}
    for command, (short_s, long_s) in taken.items():
        print(f"hil {command}: {short_s:.1f} s for 30 days, {long_s:.1f} s for 300")
    return int(any(long_s > 12 * short_s for short_s, long_s in taken.values()))


if __name__ == "__main__":
    sys.exit(main())
