"""Thirty emulated days at a 10 s cycle: does anything grow but the log? About half an hour."""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.realtime.lab import HIL, wait_for
from hil.experiment.files import shipped_examples
from hil.record.directory import RunDirectory


def soak(folder: Path, days: float, cycle: str = "10 s") -> dict[int, dict[str, float]]:
    """For each day, the controller and its worker together."""
    text = shipped_examples()["droop-chemostat"].read_text()
    text = text.replace('cycle = "15 min"', f'cycle = "{cycle}"').replace('every = "6 h"', 'every = "10 min"')
    # One rate throughout, so that the days differ only in how long the run has lasted.
    text = (
        text[: text.index("[[profile]]")]
        + '[[profile]]\nhold = "0.5 /d"\n'
        + text[text.index("[observers]") :]
    )
    (folder / "soak.toml").write_text(text)
    run = RunDirectory(folder / "run")
    command = [*HIL, "run", "soak.toml", "--emulate", "--speed=max", f"--until={days} d", "--out=run"]
    glimpses = defaultdict(list)
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as controller:
        wait_for((run.path / "status.json").exists)
        while controller.poll() is None:
            with suppress(psutil.Error):
                if (status := run.written_status())["state"] == "running":
                    glimpse = _glimpse(psutil.Process(controller.pid), run) | {"cycle": status["cycle"]}
                    glimpses[int(status["time_s"] // 86400) + 1].append(glimpse)
            time.sleep(0.1)
    if controller.returncode:
        raise RuntimeError("the run failed")
    return {day: _summary(seen) for day, seen in glimpses.items() if seen[-1]["cycle"] > seen[0]["cycle"]}


def _glimpse(controller: psutil.Process, run: RunDirectory) -> dict[str, float]:
    family = [controller, *controller.children()]
    return {
        "memory MB": sum(process.memory_info().rss for process in family) / 1e6,
        "handles": sum(p.num_handles() if psutil.WINDOWS else p.num_fds() for p in family),
        "threads": sum(process.num_threads() for process in family),
        "cpu_s": sum(controller.cpu_times()[:2]),
        "wall_s": time.monotonic(),
        "log MB": run.database.stat().st_size / 1e6,
    }


def _summary(seen: list[dict[str, float]]) -> dict[str, float]:
    summary = {
        name: statistics.median(each[name] for each in seen) for name in ("memory MB", "handles", "threads")
    }
    per_cycle = 1000 / (seen[-1]["cycle"] - seen[0]["cycle"])
    return summary | {
        "CPU ms a cycle": (seen[-1]["cpu_s"] - seen[0]["cpu_s"]) * per_cycle,
        "wall ms a cycle": (seen[-1]["wall_s"] - seen[0]["wall_s"]) * per_cycle,
        "log MB": seen[-1]["log MB"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    last = parser.parse_args().days
    with tempfile.TemporaryDirectory() as folder:
        days = soak(Path(folder), last)
    print("day", *(f"{name:>16}" for name in days[1]))
    for day in range(1, last + 1):
        print(f"{day:3}", *(f"{value:16.2f}" for value in days[day].values()))
    changes = (f"{name} {days[last][name] / days[3][name] - 1:+.1%}" for name in days[3] if name != "log MB")
    print(f"Day {last} against day 3:", ", ".join(changes))
    print(f"The log grows by {(days[last]['log MB'] - days[3]['log MB']) / (last - 3):.1f} MB a day.")


if __name__ == "__main__":
    main()
