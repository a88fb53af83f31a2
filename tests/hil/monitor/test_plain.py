import subprocess
import sys

from hil.monitor import follow
from hil.monitor.plain import describe, event_line, status_line
from hil.record import lock, wording
from hil.record.entries import Event
from tests.hil.monitor.runs import DAY, add_event, make_alarm, make_manifest, make_run, make_status


def test_a_status_line_has_the_state_the_rate_and_the_first_observer():
    assert (
        status_line(make_status(), make_manifest())
        == "   4.00 d  running (emulated)  dilution 0.61 /d  X=41.25  joint-mhe: X=40.5 Q=4.25"
    )


def test_a_description_has_units_uncertainties_ages_and_alarms():
    text = describe(make_status(alarms=[make_alarm()]), make_manifest())
    for fact in ("X is above 40 (new)", "Q = 4.25 +-0.12 umol/mm^3", "[3.5, 5.5]", "6 h old", "empty in 6 d"):
        assert fact in text
    assert text.isascii()


def test_the_numbers_of_a_dead_controller_are_not_passed_off_as_live(tmp_path):
    run = make_run(tmp_path)
    assert status_line(run.status(), run.manifest()).endswith("faulted (emulated): the controller died")
    assert "not live" in describe(run.status(), run.manifest())


def test_the_status_of_a_dead_run_says_whether_all_its_pumps_were_stopped(hil, tmp_path):
    pump = make_status()["pumps"]["feed"]
    run = make_run(tmp_path / "run", pumps={"feed": pump, "harvest": pump})
    run.note_halted({"feed": 1.8e9})
    assert "A pump may still be running." in hil("status", run.path).out
    run.note_halted({"harvest": 1.8e9})
    assert "All pumps have been stopped." in hil("status", run.path).out


def test_an_event_stays_on_one_line_and_cannot_drive_the_terminal():
    line = event_line(Event(DAY, 0, "device", "warning", "probe", "a\x1b[2J\nb"), make_manifest())
    assert line == r"   1.00 d  WARNING device probe: a\x1b[2J\nb"


def test_plain_lines_need_no_library():
    code = "import sys, hil.monitor.plain; sys.exit(bool({'rich', 'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_without_a_terminal_each_event_is_printed_once_until_the_run_ends(hil, tmp_path, monkeypatch):
    run = make_run(tmp_path / "run")
    held = lock.hold(run.lock_file)
    held.__enter__()

    def finish(_):
        add_event(run, "all done")
        run.write_status(make_status(state="stopped", finished=True))
        held.__exit__(None, None, None)

    monkeypatch.setattr(follow, "sleep", finish)
    result = hil("monitor", run.path)
    words = [line.split()[2] for line in result.out.splitlines()]
    assert (result.status, words) == (0, ["ramp", "running", "note:", "finished"])


def test_a_folder_that_is_no_run_is_refused(hil):
    result = hil("monitor", "nowhere")
    assert result.status == 2
    assert "nowhere: is not a run directory" in result.err


def test_a_parameter_is_shown_when_it_is_all_that_the_observer_adds():
    manifest = make_manifest(observers={"joint-mhe": ["X", "mu_bar"]})
    assert status_line(make_status(), manifest).endswith("joint-mhe: X=40.5 mu_bar=2.1")


def test_guaranteed_bounds_are_rounded_outwards():
    assert wording.bounds(0.36999, 20.001) == "[0.369, 20.1]"
