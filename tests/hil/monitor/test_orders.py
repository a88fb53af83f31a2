import threading

import pytest
from textual.events import Key

from hil.analysis import lab
from hil.errors import HilError, InputError
from hil.experiment.load import load_experiment
from hil.monitor.screens.actions import split_results
from hil.processes import spawn
from hil.record.directory import RunDirectory
from hil.run import launch
from hil.run import stop as emergency
from tests.hil.monitor.piloting import controlled, piloted, wait_until, watching
from tests.hil.monitor.runs import make_alarm, make_run, make_status


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path / "r1")


@pytest.fixture
def received(run):
    with controlled(run) as commands:
        yield commands


@pytest.fixture
def stops(monkeypatch):
    stopped = []
    monkeypatch.setattr(
        emergency, "stop_run", lambda run: stopped.append(run) or [f"stop {len(stopped)} done"]
    )
    return stopped


@piloted
async def test_one_key_stops_from_any_page_dialog_or_form(run, received, stops):
    async with watching(run) as operator:
        steps = [
            ("1", "Step 2", "s"),
            ("2", "whole run", "S"),
            ("question_mark", "Keys", "s"),
            ("n", "For the log", "ctrl+s"),
        ]
        for count, (key, words, stop) in enumerate(steps, start=1):
            await operator.press(key)
            await operator.sees(words)
            await operator.press(stop)
            await operator.sees(f"stop {count} done")
            await operator.press("escape")
    assert stops == [run] * 4


@piloted
async def test_a_stop_in_the_room_stops_only_the_chosen_reactor(run, tmp_path):
    other = make_run(tmp_path / "r2")
    async with watching(run, other) as operator:
        await operator.press("down", "s")
        await operator.sees("All pumps are stopped", "STOPPED")
    assert (run.stop_cause(), other.stop_cause()) == (None, "stopped by the operator")


@piloted
async def test_a_failed_stop_is_told_even_to_someone_who_is_leaving(run, monkeypatch):
    left = threading.Event()

    def fail(run):
        left.wait(60)
        raise HilError("feed MAY STILL BE RUNNING")

    monkeypatch.setattr(emergency, "stop_run", fail)
    async with watching(run) as operator:
        await operator.press("s")
        await operator.sees("Stopping")
        await operator.press("q")
        left.set()
        await operator.sees("THE STOP FAILED", "feed MAY STILL BE RUNNING")
        assert operator.app.return_code is None


@piloted
async def test_a_read_only_monitor_sends_nothing_while_another_one_operates(run, received, stops):
    async with watching(run, read_only=True) as onlooker:
        await onlooker.press(*"sprolnbaf", "ctrl+s")
        await onlooker.sees("This monitor is read-only", without=["Stop"])
        assert (received, stops) == ([], [])
        async with watching(run) as operator:
            await operator.press("p")
            await operator.sees("pause is done")
            run.write_status(make_status(state="paused", cause="by the operator"))
            await operator.sees("PAUSED")
        await onlooker.sees("PAUSED")


@piloted
async def test_resuming_takes_a_yes_and_nothing_less(run, received, stops):
    run.write_status(make_status(state="paused", cause="by the operator"))
    async with watching(run) as operator:
        for refusal in (["enter", "n"], ["escape"], ["s"]):
            await operator.press("r")
            await operator.sees("Resume the run?")
            await operator.press(*refusal)
            await operator.sees(without=["Resume the run?"])
        assert received == []
        await operator.press("r")
        await operator.sees("Resume the run?")
        await operator.press("y")
        await operator.sees("resume is done")
    assert received == [("resume", {})]


@piloted
async def test_a_stop_pressed_while_a_dead_run_restarts_has_the_last_word(run, stops, monkeypatch):
    starting, started = threading.Event(), threading.Event()
    monkeypatch.setattr(launch, "resume_detached", lambda run: (starting.set(), started.wait(60)))
    async with watching(run) as operator:
        await operator.press("r")
        await operator.sees("Resume the run?")
        await operator.press("y")
        await operator.until(starting.is_set)
        await operator.press("s")
        await operator.sees("stop 1 done")
        started.set()
        await operator.sees("stop 2 done")


OVERRIDES = [
    ("Set the feed", "0.5 mL", "0.36 /h", "Dilute at 8.64 /d?", {"rate_per_s": pytest.approx(1e-4)}),
    ("Set the feed", None, "0.6 mL/min", "Feed 36 mL/h?", {"flow_ml_s": pytest.approx(0.01)}),
    ("Move the set point", "nan", "0.4", "set point to 0.4?", {"set_point": 0.4}),
    ("Skip", None, None, "Skip the rest", {"skip": True}),
    ("Return", None, None, "Return to the profile?", {"release": True}),
]


@piloted
async def test_an_override_is_checked_and_confirmed(run):
    with controlled(run, lambda *_: f"set {len(received)} is done") as received:
        async with watching(run) as operator:
            for count, (option, wrong, typed, question, _) in enumerate(OVERRIDES):
                await operator.press("o")
                await operator.choose(option)
                if wrong:
                    await operator.enter(wrong)
                    await operator.sees(f'✖ "{wrong}"')
                if typed:
                    await operator.enter(typed)
                await operator.sees(question, "Pumps may start", "EMULATED")
                assert len(received) == count
                await operator.press("y")
                await operator.sees(f"set {count + 1} is done", without=["enter send"])
    assert received == [("set", arguments) for *_, arguments in OVERRIDES]


