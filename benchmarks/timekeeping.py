"""In real time: how late cycles begin beside an observer that takes a whole core, and how fast a stop is."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.lab import CYCLE_S, EXPERIMENT, Lab, wait_for

# The nonlinear min-max over a long horizon takes more than its second for each sample.
_GREEDY = EXPERIMENT.replace(f'"{CYCLE_S} s"', '"1 s"') + "[observers.minmax-mhe]\nhorizon = 200\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=300)
    cycles = parser.parse_args().cycles
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), _GREEDY) as lab:
        controller = psutil.Process(lab.control().pid)
        (worker,) = (child for child in controller.children() if "hil.control.worker" in child.cmdline())
        wait_for(lambda: worker.cpu_percent(interval=3) > 95, timeout_s=400)
        first = lab.run.written_status()["cycle"]
        worker.cpu_percent()
        time.sleep(cycles)
        load = worker.cpu_percent()
        late_ms = [
            1000 * late_s for (late_s,) in lab.query(f"SELECT late_s FROM cycles WHERE cycle > {first}")
        ]
        began = time.monotonic()
        stop = lab.start("stop", "run")
        wait_for(lambda: not lab.truth()["running"])
        stopped_s = time.monotonic() - began
        stop.wait()
    percentiles = statistics.quantiles(late_ms, n=100, method="inclusive")
    print(f"{len(late_ms)} cycles of 1 s, with the observer at {load:.0f} % of a core")
    print(f"late: median {percentiles[49]:.2f} ms, 99 % {percentiles[98]:.2f} ms, most {max(late_ms):.2f} ms")
    print(f"from typing `hil stop` until the emulator reports every pump at rest: {stopped_s:.2f} s")


if __name__ == "__main__":
    main()
