"""How fast the monitor opens and zooms a month of ten channels at 1 Hz, and what it costs while idle.

The log is synthetic, and is built once (some minutes, 2.3 GB). The monitor is the real command on a
pseudo-terminal of 160 by 50, while the log grows by a cycle a second. POSIX only.
"""

import argparse
import math
import os
import pty
import random
import re
import select
import shutil
import statistics
import subprocess
import sys
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from sqlite3 import Connection

import psutil

from hil.monitor.charts.chart import GUTTER
from hil.monitor.charts.scales import Window
from hil.monitor.charts.traces import Choice
from hil.monitor.reactors import LocalReactor
from hil.monitor.screens.plots import Picture, draw
from hil.record import envelopes, lock
from hil.record.directory import RunDirectory
from hil.record.schema import connect
from tests.hil.monitor.runs import DAY, add_cycle, add_estimate, make_manifest, make_status

OUT = Path(__file__).parents[1] / "out" / "monitor_speed"
CHANNELS = ["X", *(f"channel {number}" for number in range(2, 11))]
COLUMNS, ROWS = 160, 50
SPIKE, SPIKE_EVERY = 500.0, 123_457  # one reading in that many, on every channel
DOTS = re.compile("[\u2801-\u28ff]")


def add_second(log: Connection, cycle: int, noise: random.Random) -> None:
    level = 30 + 10 * math.sin(cycle / 2e5)
    spike = cycle % SPIKE_EVERY == SPIKE_EVERY - 1
    series = {"volume": 1800.0, "dilution.requested": 0.5, "dilution.delivered": 0.5, "pump.feed": 0.625}
    add_cycle(
        log, cycle, cycle, {name: SPIKE if spike else level + noise.random() for name in CHANNELS}, series
    )
    values, sd = {"X": level + 0.5, "Q": level / 10}, {"X": 0.3, "Q": 0.1}
    add_estimate(log, "joint-mhe", cycle, cycle, values=values, sd=sd, residuals={"X": noise.gauss()})


def build(days: float) -> RunDirectory:
    run = RunDirectory(OUT / f"{days:g}-days")
    if not (run.path / "run.json").exists():
        shutil.rmtree(run.path, ignore_errors=True)
        run.path.mkdir(parents=True)
        noise = random.Random(0)
        with closing(connect(run.database, write=True)) as log:
            log.execute("PRAGMA synchronous = OFF")
            for cycle in range(int(days * DAY)):
                add_second(log, cycle, noise)
                if cycle % 500 == 0:
                    envelopes.extend(log)
                    log.commit()
            log.commit()
        observers = {"joint-mhe": ["X", "Q"]}
        run.write_manifest(make_manifest(cycle_s=1.0, sensors=CHANNELS, observers=observers, plan=[]))
    return run


@contextmanager
def growing(run: RunDirectory) -> Iterator[None]:
    """Writes what a controller would: a cycle each second, and the status four times as often."""
    done, started, noise = threading.Event(), threading.Event(), random.Random(1)

    def write() -> None:
        with closing(connect(run.database, write=True)) as log:
            first = log.execute("SELECT max(cycle) + 1 FROM cycles").fetchone()[0]
            for quarter in range(10**6):
                cycle = first + quarter // 4
                if quarter % 4 == 0:
                    with log:
                        add_second(log, cycle, noise)
                        envelopes.extend(log)
                    reading = make_status()["sensors"]["X"] | {"time_s": cycle}
                    sensors = {name: reading | {"value": 30 + noise.random()} for name in CHANNELS}
                now = {"cycle": cycle, "time_s": first + quarter / 4, "updated_utc": time.time()}
                run.write_status(make_status(sensors=sensors, **now))
                started.set()
                if done.wait(0.25):
                    return

    writer = threading.Thread(target=write)
    with lock.hold(run.lock_file):
        writer.start()
        try:
            started.wait()
            yield
        finally:
            done.set()
            writer.join()


