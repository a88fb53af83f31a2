"""Outages, clocks that jump, and observers that misbehave."""

import threading
import time
from pathlib import Path

import psutil
import pytest

from hil.control import clock
from hil.control.controller import Controller
from hil.experiment.files import shipped_examples
from hil.record.directory import RunDirectory
from hil.run.emulated_time import EmulatedClock
from tests.hil.control.harness import query, stepped, write_experiment

RAMP = {"profile": [{"ramp": ["0 /h", "1.2 /h"], "for": "20 min"}]}
OBSERVED = {
    "model": {"use": "droop"},
    "buses": {"rs485": {"port": "COM2"}},
    "devices": {"probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
    "sensors": {"X": {"source": "probe.cell_density", "noise": {"floor": 0.01}}},
    "observers": {"joint-mhe": {}},
}


class PowerCutError(BaseException):
    pass


def test_a_crash_in_mid_ramp_resumes_at_the_right_place_with_the_same_estimates(tmp_path):
    results = []
    for name, crashes in (("whole", False), ("broken", True)):
        (tmp_path / name).mkdir()
        with stepped(tmp_path / name, OBSERVED, RAMP) as run:
            run.step(9)
            if crashes:
                run.restart()
            run.step(12)
            run.controller.await_estimates(60)
            assert run.status["finished"]
            assert run.rig.totals_ml()["feed"] == pytest.approx(200, rel=1e-3)
            results.append((run.rig.truth(), run.query("SELECT cycle, numbers FROM estimates")))
    assert len(results[0][1]) == 21
    assert results[0] == results[1]


def test_a_dose_that_was_intended_but_never_confirmed_is_booked_and_not_repeated(tmp_path, monkeypatch):
    with stepped(tmp_path) as run:
        run.step(2)
        start = run.controller.bench.start

        def start_and_die(doses, timeout_s):
            outcomes = start(doses, timeout_s)
            if "feed" in doses:
                raise PowerCutError
            return outcomes

        monkeypatch.setattr(run.controller.bench, "start", start_and_die)
        with pytest.raises(PowerCutError):
            run.step()
        run.restart()
        run.step(3)
        outcomes = run.query("SELECT outcome FROM doses WHERE pump = 'feed' ORDER BY cycle")
        assert [outcome for (outcome,) in outcomes] == [*["confirmed"] * 2, "uncertain", *["confirmed"] * 3]
        # The doubtful 10 mL are not drawn out again, so the last dose is for a vessel of 1010 mL.
        assert run.rig.totals_ml()["feed"] == pytest.approx(50.1, rel=1e-3)
        assert run.status["pumps"]["feed"]["total_ml"] == pytest.approx(50.1, rel=1e-3)


@pytest.mark.parametrize(("runs_on", "next_dose_ml"), [(False, 2.5), (True, 12.5)])
def test_the_profiles_clock_follows_its_policy_in_an_outage(tmp_path, runs_on, next_dose_ml):
    with stepped(tmp_path, RAMP, {"timing": {"profile_runs_in_outage": runs_on}}) as run:
        run.step(2)
        run.clock.wait(720, longest_s=0)
        run.controller.note_gap(run.clock.now(), "asleep")
        run.controller.run_cycle(720)
        assert run.rig.doses()["feed"][-1]["asked_ml"] == pytest.approx(next_dose_ml, rel=1e-3)
        assert "a gap of 10 min" in run.events("gap")[0]


@pytest.mark.parametrize("step_s", [3600, -3600, 5 * 86400])
def test_setting_the_calendar_changes_no_dose_and_is_recorded(hil, tmp_path, monkeypatch, step_s):
    utc = EmulatedClock.utc
    monkeypatch.setattr(EmulatedClock, "utc", lambda self: utc(self) + step_s * (self.glance() > 300))
    assert hil("run", write_experiment(tmp_path, RAMP), "--emulate", "--speed=max", "--out=run").status == 0
    run = tmp_path / "run"
    assert query(run, "SELECT total(delivered_ml) FROM doses WHERE pump = 'feed'")[0][0] == pytest.approx(
        200, rel=1e-3
    )
    assert query(run, "SELECT time_s FROM cycles ORDER BY cycle") == [(60.0 * n,) for n in range(21)]
    ((message,),) = query(run, "SELECT message FROM events WHERE kind = 'gap'")
    assert ("forward" if step_s > 0 else "back") in message


def test_run_time_ignores_the_calendar_and_never_goes_back_across_a_restart(monkeypatch):
    calendar, uptime = [1e9], [50.0]
    monkeypatch.setattr(time, "time", lambda: calendar[0])
    monkeypatch.setattr(clock, "_uptime", lambda: uptime[0])
    wall = clock.WallClock()
    assert wall.begin() == 0
    uptime[0], calendar[0] = 60.0, 1e9 - 86400
    saved = wall.snapshot()
    assert wall.now() == 10
    uptime[0] = 3.0  # rebooted
    for outage_s, expected_s in ((600, 610), (-600, 10)):
        calendar[0] = saved["utc"] + outage_s
        assert clock.WallClock(saved).begin() == expected_s


def test_a_fault_in_the_controller_itself_stops_the_pumps(hil, tmp_path, monkeypatch):
    running = []
    run_cycle, close_books = Controller.run_cycle, Controller.close_books

    def dose_and_fail(self, time_s):
        run_cycle(self, time_s)
        running.append(self.clock.rig.running())
        raise ZeroDivisionError

    def look_and_close(self, time_s):
        running.append(self.clock.rig.running())
        close_books(self, time_s)

    monkeypatch.setattr(Controller, "run_cycle", dose_and_fail)
    monkeypatch.setattr(Controller, "close_books", look_and_close)
    with pytest.raises(ZeroDivisionError):
        hil("run", write_experiment(tmp_path), "--emulate", "--speed=max", "--out=run")
    assert running == [["feed", "harvest"], []]
    assert RunDirectory(tmp_path / "run").status()["state"] == "faulted"


MISBEHAVIOUR = """
import os, time
import observers.horizon.robust
observers.horizon.robust.RobustMhe.update = lambda *_: {}
"""


@pytest.mark.parametrize(("deed", "word"), [("time.sleep(1000)", "hung"), ("os._exit(11)", "crashed")])
def test_an_observer_that_hangs_or_crashes_is_named_and_left_out(hil, tmp_path, monkeypatch, deed, word):
    (tmp_path / "plug").mkdir()
    (tmp_path / "plug/sitecustomize.py").write_text(MISBEHAVIOUR.format(deed))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "plug"))
    patience = "[safety]\nobserver_timeout = '2 s'\n" if word == "hung" else ""
    Path("mine.toml").write_text(shipped_examples()["droop-chemostat"].read_text() + patience)
    assert hil("run", "mine.toml", "--emulate", "--speed=max", "--until=12 h", "--out=run").status == 0
    run = RunDirectory(tmp_path / "run")
    assert any(a["message"].startswith(f"robust-mhe: {word}") for a in run.status()["alarms"])
    assert query(run.path, "SELECT observer, count(*) FROM estimates GROUP BY 1") == [("joint-mhe", 3)]
    assert query(run.path, "SELECT count(*) FROM cycles") == [(49,)]


def test_handles_and_threads_level_off(tmp_path):
    with stepped(tmp_path, OBSERVED, {"timing": {"estimate_every": "1 h"}}) as run:
        counts = []
        for _ in range(2):
            run.step(150)
            run.controller.commit(at_once=True)
            run.controller.await_estimates(60)
            family = [psutil.Process(), *psutil.Process().children()]
            counts.append((sum(len(process.open_files()) for process in family), threading.active_count()))
        assert counts[1] == counts[0]
