"""The 33.5-day example through the wire at full speed, its memory, and how fast the quick commands start."""

import statistics
import subprocess
import tempfile
import time
from contextlib import suppress

import psutil

from benchmarks.realtime.lab import HIL


def _seconds(folder: str, *arguments: str) -> float:
    began = time.monotonic()
    subprocess.run([*HIL, *arguments], cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [*HIL, "run", "droop-chemostat", "--emulate", "--speed=max", "--out=run"]
        began, most_bytes = time.monotonic(), 0
        with psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as controller:
            while controller.poll() is None:
                with suppress(psutil.Error):
                    family = [controller, *controller.children()]
                    most_bytes = max(most_bytes, sum(process.memory_info().rss for process in family))
                time.sleep(0.1)
        if controller.returncode:
            raise SystemExit("the run failed")
        print(f"droop-chemostat at --speed max: {time.monotonic() - began:.1f} s")
        print(f"controller, emulator and worker together: at most {most_bytes / 1e6:.0f} MB")
        for arguments in (["--help"], ["status", "run"], ["stop", "run"]):
            median_s = statistics.median(_seconds(folder, *arguments) for _ in range(9))
            print(f"hil {arguments[0]}: {median_s:.2f} s")


if __name__ == "__main__":
    main()