class Terminal:
    def __init__(self, *arguments: str) -> None:
        self._near, far = pty.openpty()
        termios.tcsetwinsize(far, (ROWS, COLUMNS))
        environment = {"TERM": "xterm-256color", "COLORTERM": "truecolor", "LANG": "C.UTF-8"}
        command = [sys.executable, "-m", "hil", *arguments]
        self.process = subprocess.Popen(command, stdin=far, stdout=far, stderr=far, env=environment)
        os.close(far)

    def cpu_s(self) -> float:
        return sum(psutil.Process(self.process.pid).cpu_times()[:2])

    def type(self, keys: str) -> None:
        os.write(self._near, keys.encode())

    def seconds_until_drawn(self, since: float) -> float:
        """To the last output that holds the dots of a plot, before a pause."""
        last = None
        while last is None or time.monotonic() - last < 0.3:
            if time.monotonic() - since > 60:
                sys.exit("the monitor draws nothing")
            if DOTS.search(self.read(0.01)):
                last = time.monotonic()
        return last - since

    def read(self, timeout_s: float) -> str:
        ready = select.select([self._near], [], [], timeout_s)[0]
        return os.read(self._near, 1 << 20).decode(errors="ignore") if ready else ""

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.read(0.05)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        os.close(self._near)


def idle_share(terminal: Terminal, seconds: float) -> float:
    before_s = terminal.cpu_s()
    terminal.wait(seconds)
    return (terminal.cpu_s() - before_s) / seconds


def zoom_times(terminal: Terminal, days: float) -> list[tuple[float, float]]:
    """With all ten channels shown: halving the time from the whole run to a minute, and back.

    Gives the time and the processor time of each step. They differ on a machine that is busy.
    """
    down = "\x1b[B"
    for keys in ("2", "v", down * 5, (" " + down) * 6, "\r"):
        terminal.type(keys)
        terminal.wait(1.0)
    steps = int(math.log2(days * DAY / 60))
    times = []
    for key in ["+", "\x1b[D", "\x1b[D", *"+" * (steps - 1), *"-" * steps]:
        began, before_s = time.monotonic(), terminal.cpu_s()
        terminal.type(key)
        times.append((terminal.seconds_until_drawn(began), terminal.cpu_s() - before_s))
    return times


def spikes_lost(run: RunDirectory, days: float) -> tuple[int, int]:
    """Each spike in a window must reach the top row, in its own column or the next."""
    view, choose, lost, count = LocalReactor(run.path).look(), random.Random(2), 0, 0
    spikes = range(SPIKE_EVERY - 1, int(days * DAY), SPIKE_EVERY)
    for halvings in range(16):
        length_s = days * DAY / 2**halvings
        start_s = max(choose.choice(spikes) - choose.random() * length_s, 0) if halvings else 0
        window = Window(start_s, start_s + length_s)
        for channel in CHANNELS:
            lines = draw(run, view, Picture(Choice([channel], []), window, COLUMNS, 10, True))
            top = "".join(segment.text for segment in lines[1])
            for time_s in (t for t in spikes if window.start_s <= t < window.end_s):
                column = GUTTER + int(window.share(time_s) * (COLUMNS - GUTTER))
                count += 1
                lost += not (float(top[: GUTTER - 1]) >= SPIKE and DOTS.search(top[column - 1 : column + 2]))
    return lost, count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    days = parser.parse_args().days
    run = build(days)
    with growing(run):
        began = time.monotonic()
        with closing(Terminal("monitor", str(run.path))) as terminal:
            open_s, open_cpu_s = terminal.seconds_until_drawn(began), terminal.cpu_s()
            terminal.wait(2.0)
            idle = idle_share(terminal, 30.0)
            zooms, zooms_cpu_s = zip(*zoom_times(terminal, days), strict=True)
            megabytes = psutil.Process(terminal.process.pid).memory_info().rss / 1e6
        lost, count = spikes_lost(run, days)
    results = [
        (f"opens in {open_s:.2f} s", "2 s", open_s < 2),
        (
            f"a zoom takes {statistics.median(zooms) * 1000:.0f} ms, at worst {max(zooms) * 1000:.0f} ms",
            "200 ms",
            max(zooms) < 0.2,
        ),
        (f"{lost} of {count} spikes lost", "0", lost == 0),
        (f"idle at {idle:.1%} of a core", "5 %", idle < 0.05),
        (f"{megabytes:.0f} MB after zooming", "200 MB", megabytes < 200),
    ]
    print(f"{days:g} days, {len(CHANNELS)} channels and an observer at 1 Hz")
    for figure, limit, met in results:
        print(f"  {figure} (limit {limit}){'' if met else '  MISSED'}")
    print(f"  processor time: {open_cpu_s:.2f} s to open, at worst {max(zooms_cpu_s) * 1000:.0f} ms a zoom")
    sys.exit(not all(met for _, _, met in results))


if __name__ == "__main__":
    main()
