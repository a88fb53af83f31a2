"""In real time: how late cycles begin and how fast a stop is.

An observer takes a whole core meanwhile, and a pump on the feed pump's line has fallen silent.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.realtime.lab import CYCLE_S, EXPERIMENT, Lab, wait_for

_OBSERVED = EXPERIMENT.replace(f'"{CYCLE_S} s"', '"1 s"') + '[model]\nuse = "droop"\n[observers.ekf]\n'
_OBSERVED = (
    _OBSERVED.replace("pumps = {", 'pumps = { base = { source = "mute.1", role = "additive" },')
    + """
[devices.mute]
driver = "modbus"
bus = "drive"
address = 2
pumps.1 = { rate = { register = 0, scale = 0.01 }, run = { register = 1 }, max_rate_ml_min = 100 }

[emulator]
faults = [{ fault = "silent", target = "mute", at = "20 s" }]
"""
)
# Loaded into the worker, this makes each sample take two seconds of its core.
_GREED = """
import sys, time
if "hil.run.worker" in sys.orig_argv:
    from observers.kalman.ekf import Ekf
    update = Ekf.update
    def greedy(self, sample):
        end = time.process_time() + 2
        while time.process_time() < end:
            pass
        return update(self, sample)
    Ekf.update = greedy
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=300)
    cycles = parser.parse_args().cycles
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), _OBSERVED) as lab:
        (lab.folder / "sitecustomize.py").write_text(_GREED)
        controller = psutil.Process(lab.control(env=lab.environment | {"PYTHONPATH": folder}).pid)
        (worker,) = (child for child in controller.children() if "hil.run.worker" in child.cmdline())
        wait_for(lambda: not lab.run.written_status()["devices"]["mute"]["ok"])
        first = lab.run.written_status()["cycle"]
        worker.cpu_percent()
        time.sleep(cycles)
        load = worker.cpu_percent()
        late_ms = [
            1000 * late_s for (late_s,) in lab.query(f"SELECT late_s FROM cycles WHERE cycle > {first}")
        ]
        began_utc = time.time()
        assert "base MAY STILL BE RUNNING" in lab.command("stop", "run").stderr
        named_s = time.time() - began_utc
        stopped_s = lab.at_rest_utc() - began_utc
        ((missed,),) = lab.query("SELECT count(*) FROM doses WHERE outcome != 'confirmed'")
    percentiles = statistics.quantiles(late_ms, n=100, method="inclusive")
    print(f"{len(late_ms)} cycles of 1 s, with the observer at {load:.0f} % of a core")
    print(f"late: median {percentiles[49]:.2f} ms, 99 % {percentiles[98]:.2f} ms, most {max(late_ms):.2f} ms")
    print(f"from typing `hil stop` until every other pump is at rest: {stopped_s:.2f} s")
    print(f"and until it has named the silent one: {named_s:.2f} s; {missed} doses were not confirmed")


if __name__ == "__main__":
    main()
