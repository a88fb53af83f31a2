import re
import shutil
import time
from contextlib import closing

import pytest

from hil.monitor import app
from hil.monitor.screens.explorer import Explorer
from hil.record import lock
from hil.record.schema import connect
from tests.hil.monitor.piloting import controlled, piloted, watching
from tests.hil.monitor.runs import DAY, add_event, make_alarm, make_run, make_status


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path / "r1")


@pytest.fixture
def live(run):
    with lock.hold(run.lock_file):
        yield run


@piloted
async def test_the_overview_fits_80_by_24_and_uses_more_room_when_it_gets_it(live):
    async with watching(live) as operator:
        await operator.sees(
            "RUNNING", "EMULATED", "4 d, 6 d left", "No alarms", "Step 2 of 3", "next: hold 0.9 /d"
        )
        await operator.sees(
            "41.25 mm³/L", "4.25 ±0.12 µmol/mm³", "ok · 6 h", "1.8 L", "0.61 /d", "0.63 requested"
        )
        await operator.sees(
            "0.76 mL/min", "empty in 6 d", "1 of 1 ok", "truth", "◆ lab", "╥", without=["mu_bar"]
        )
        await operator.pilot.resize_terminal(160, 50)
        await operator.sees("mu_bar", "[3.5, 5.5]", "4.5 d", "o Override")
        await operator.pilot.resize_terminal(20, 6)
        await operator.sees("RUNNING")


@piloted
async def test_the_measurements_of_a_full_bench_are_on_the_overview_at_80_by_24(live):
    units = {"X": "g/L", "CO2": "%", "O2": "%", "pH": "pH", "DO": "%-sat", "temperature": "degC"}
    units |= {"air": "SCCM", "stirring": "rpm", "gas_total": "mL", "medium": "g", "level": "mL"}
    units |= {"CER": "mmol/L/h", "OUR": "mmol/L/h"}
    reading = make_status()["sensors"]["X"]
    sensors = {name: reading | {"value": 10.25 + n, "unit": units[name]} for n, name in enumerate(units)}
    sensors["temperature"] |= {"value": -4.191e-5, "quality": "stale"}
    live.write_status(make_status(sensors=sensors))
    async with watching(live) as operator:
        good = [f"{name} {sensors[name]['value']} {units[name]}" for name in units if name != "temperature"]
        await operator.sees(*good, "-4.191e-5", "▲ stale", "Step 2 of 3", "4.25 ±0.12")


@piloted
async def test_every_page_and_the_help_say_that_the_run_is_emulated(live):
    async with watching(live) as operator:
        for key, words in {
            "2": ["whole run", "biovolume"],
            "3": ["hamilton-dencytee", "12.3 ms", "finite dose"],
            "4": ["newest first", "ramp to 0.9 /d"],
            "1": ["Step 2 of 3"],
            "question_mark": ["stop all pumps at once", "✎ operator"],
        }.items():
            await operator.press(key)
            await operator.sees("EMULATED", *words)
        await operator.press("escape")
        await operator.sees(without=["stop all pumps at once"])


@piloted
async def test_old_numbers_never_look_live(run):
    with lock.hold(run.lock_file):
        async with watching(run) as operator:
            await operator.sees("RUNNING")
            run.write_status(make_status(updated_utc=time.time() - 600))
            await operator.sees(
                "NO CONTACT", "least 10 min old", "NOT LIVE", "dilution ?", without=["RUNNING", "1 ok"]
            )
    async with watching(run) as operator:
        await operator.sees("DEAD", "The controller died", "A pump may still be running", "r Resume")
        run.note_halted({"feed": time.time()})
        await operator.sees("DEAD", "All pumps have been stopped", without=["may still be running"])
        await operator.press("3")
        await operator.sees("DEAD", "? unknown", without=["✓"])


@piloted
async def test_a_damaged_log_or_manifest_is_shown_and_ends_nothing(live):
    live.database.write_bytes(b"rubbish" * 1000)
    async with watching(live) as operator:
        await operator.sees("The log cannot be read", "41.25")
        (live.path / "run.json").write_text("{")
        await operator.sees("NO CONTACT", "its run directory cannot be read")


@piloted
async def test_plots_zoom_pan_and_come_back(live):
    async with watching(live) as operator:
        await operator.press("2")
        await operator.sees("whole run", "◆")
        page, view = operator.app.screen.query_one(Explorer), operator.app.screen.reactor.look()
        await operator.press("plus", "plus")
        await operator.sees("last 30 h")
        present = page.window(view)
        assert present.start_s < 4 * DAY < present.end_s
        await operator.press("left")
        assert page.window(view).end_s == present.end_s - 7.5 * 3600
        await operator.press("right")
        assert page.window(view) == present
        await operator.press("home")
        await operator.sees("0h00", without=["last 30 h"])
        assert page.window(view).start_s == 0
        await operator.press("end", "minus")
        await operator.sees("last 2.5 d")
        await operator.press("0")
        await operator.sees("whole run")


