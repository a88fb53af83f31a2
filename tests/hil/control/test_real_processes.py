"""Real controllers and real signals, judged on the true state of an emulator that outlives them."""

import json
import os
import signal
import sqlite3
from contextlib import closing

import psutil
import pytest

from benchmarks.realtime.kills import VICTIMS, survive
from benchmarks.realtime.lab import EXPERIMENT, OBSERVED, Lab, is_or_started, wait_for

by_signal = pytest.mark.posix("such signals; tests/windows ends a run in its ways")


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def child(controller, module):
    (found,) = (each for each in psutil.Process(controller.pid).children() if module in each.cmdline())
    return found


def hang(lab):
    (process := psutil.Process(lab.run.written_status()["pid"])).suspend()
    return process


def cut_power(lab, controller):
    """To the PC alone: the bench service goes down too, and the feed pump runs on."""
    service = lab.service()
    service.suspend()
    controller.kill()
    controller.wait()
    service.kill()
    wait_for(lambda: lab.truth()["running"] == ["feed"])


def events(lab, kind):
    return " | ".join(
        message for (message,) in lab.query(f"SELECT message FROM events WHERE kind = '{kind}'")
    )


@by_signal
def test_a_stop_is_latched_and_a_shutdown_is_not(lab):
    controller = lab.control()
    controller.terminate()
    assert controller.wait() == 0
    assert lab.truth()["running"] == []

    controller = lab.control("resume", "run", "--auto")
    controller.send_signal(signal.SIGINT)
    assert controller.wait() == 0
    stopped = lab.truth()
    assert stopped["running"] == []
    assert "stays stopped" in lab.command("resume", "run", "--auto").stdout
    assert lab.truth()["totals_ml"] == stopped["totals_ml"]

    controller = lab.control("resume", "run")
    assert lab.command("stop", "run").returncode == 0
    assert lab.truth()["running"] == []
    assert controller.wait() == 0
    assert "stays stopped" in lab.command("resume", "run", "--auto").stdout


@by_signal
def test_a_closed_terminal_leaves_the_run_going_and_nobody_else_gets_in(lab):
    ours, theirs = os.openpty()
    controller = lab.control(stdout=theirs, stderr=theirs)
    os.close(ours)
    os.close(theirs)
    controller.send_signal(signal.SIGHUP)
    second = lab.command("run", "wired.toml", "--out", "other")
    assert second.returncode == 2
    assert f'reglo.1 is in use by the run "wired" in {lab.run.path.resolve()}' in second.stderr
    assert not (lab.folder / "other").exists()
    assert lab.command("resume", "run", "--auto").returncode == 2
    lab.wait_cycles(2)
    assert lab.run.status()["state"] == "running"


def test_pause_stops_the_pumps_goes_on_recording_and_survives_a_restart(lab):
    controller = lab.control()
    assert lab.command("pause", "run").returncode == 0
    paused = lab.truth()
    assert paused["running"] == []
    assert lab.command("note", "run", "[red]foam[/]'; DROP TABLE events;--").returncode == 0
    assert lab.command("backup", "run", "--out", "copy").returncode == 0
    controller.kill()
    controller.wait()
    controller = lab.start("resume", "run", "--auto", "--no-ui")
    wait_for(lambda: is_or_started(controller, lab.run.written_status()["pid"]))
    lab.wait_cycles(2)
    assert lab.truth()["totals_ml"] == paused["totals_ml"]
    assert lab.command("resume", "run").returncode == 0
    wait_for(lambda: "feed" in lab.truth()["running"])
    assert events(lab, "note") == "[red]foam[/]'; DROP TABLE events;--"
    assert "stays stopped" in lab.command("resume", "copy", "--auto").stdout
    with closing(sqlite3.connect(lab.folder / "copy" / "log.sqlite")) as copy:
        copied = copy.execute("SELECT * FROM cycles").fetchall()
    assert copied
    assert copied == lab.query("SELECT * FROM cycles")[: len(copied)]


def test_stop_does_the_job_of_a_dead_controller_with_a_damaged_log(lab):
    cut_power(lab, lab.control())
    status = json.loads(lab.command("status", "run", "--json").stdout)
    assert (status["state"], status["alive"]) == ("faulted", False)
    for leftover in ("log.sqlite-wal", "log.sqlite-shm", "status.json"):
        (lab.run.path / leftover).unlink()
    lab.run.database.write_bytes(rubbish := b"rubbish " * 1000)

    assert lab.command("stop", "run").returncode == 0
    assert lab.truth()["running"] == []
    refusal = lab.command("resume", "run")
    assert refusal.returncode == 1
    assert "left as it is" in refusal.stderr
    assert lab.run.database.read_bytes() == rubbish
    assert lab.run.stop_cause()


