"""The time and memory that `hil replay` takes for a turbidostat's log, through `growth-rate`."""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

OUT = Path(__file__).parents[1] / "out"
ROWS, MOST_S, MOST_MB = 1_000_000, 60, 500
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


def measure(rows, dated):
    """Seconds on the clock and of the processor, and the most memory in MB."""
    log, result = OUT / "large_log.csv", OUT / "large_replay.csv"
    write_log(log, rows, dated)
    command = [sys.executable, "-m", "hil", "replay", "turbidostat", str(log), "--out", str(result)]
    began, most, busy_s = time.perf_counter(), 0, 0.0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                most, busy_s = max(most, process.memory_info().rss), sum(process.cpu_times()[:2])
            time.sleep(0.02)
    elapsed_s = time.perf_counter() - began
    if process.returncode:
        sys.exit("hil replay failed")
    log.unlink()
    result.unlink()
    print(
        f"{rows:>10,} rows: {elapsed_s:5.1f} s, of which {busy_s:5.1f} s at work; {most / 1e6:4.0f} MB",
        flush=True,
    )
    return elapsed_s, busy_s, most / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dated", action="store_true", help="dates in place of elapsed time")
    dated = parser.parse_args().dated
    OUT.mkdir(exist_ok=True)
    idle, tenth, whole = (measure(rows, dated) for rows in (100, ROWS // 10, ROWS))
    ratio = (whole[1] - idle[1]) / (tenth[1] - idle[1])
    print(f"Ten times the rows cost {ratio:.1f} times the work, start-up aside")
    return int(whole[0] > MOST_S or whole[2] > MOST_MB or ratio > 13)


if __name__ == "__main__":
    sys.exit(main())