@piloted
async def test_variables_observers_residuals_and_log_scale_can_be_chosen_without_colour(live, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    async with watching(live, size=(120, 40)) as operator:
        await operator.press("2")
        await operator.sees("biovolume", "░")
        await operator.press("c")
        await operator.sees("▶ [x] joint-mhe")
        await operator.press("down", "space")
        await operator.sees("▶ [x] interval")
        await operator.press("enter")
        await operator.sees("─a─ joint-mhe", "─b─ interval", "interval ok", "band: bounds or ±2 sd")
        assert re.search("[⠁-⣿]b[⠁-⣿]", operator.screen)
        await operator.press("e", "g")
        await operator.sees("X residual", "observer status", "X  log")
        await operator.press("v")
        await operator.sees("▶ [x] X")
        await operator.press("space", "down", "down", "down", "down", "space", "enter")
        await operator.sees("pump rates", "─1─ feed", without=["biovolume"])


@piloted
async def test_a_spike_of_one_cycle_sets_the_scale_of_the_whole_run(live):
    with closing(connect(live.database, write=True)) as log, log:
        log.execute("UPDATE readings SET value = 500 WHERE cycle = 200")
        log.execute("DELETE FROM envelopes")
    async with watching(live) as operator:
        await operator.until(lambda: re.search("500┤ +[⠁-⣿]", operator.screen))


@piloted
async def test_events_are_searched_and_stay_text(live):
    hostile = "[red]x[/] \x1b[2J [@click=app.stop]y"
    shown = r"[red]x[/] \x1b[2J [@click=app.stop]y"
    add_event(live, hostile)
    status = make_status(name="[b]n[/]", alarms=[make_alarm(message="[/]\x07")])
    status["devices"]["probe"] |= {"ok": False, "detail": hostile, "errors": 4}
    live.write_status(status)
    async with watching(live) as operator:
        await operator.sees(shown, "[b]n[/]", r"CRITICAL  [/]\x07", "1 of 1 failing")
        await operator.press("3")
        await operator.sees(f"last error: {shown}", "FAILING", "4 (1.0%)")
        await operator.press("4")
        await operator.sees(shown, "ramp to")
        await operator.press("slash", "R", "A", "M", "P")
        await operator.sees("1 found", "ramp to", "ctrl+s Stop", without=[shown])
        await operator.press("escape")
        await operator.sees(shown, without=["ctrl+s"])


@piloted
async def test_a_finished_run_is_browsed_and_left_as_it_was(run):
    run.write_status(make_status(state="stopped", finished=True, cause="the profile is finished"))
    before = run.database.read_bytes()
    async with watching(run) as operator:
        await operator.sees("FINISHED", "the profile is finished", "NOT LIVE", "truth", without=["Stop"])
        await operator.press("r")
        await operator.sees("This run is finished")
        await operator.press("q")
        await operator.until(lambda: operator.app.return_code == 0)
    assert run.database.read_bytes() == before
    assert run.stop_cause() is None


@piloted
async def test_the_demo_leaves_by_itself_once_the_run_has_ended(run, monkeypatch):
    monkeypatch.setattr(app, "LINGER_S", 0.01)
    held = lock.hold(run.lock_file)
    held.__enter__()
    async with watching(run, leave_when_ended=True) as operator:
        await operator.sees("RUNNING")
        held.__exit__(None, None, None)
        await operator.until(lambda: operator.app.return_code == 0)


@piloted
async def test_a_room_has_a_row_for_each_reactor_and_keys_go_to_the_one_opened(run, tmp_path):
    second = make_run(tmp_path / "r2", alarms=[make_alarm()], emulated=False)
    shutil.copytree(run.path, tmp_path / "r3")
    dead = type(run)(tmp_path / "r3")
    with controlled(run) as first_got, controlled(second) as second_got:
        async with watching(run, second, dead) as operator:
            await operator.sees("2 NEED ATTENTION", "3 reactors")
            rows = operator.screen.splitlines()[2:5]
            assert re.match(r"▶ +● RUNNING +r1 +EMULATED +4 d +0.61 /d X 41.25 none", rows[0])
            assert re.search(r"RUNNING +r2 +4 d .* ✖ X is above 40", rows[1])
            assert re.search(r"DEAD +r3 +EMULATED +4 d +- - ", rows[2])
            await operator.press("pagedown", "up", "enter")
            await operator.sees("Step 2 of 3", "X is above 40", without=["EMULATED"])
            await operator.press("f")
            await operator.sees("only into an emulated run")
            await operator.press("p")
            await operator.sees("pause is done")
            await operator.press("escape")
            await operator.sees("3 reactors")
    assert (first_got, second_got) == ([], [("pause", {})])
