"""Real controllers, ended in each of Windows' ways, and judged on the true state of `hil emulate`."""

import ctypes
import json
import subprocess
import sys

import psutil
import pytest

from benchmarks.realtime.lab import OBSERVED, Lab, wait_for

pytestmark = [
    pytest.mark.skipif(sys.platform != "win32", reason="needs Windows; `make test-windows` uses Wine"),
    pytest.mark.timeout(900),
]

CTRL_C, CTRL_CLOSE = 0, 2
WM_QUERYENDSESSION, WM_ENDSESSION = 0x11, 0x16
KILL_ON_JOB_CLOSE, BREAKAWAY_OK = 0x2000, 0x800

# A console tells a process of an event by starting a thread in it at CtrlRoutine. Here a file says when.
IN_A_CONSOLE = """
import ctypes, os, pathlib, sys, threading, time
from hil.cli import main

def console(event=int(sys.argv[1])):
    while not pathlib.Path(f"event-{event}").exists():
        time.sleep(0.02)
    ctypes.WinDLL("kernelbase").CtrlRoutine(event)
    if event:
        os._exit(0)

ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(None, False)  # whoever started us may ignore Ctrl-C
threading.Thread(target=console, daemon=True).start()
main(sys.argv[2:])
"""

# As an SSH server keeps a login: in a job that ends with it.
IN_A_JOB = """
import ctypes, sys
kernel = ctypes.WinDLL("kernel32")
kernel.CreateJobObjectW.restype = ctypes.c_void_p
job, limits = ctypes.c_void_p(kernel.CreateJobObjectW(None, None)), (ctypes.c_uint32 * 36)()
limits[4] = int(sys.argv[1])
assert kernel.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
assert kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))
"""
DETACH = """
from pathlib import Path
from hil.record.directory import RunDirectory
from hil.run.launch import run_detached
run_detached(RunDirectory(Path("run")), ["run", "wired.toml", "--out", "run"])
"""


def python(lab, code, *arguments):
    return lab.start(*map(str, arguments), program=[sys.executable, "-c", code])


def wait_for_dosing(lab):
    wait_for(lambda: (lab.run.path / "run.json").exists() and lab.run.status()["state"] == "running", 300)
    wait_for(lambda: "feed" in lab.truth()["running"])
    return psutil.Process(lab.run.status()["pid"])


def end_session(process):
    """What Windows does to a process at a sign-out or a shutdown."""
    user, windows = ctypes.WinDLL("user32"), []

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
    def note(window, _):
        user.GetWindowThreadProcessId(ctypes.c_void_p(window), ctypes.byref(owner := ctypes.c_uint32()))
        if owner.value == process.pid:
            windows.append(ctypes.c_void_p(window))
        return True

    wait_for(lambda: user.EnumWindows(note, None) and windows)
    for window in windows:
        assert user.SendMessageW(window, WM_QUERYENDSESSION, None, None)
    for window in windows:
        user.SendMessageW(window, WM_ENDSESSION, ctypes.c_void_p(1), None)
    kill(process)


def stop(lab):
    """On a busy PC it may name a pump that is only slow to answer. An operator would then try again."""
    for _ in range(5):
        if (result := lab.command("stop", "run")).returncode == 0:
            break
        assert "MAY STILL BE RUNNING" in result.stderr
    return result.stdout + result.stderr


def kill(process):
    try:
        process.kill()
        process.wait(60)
    except psutil.NoSuchProcess:
        pass


def test_a_detached_run_outlives_its_login_gives_estimates_and_resumes_after_a_kill(tmp_path):
    with Lab(tmp_path, OBSERVED) as lab:
        assert python(lab, IN_A_JOB + DETACH, KILL_ON_JOB_CLOSE | BREAKAWAY_OK).wait() == 0
        controller = wait_for_dosing(lab)
        try:
            wait_for(lambda: lab.run.status()["estimates"].get("joint-mhe", {}).get("values"), 300)
            with (lab.run.path / "status.json").open("rb"):  # as a viewer or a virus scanner would
                lab.wait_cycles(2)
                assert lab.run.status()["state"] == "running"
        finally:
            kill(controller)
        wait_for(lambda: lab.truth()["running"] == [])
        status = json.loads(lab.command("status", "run", "--json").stdout)
        assert (status["state"], status["alive"]) == ("faulted", False)

        controller = lab.control("resume", "run", "--auto")
        assert lab.command("note", "run", "37 °C").returncode == 0
        assert "All pumps are stopped" in stop(lab)
        assert lab.truth()["running"] == []
        controller.wait()
        assert lab.query("SELECT message FROM events WHERE kind = 'note'") == [("37 °C",)]
        cycles = [cycle for (cycle,) in lab.query("SELECT cycle FROM cycles")]
        assert cycles == [*range(len(cycles))]


def test_only_ctrl_c_is_latched_and_every_ending_stops_the_pumps(tmp_path):
    def ending():
        wait_for(lambda: lab.truth()["running"] == [])
        return lab.run.status()["state"], lab.run.status()["cause"], bool(lab.run.stop_cause())

    with Lab(tmp_path) as lab:
        console = python(lab, IN_A_CONSOLE, CTRL_CLOSE, "run", "wired.toml", "--out", "run", "--no-ui")
        wait_for_dosing(lab)
        (tmp_path / f"event-{CTRL_CLOSE}").touch()
        console.wait()
        assert ending() == ("stopped", "asked to end by the system", False)

        lab.control("resume", "run", "--auto")
        end_session(wait_for_dosing(lab))
        assert ending() == ("stopped", "asked to end by the system", False)

        console = python(lab, IN_A_CONSOLE, CTRL_C, "resume", "run", "--auto", "--no-ui")
        wait_for_dosing(lab)
        (tmp_path / f"event-{CTRL_C}").touch()
        assert console.wait() == 0
        assert ending() == ("stopped", "interrupted from the keyboard", True)


def test_the_bench_service_is_replaced_stops_the_pumps_at_a_shutdown_and_a_hung_run_is_killed(tmp_path):
    with Lab(tmp_path) as lab:
        lab.control()
        controller, first = wait_for_dosing(lab), lab.service()
        kill(first)
        wait_for(lambda: (service := lab.service()) and service.pid != first.pid)
        doses = len(lab.truth()["doses"]["harvest"])
        wait_for(lambda: len(lab.truth()["doses"]["harvest"]) > doses + 1)
        wait_for_dosing(lab)

        controller.suspend()
        end_session(lab.service())
        assert "feed" not in lab.truth()["running"]
        assert "it was killed" in stop(lab)
        assert not lab.run.is_alive()


def test_a_job_that_lets_nobody_leave_still_starts_a_process():
    code = IN_A_JOB + "from hil.processes import spawn; sys.exit(spawn('keyword').wait())"
    assert subprocess.run([sys.executable, "-c", code, "0"], stdin=subprocess.DEVNULL).returncode == 0


def test_a_calibration_keeps_a_closed_console_waiting_until_it_has_tidied_up(tmp_path):
    code = """
import ctypes, os, pathlib, threading, time
from hil.interruption import Interruption

with Interruption() as interruption:
    console = threading.Thread(target=lambda: os._exit(ctypes.WinDLL("kernelbase").CtrlRoutine(2)))
    console.start()
    while not interruption.seen:
        time.sleep(0.01)
    console.join(0.5)
    pathlib.Path("tidied").touch()
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, stdin=subprocess.DEVNULL)
    assert (tmp_path / "tidied").exists()