def test_stop_kills_a_hung_controller_and_stops_its_pumps(lab):
    controller = lab.control()
    hang(lab)
    assert "killed" in lab.command("stop", "run").stdout
    assert lab.truth()["running"] == []
    assert controller.wait() != 0


def test_a_hung_controller_loses_its_lease_and_goes_on_when_it_wakes_with_no_burst(tmp_path):
    with Lab(tmp_path, EXPERIMENT + '[safety]\nguard_timeout = "2 s"') as lab:
        lab.control()
        controller = hang(lab)
        wait_for(lambda: lab.truth()["running"] == [])
        controller.resume()
        wait_for(lambda: "feed" in lab.truth()["running"])
        wait_for(lambda: "cycles were missed" in events(lab, "gap"))
        assert "its lease lapsed" in events(lab, "alarm")
        assert max(dose["asked_ml"] for dose in lab.truth()["doses"]["harvest"]) < 1.0


def test_a_pump_that_cannot_be_stopped_is_named_and_the_others_stop(lab):
    cut_power(lab, lab.control())
    manifest = lab.run.manifest()
    manifest["wiring"]["buses"]["usb"]["port"] = "COM250"
    lab.run.write_manifest(manifest)
    stop = lab.command("stop", "run")
    assert stop.returncode == 1
    assert stop.stderr.startswith("harvest MAY STILL BE RUNNING")
    assert "feed" not in lab.truth()["running"]
    assert lab.run.status()["state"] == "faulted"


def test_a_resume_stops_the_pumps_before_it_can_fail_and_pauses_if_records_were_lost(lab):
    cut_power(lab, lab.control())
    assert lab.command("resume", "run", "--auto", "--port", "nowhere=COM1").returncode == 2
    assert lab.truth()["running"] == []
    lab.run.write_status(lab.run.written_status() | {"cycle": 1000})  # as a full disk leaves it
    lab.start("resume", "run", "--auto", "--no-ui")
    wait_for(lambda: lab.run.status()["state"] == "paused")
    wait_for(lambda: "never reached the disk" in events(lab, "alarm"))


@by_signal
def test_dosing_and_stop_go_on_under_a_hung_worker_and_a_locked_log(tmp_path):
    with Lab(tmp_path, OBSERVED) as lab:
        controller = lab.control()
        child(controller, "hil.run.worker").suspend()
        with closing(sqlite3.connect(lab.run.database, timeout=30)) as intruder:
            intruder.execute("BEGIN EXCLUSIVE")
            before = len(lab.truth()["doses"]["harvest"])
            wait_for(lambda: "log" in [alarm["key"] for alarm in lab.run.status()["alarms"]])
            wait_for(lambda: len(lab.truth()["doses"]["harvest"]) > before + 2)
            assert lab.command("stop", "run").returncode == 0
            assert lab.truth()["running"] == []
            controller.send_signal(signal.SIGINT)  # no need to wait for that worker
            controller.wait()
        last = lab.run.written_status()["cycle"]
        lab.control("resume", "run")
        assert [row for (row,) in lab.query(f"SELECT cycle FROM cycles WHERE cycle <= {last}")] == [
            *range(last + 1)
        ]
        assert lab.query(f"SELECT count(*) FROM readings WHERE cycle < {last}")[0][0] >= 2


def test_an_edited_file_is_applied_only_on_request(lab):
    controller = lab.control()
    controller.terminate()
    controller.wait()
    edited = lab.run.editable_experiment.read_text().replace("0.0002 /s", "0.0001 /s")
    lab.run.editable_experiment.write_text(edited)
    for flags, rate_ml_min in (([], 12), (["--apply"], 6)):
        controller = lab.control("resume", "run", *flags)
        assert lab.run.written_status()["requested_dilution"] * 1000 / 60 == pytest.approx(
            rate_ml_min, rel=0.02
        )
        controller.terminate()
        controller.wait()
    assert "applied only by" in events(lab, "operator")
    assert '+ profile = [{ hold = "0.0001 /s" }]' in events(lab, "operator")
    assert "0.0002 /s" in (lab.run.path / "revisions/1/experiment.toml").read_text()


@by_signal
def test_kills_lose_no_record_and_double_no_dose(tmp_path):
    result = survive(tmp_path, kills=3, victims=VICTIMS)
    assert (result.lost_records, result.unlogged_doses) == (0, 0)
    assert result.restarts >= 1
    assert result.estimates
    assert result.replay_is_equal
