"""Whether one PC keeps sixteen reactors on a 10 s cycle.

Each is a plain `hil run` on the real clock against its own `hil emulate`, with both horizon observers at
every cycle. Their memory includes the workers and the one bench service.
"""

import argparse
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import psutil
import tomlkit

from hil.experiment.files import shipped_examples
from hil.record.directory import RunDirectory
from hil.record.schema import connect

OUT = Path(__file__).parents[1] / "out" / "sixteen_reactors"
CYCLE_S = 10


def write_experiment(duration_s: int) -> None:
    document = tomlkit.parse(shipped_examples()["droop-chemostat"].read_text("utf-8")).unwrap()
    document["timing"] = {"cycle": f"{CYCLE_S} s"}
    document["profile"] = [{"hold": "0.97 /d", "for": f"{duration_s} s"}]
    (OUT / "reactor.toml").write_text(tomlkit.dumps(document), "utf-8")


@contextmanager
def hil(name: str, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    with (OUT / f"{name}.log").open("wb") as log:
        process = subprocess.Popen([sys.executable, "-m", "hil", *arguments], cwd=OUT, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def await_file(path: Path, maker: subprocess.Popen[bytes]) -> None:
    while not path.exists():
        if maker.poll() is not None:
            sys.exit(f"{path} was never made; see the logs beside it")
        time.sleep(0.05)


def megabytes(controllers: list[subprocess.Popen[bytes]]) -> float:
    sizes = {}
    for pid in (
        int((Path(os.environ["HIL_BENCH"]) / "pid").read_text()),
        *(each.pid for each in controllers),
    ):
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            sizes |= {
                each.pid: each.memory_info().rss for each in (process, *process.children(recursive=True))
            }
    return sum(sizes.values()) / 1e6


def count(log: sqlite3.Connection, rows: str) -> int:
    return int(log.execute(f"SELECT count(*) FROM {rows}").fetchone()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reactors", type=int, default=16)
    parser.add_argument("--minutes", type=int, default=5)
    options = parser.parse_args()
    names, duration_s = [f"reactor-{n + 1:02}" for n in range(options.reactors)], options.minutes * 60
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir(parents=True)
    write_experiment(duration_s)
    with ExitStack() as stack:
        os.environ["HIL_BENCH"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="hil-"))
        for seed, name in enumerate(names):
            arguments = ("emulate", "reactor.toml", f"--seed={seed}", f"--out={name}.toml")
            await_file(OUT / f"{name}.toml", stack.enter_context(hil(f"{name}-emulator", *arguments)))
        controllers = []
        for name in names:
            controllers.append(
                stack.enter_context(hil(name, "run", f"{name}.toml", f"--out={name}", "--no-ui"))
            )
            await_file(OUT / name / "status.json", controllers[-1])
        began, most_mb, loads = time.monotonic(), 0.0, []
        while all(controller.poll() is None for controller in controllers):
            most_mb = max(most_mb, megabytes(controllers))
            loads.append(psutil.cpu_percent(CYCLE_S))
        together_s = time.monotonic() - began
        for controller in controllers:
            controller.wait()
    late_s, missed, bad, unestimated = [], 0, 0, 0
    for name in names:
        with closing(connect(RunDirectory(OUT / name).database)) as log:
            cycles = log.execute("SELECT time_s, late_s FROM cycles ORDER BY cycle").fetchall()
            late_s += [late for _, late in cycles]
            missed += max(
                sum(round((b[0] - a[0]) / CYCLE_S) - 1 for a, b in pairwise(cycles)),
                duration_s // CYCLE_S + 1 - len(cycles),
            )
            bad += count(log, "readings WHERE value IS NULL") + count(
                log, "doses WHERE outcome != 'confirmed'"
            )
            unestimated += 2 * count(log, "cycles WHERE sampled") - count(log, "estimates")
    late_s.sort()
    p99_ms, worst_ms = late_s[int(0.99 * len(late_s))] * 1000, late_s[-1] * 1000
    print(f"{len(names)} reactors on {psutil.cpu_count()} cores, all at once for {together_s:.0f} s")
    print(f"  {missed} of {len(late_s) + missed} cycles missed")
    print(f"  {bad} bad readings or unconfirmed doses, {unestimated} estimates missing")
    print(f"  lateness: 99th percentile {p99_ms:.0f} ms, worst {worst_ms:.0f} ms")
    print(f"  {most_mb / len(names):.0f} MB a reactor")
    print(f"  the PC was {sum(loads) / len(loads):.0f} % busy, emulators included")
    sys.exit(bool(missed or bad or unestimated))


if __name__ == "__main__":
    main()
