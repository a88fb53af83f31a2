"""Real `hil` processes against an emulator that runs on its own and outlives them."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import psutil

from hil.busy_files import when_free
from hil.record.directory import RunDirectory

T = TypeVar("T")

HIL = [sys.executable, "-m", "hil"]
CYCLE_S = 0.5
FLOW_ML_S = 0.2
_START_TAKES_S = 300.0  # under Wine, on a busy PC

# The feed pump only takes a speed and so relies on the bench service. The harvest pump takes finite doses.
EXPERIMENT = f"""
vessel = {{ volume = "1 L", max_volume = "1.5 L" }}
timing = {{ cycle = "{CYCLE_S} s", estimate_every = "0.5 s" }}
buses = {{ rs485 = {{ port = "COM1" }}, drive = {{ port = "COM2" }}, usb = {{ port = "COM3" }} }}
pumps = {{ feed = {{ source = "drive.1" }}, harvest = {{ source = "reglo.1" }} }}
profile = [{{ hold = "{FLOW_ML_S / 1000} /s" }}]
sensors.X = {{ source = "probe.cell_density", noise = {{ floor = 0.01 }} }}

[devices]
probe = {{ driver = "hamilton-dencytee", bus = "rs485" }}
reglo = {{ driver = "ismatec-reglo-icc", bus = "usb", tube_mm = 3.17 }}

[devices.drive]
driver = "modbus"
bus = "drive"
pumps.1 = {{ rate = {{ register = 0, scale = 0.01 }}, run = {{ register = 1 }}, max_rate_ml_min = 100 }}
"""
OBSERVED = EXPERIMENT + '[model]\nuse = "droop"\n[observers.joint-mhe]\n'


def wait_for(condition: Callable[[], T | None], timeout_s: float = 90.0) -> T:
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up on the condition at line {condition.__code__.co_firstlineno}")
        time.sleep(0.01)
    return result


def is_or_started(process: "subprocess.Popen[bytes]", pid: int) -> bool:
    """On Windows, a virtual environment's python.exe starts the real one as its child."""
    with suppress(psutil.Error):
        return process.pid in (pid, psutil.Process(pid).ppid())
    return False


class Lab:
    def __init__(self, folder: Path, experiment: str = EXPERIMENT) -> None:
        self.folder, self.run = folder, RunDirectory(folder / "run")
        (folder / "plan.toml").write_text(experiment)
        self.home = Path(tempfile.mkdtemp(prefix="hil-"))  # of a bench service that no other lab shares
        self.environment = os.environ | {"HIL_BENCH": str(self.home)}
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        self.emulator = self.start("emulate", "plan.toml", "--out", "wired.toml", "--truth", "truth.json")
        wait_for((self.folder / "wired.toml").exists, _START_TAKES_S)
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes):
            if process.poll() is None:
                with suppress(psutil.Error):
                    for child in psutil.Process(process.pid).children():
                        child.kill()
                process.terminate() if process is self.emulator else process.kill()
            process.wait()
        if service := self.service():
            service.kill()
        shutil.rmtree(self.home, ignore_errors=True)

    def service(self) -> psutil.Process | None:
        with suppress(OSError, ValueError, psutil.Error):
            process = psutil.Process(int((self.home / "pid").read_text()))
            if process.environ().get("HIL_BENCH") == str(self.home):
                return process
        return None

    def start(
        self, *arguments: str, program: Sequence[str] = HIL, **options: Any
    ) -> "subprocess.Popen[bytes]":
        with (self.folder / "output.txt").open("ab") as output:
            streams = {
                "stdin": subprocess.DEVNULL,
                "stdout": output,
                "stderr": output,
                "env": self.environment,
            }
            self._processes.append(
                subprocess.Popen([*program, *arguments], cwd=self.folder, **streams | options)
            )
        return self._processes[-1]

    def command(self, *arguments: str) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            [*HIL, *arguments],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=_START_TAKES_S,
        )

    def control(self, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
        """Start a controller, by default a new run's, and wait until it is dosing."""
        process = self.start(*arguments or ("run", "wired.toml", "--out", "run"), "--no-ui", **options)

        def is_dosing() -> bool:
            if process.poll() is not None:
                raise RuntimeError((self.folder / "output.txt").read_text()[-2000:])
            status = self.run.written_status() if (self.run.path / "run.json").exists() else None
            if not status or status["state"] != "running" or not is_or_started(process, status["pid"]):
                return False
            return status["pumps"]["feed"]["rate_ml_min"] > 0

        wait_for(is_dosing, _START_TAKES_S)
        return process

    def truth(self) -> dict[str, Any]:
        """The emulator's own account, newer than this call."""

        def read() -> dict[str, Any]:
            return dict(json.loads(when_free((self.folder / "truth.json").read_bytes)))

        for _ in range(2):
            before = read()["time_s"]
            wait_for(lambda before=before: read()["time_s"] > before)
        return read()

    def at_rest_utc(self) -> float:
        """Wait for the pumps to stop, and say when the last did, by the time of the emulator's file."""
        truth = wait_for(lambda: None if (now := self.truth())["running"] else now)
        zero_utc = (self.folder / "truth.json").stat().st_mtime - truth["time_s"]
        last = [doses[-1] for doses in truth["doses"].values() if doses]
        return zero_utc + max(dose["start_s"] + 60 * dose["turned_ml"] / dose["rate_ml_min"] for dose in last)

    def query(self, sql: str) -> list[Any]:
        with closing(sqlite3.connect(self.run.database, timeout=30)) as connection:
            return connection.execute(sql).fetchall()

    def wait_cycles(self, count: int) -> None:
        goal = self.run.written_status()["cycle"] + count
        wait_for(lambda: self.run.written_status()["cycle"] >= goal)