@piloted
async def test_an_additive_is_dosed_and_no_other_pump_is_offered(run, received):
    run.store_experiment(load_experiment("ecoli-fedbatch"), 1)
    async with watching(run) as operator:
        await operator.press("o")
        await operator.choose("Dose")
        await operator.sees("▶ inducer", "antifoam", without=["│   feed"])
        await operator.choose("antifoam")
        await operator.enter("1 mL")
        await operator.sees("Have antifoam pump 1 mL?")
        await operator.press("y")
        await operator.sees("set is done")
    assert received == [("set", {"name": "antifoam", "value": "1 mL"})]


@piloted
async def test_a_refused_note_is_kept_and_typing_s_does_not_stop(run, stops):
    def answer(name, arguments):
        if len(received) == 1:
            raise InputError("not [b]now")
        return "noted [/]"

    with controlled(run, answer) as received:
        async with watching(run) as operator:
            await operator.press("n")
            await operator.sees("For the log")
            await operator.press(*"suds q", "enter")
            await operator.sees("✖ not [b]now", "suds q")
            await operator.press("enter")
            await operator.sees("noted [/]", without=["For the log"])
    assert (received, stops) == ([("note", {"text": "suds q"})] * 2, [])


@pytest.mark.parametrize(("page", "opener", "words"), [("1", "n", "For the log"), ("4", "/", "ctrl+s Stop")])
@piloted
async def test_letters_that_arrive_in_one_burst_are_no_commands(run, received, stops, page, opener, words):
    async with watching(run) as operator:
        await operator.press(page)
        for letter in opener + "spq":
            operator.app.post_message(Key({"/": "slash"}.get(letter, letter), letter))
        await operator.sees(words)
        await operator.pilot.pause()
        assert (stops, received, operator.app.return_code) == ([], [], None)


@piloted
async def test_a_lab_sample_is_entered_with_its_time_and_volume(run, monkeypatch):
    monkeypatch.setattr(lab, "enter_sample", lambda _, results, at, withdrawn: f"{results} {at} {withdrawn}")
    async with watching(run) as operator:
        await operator.press("l")
        await operator.sees("X in mm^3/L")
        await operator.press(*"X=1 Q=2", "tab", *"3d", "enter")
        await operator.sees("['X=1', 'Q=2'] 3d None")


def test_results_may_be_typed_with_spaces_commas_and_units():
    assert split_results("X = 1.2 g/L, S=3;Q=1,5") == ["X=1.2 g/L", "S=3", "Q=1,5"]


@piloted
async def test_a_refill_and_acknowledgements_name_what_was_chosen(run, received):
    alarms = [make_alarm("a"), make_alarm("b", severity="warning"), make_alarm("c", acknowledged=True)]
    run.write_status(make_status(alarms=alarms))
    async with watching(run) as operator:
        await operator.sees("1 more", "a Ack")
        await operator.press("b")
        await operator.sees("▶ medium")
        await operator.press("enter")
        await operator.sees("Volume in it now")
        await operator.enter("5 L")
        await operator.sees("Has medium been refilled?")
        await operator.press("y")
        await operator.sees("refill is done")
        await operator.press("b")
        await operator.choose("vessel")
        await operator.enter("1.7 L")
        await operator.sees("Does the vessel hold 1.7 L?")
        await operator.press("y")
        await operator.until(lambda: len(received) == 2 and not operator.app.screen.is_modal)
        for keys, count in ((["down"], 3), (["end"], 5)):
            await operator.press("a")
            await operator.sees("All of these")
            await operator.press(*keys, "enter")
            await operator.until(lambda count=count: len(received) == count)
    assert received[0] == ("refill", {"bottle": "medium", "volume_ml": 5000})
    assert received[1] == ("refill", {"bottle": "vessel", "volume_ml": 1700})
    assert received[2:] == [("acknowledge", {"key": key}) for key in "bab"]


@piloted
async def test_a_fault_is_injected_into_an_emulated_run(run, received):
    async with watching(run) as operator:
        await operator.press("f")
        await operator.sees("▶ echo")
        await operator.press("enter")
        await operator.sees("▶ rs485")
        await operator.press("enter")
        await operator.sees("For how long")
        await operator.enter("2 h")
        await operator.sees("inject is done")
    assert received == [("inject", {"fault": "echo", "target": "rs485", "duration_s": 7200})]


@piloted
async def test_a_real_controller_is_paused_resumed_and_stopped_from_the_keyboard(tmp_path):
    run = RunDirectory(tmp_path / "run")
    controller = spawn(
        "hil", "run", "droop-chemostat", "--emulate", "--speed=600", f"--out={run.path}", "--no-ui"
    )
    try:
        wait_until((run.path / "status.json").exists)
        async with watching(run) as operator:
            await operator.sees("RUNNING", "joint-mhe", "2 of 2 ok")
            await operator.press("p")
            await operator.sees("PAUSED")
            await operator.press("r")
            await operator.sees("Resume the run?")
            await operator.press("y")
            await operator.sees("RUNNING")
            await operator.press("s")
            await operator.sees("STOPPED", "All pumps are stopped")
    finally:
        controller.terminate()
        controller.wait()
