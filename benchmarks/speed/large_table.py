"""The time and memory that a turbidostat's log of a million rows takes.

It is read beside pandas' `read_csv`, and replayed through `growth-rate`. All times are processor time.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import timeit

import numpy as np
import psutil

from hil.tables.reader import read_table

HERE = Path(__file__).parents[2]
ROWS, MOST_MB, MOST_TIMES_PANDAS = 1_000_000, 500, 3
GROWTH_PER_H, STEP_S, PERIOD = 0.5, 5, 240


def write_log(path, rows, dated):
    """Steady growth, undone by a dilution in the last step of each period."""
    steps = np.arange(rows)
    noise = np.random.default_rng(0).normal(0, 0.002, rows)
    density = 0.4 * np.exp(GROWTH_PER_H * (steps % PERIOD) * STEP_S / 3600) + noise
    dilution = np.where(steps % PERIOD == PERIOD - 1, GROWTH_PER_H * PERIOD, 0.0)
    times = (
        np.datetime64("2024-04-01T00:00:00") + steps * STEP_S if dated else np.round(steps * STEP_S / 3600, 7)
    )
    with path.open("w") as stream:
        stream.write("time,OD,D\n")
        stream.writelines(f"{t},{od:.5f},{d:g}\n" for t, od, d in zip(times, density, dilution, strict=True))


def replay(log, checkout):
    """Seconds of the processor, and the most memory in MB."""
    result = log.with_name("replayed.csv")
    command = [sys.executable, "-m", "hil", "replay", "turbidostat", str(log), "--out", str(result)]
    most, busy_s = 0, 0.0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, cwd=checkout) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                most, busy_s = max(most, process.memory_info().rss), sum(process.cpu_times()[:2])
            time.sleep(0.02)
    if process.returncode:
        sys.exit("hil replay failed")
    return busy_s, most / 1e6


def reading(log, dated):
    """The median seconds of ours and of pandas, taken in turns."""
    import pandas as pd  # it comes with the peers, which the tests that use this log do not need

    readers = (
        lambda: read_table(log, {"OD": "", "D": "1/h"}, "h"),
        lambda: pd.read_csv(log, parse_dates=["time"] if dated else False),
    )
    turns = [[timeit(read, timer=time.process_time, number=1) for read in readers] for _ in range(7)]
    return np.median(turns, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of another release, to replay the same log")
    beside, ratios, work = parser.parse_args().beside, [], {}
    with TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        for dated in (True, False):
            write_log(log, ROWS, dated)
            ours_s, pandas_s = reading(log, dated)
            ratios.append(ours_s / pandas_s)
            clock = "dates" if dated else "elapsed time"
            print(f"Reading with {clock}: {ours_s:.2f} s, {ratios[-1]:.1f} times pandas' {pandas_s:.2f} s")
        for rows in (100, ROWS // 10, ROWS):
            write_log(log, rows, dated=False)
            work[rows], megabytes = replay(log, HERE)
            print(f"Replaying {rows:,} rows: {work[rows]:.1f} s, {megabytes:.0f} MB", flush=True)
        growth = (work[ROWS] - work[100]) / (work[ROWS // 10] - work[100])
        print(f"Ten times the rows cost {growth:.1f} times the work, start-up aside")
        if beside:
            other_s, other_mb = replay(log, beside)
            share = work[ROWS] / other_s
            print(f"The other release: {other_s:.1f} s, {other_mb:.0f} MB; ours takes {share:.2f} of that")
    return int(max(ratios) > MOST_TIMES_PANDAS or megabytes > MOST_MB or growth > 13)


if __name__ == "__main__":
    sys.exit(main())
