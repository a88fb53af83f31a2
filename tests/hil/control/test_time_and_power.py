"""Outages, clocks that jump, and observers that misbehave."""

import threading
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from hil.emulation.pc import EmulatedPc
from hil.experiment.files import shipped_examples
from hil.record.directory import RunDirectory
from hil.run.scheduler import Scheduler
from hil.run.surroundings import Surroundings
from tests.hil.analysis.cultures import table
from tests.hil.control.harness import query, stepped, write_experiment

RAMP = {"profile": [{"ramp": ["0 /h", "1.2 /h"], "for": "20 min"}]}
OBSERVED = {
    "model": {"use": "droop"},
    "buses": {"rs485": {"port": "COM2"}},
    "devices": {"probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
    "sensors": {"X": {"source": "probe.cell_density", "noise": {"floor": 0.01}}},
    "observers": {"joint-mhe": {}},
}


def test_a_crash_in_mid_ramp_resumes_at_the_right_place_with_the_estimates_of_a_replay(hil, tmp_path):
    with stepped(tmp_path, OBSERVED, RAMP) as run:
        run.step(9)
        run.restart()
        run.step(12)
        assert run.status["finished"]
        assert run.rig.totals_ml()["feed"] == pytest.approx(200, rel=1e-3)
        assert run.query("SELECT count(*) FROM estimates") == [(21,)]
    hil("export", "run", "--out", "live.csv")
    hil("replay", "experiment.toml", "run", "--out", "again.csv")
    live, again = (table(name) for name in ("live.csv", "again.csv"))
    assert [row["joint-mhe.X"] for row in live] == [row["joint-mhe.X"] for row in again]


@pytest.mark.parametrize("whole_pc", [False, True])
@pytest.mark.parametrize("after_s", [0.0, 0.3, 0.55, 0.8, 1.05, 30])
def test_a_kill_at_any_moment_of_a_dose_doubles_none_and_the_log_says_what_went_in(
    tmp_path, after_s, whole_pc
):
    with stepped(tmp_path) as run:
        run.step(2)
        run.scheduler.next_cycle()
        run.wait(after_s)
        run.kill(service=whole_pc)
        run.sleep(100)
        run.resume()
        run.step(3)
        run.order("pause")
        for pump, true_ml in run.rig.totals_ml().items():
            logged = run.query("SELECT outcome, delivered_ml FROM doses WHERE pump = ?", pump)
            assert len(run.rig.doses()[pump]) <= sum(outcome != "refused" for outcome, _ in logged)
            sure_ml = sum(ml for outcome, ml in logged if outcome == "confirmed")
            assert sure_ml - 0.05 <= true_ml <= sum(ml for _, ml in logged) + 0.05
            assert whole_pc or sum(ml for _, ml in logged) - sure_ml < 0.05  # the service saw it all


@pytest.mark.parametrize(("runs_on", "next_dose_ml"), [(False, 2.5), (True, 12.5)])
def test_the_profiles_clock_follows_its_policy_in_an_outage(tmp_path, runs_on, next_dose_ml):
    with stepped(
        tmp_path, RAMP, {"timing": {"profile_runs_in_outage": runs_on}, "safety": {"guard_timeout": "1 h"}}
    ) as run:
        run.step(2)
        run.sleep(700 - run.controller.around.now())
        run.step()
        run.wait(2)
        assert run.rig.doses()["feed"][-1]["asked_ml"] == pytest.approx(next_dose_ml, rel=1e-3)
        assert "a gap of 10 min" in run.events("gap")[0]


@pytest.mark.parametrize("step_s", [3600, -3600, 5 * 86400])
def test_setting_the_calendar_changes_no_dose_and_is_recorded(hil, tmp_path, monkeypatch, step_s):
    utc = EmulatedPc.utc
    monkeypatch.setattr(EmulatedPc, "utc", lambda self: utc(self) + step_s * (self.plant_s > 300))
    assert hil("run", write_experiment(tmp_path, RAMP), "--emulate", "--speed=max", "--out=run").status == 0
    run = tmp_path / "run"
    assert query(run, "SELECT total(delivered_ml) FROM doses WHERE pump = 'feed'")[0][0] == pytest.approx(
        200, rel=1e-3
    )
    assert query(run, "SELECT time_s FROM cycles ORDER BY cycle") == [(60.0 * n,) for n in range(21)]
    ((message,),) = query(run, "SELECT message FROM events WHERE kind = 'gap'")
    assert ("forward" if step_s > 0 else "back") in message


def test_run_time_ignores_the_calendar_and_never_goes_back_across_a_restart():
    calendar, uptime = [1e9], [50.0]
    host = SimpleNamespace(utc=lambda: calendar[0], now=lambda: uptime[0])
    around = Surroundings(host)
    assert around.begin(60) == 0
    uptime[0], calendar[0] = 60.0, 1e9 - 86400
    saved = around.snapshot()
    assert around.now() == 10
    uptime[0] = 3.0  # rebooted
    for outage_s, expected_s in ((600, 610), (-600, 10)):
        calendar[0], around = saved["utc"] + outage_s, Surroundings(host)
        around.resume_clock(saved)
        assert around.begin(60) == expected_s


def test_a_fault_in_the_controller_itself_stops_the_pumps(hil, tmp_path, monkeypatch):
    running, end = [], Scheduler.end

    def fail_in_mid_dose(self):
        if self.controller.state.cycle == 0:
            self.wait_until(30)
            running.append(self.controller.around.vessel.running())
            raise ZeroDivisionError
        return next_cycle(self)

    next_cycle = Scheduler.next_cycle
    monkeypatch.setattr(Scheduler, "next_cycle", fail_in_mid_dose)
    monkeypatch.setattr(
        Scheduler, "end", lambda s: end(s) or running.append(s.controller.around.vessel.running())
    )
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
            while not run.controller.worker.wait(1):
                pass
            family = [psutil.Process(), *psutil.Process().children()]
            counts.append((sum(len(process.open_files()) for process in family), threading.active_count()))
        assert counts[1] == counts[0]
