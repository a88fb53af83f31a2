"""Ordinary accidents that once did harm in silence, each judged on the emulator's truth."""

import json
from contextlib import closing

import pytest

from hil.control import checkpoint, commands, cycle
from hil.control.turn import Now
from hil.errors import HilError, InputError
from tests.hil.control.harness import Stepped, stepped, write_experiment
from tests.hil.control.loops.examples import example
from tests.hil.control.test_interlocks import FALLBACK, WEIGHED_VESSEL, balance, fed_in, probe, weighed_bottle

INDUCER = {"pumps": {"inducer": {"source": "pump.3"}}}
WEIGHED_WASTE = balance("B"), {"bottles": {"harvest": {"volume": "5 L", "sensor": "B"}}}
TIGHT = {"vessel": {"max_volume": "1.05 L", "min_volume": "950 mL"}}


def edit(run, old, new, **request):
    run.kill()
    run.run.editable_experiment.write_text(run.run.editable_experiment.read_text().replace(old, new))
    run.resume(apply=True, **request)


@pytest.mark.parametrize(
    ("fault", "details"), [("frozen", {}), ("zero", {}), ("offset", {"by": -80.0}), ("offset", {"by": 80.0})]
)
@pytest.mark.parametrize(
    ("sensor", "bench"),
    [("B", weighed_bottle(correct_flow=True)), ("B", WEIGHED_WASTE), ("W", WEIGHED_VESSEL)],
)
def test_one_faulty_balance_neither_floods_nor_drains_the_vessel(tmp_path, sensor, bench, fault, details):
    with stepped(tmp_path, *bench, TIGHT) as run:
        run.step(4)
        run.rig.inject(fault, sensor, **details)
        run.step(18)
        run.wait(60)
        report, status = run.rig.report(), run.status
        assert 950 <= report["least_volume_ml"] <= report["greatest_volume_ml"] <= 1050
        error_ml = abs(status["volume_ml"] - report["truth"]["volume_ml"])
        assert error_ml <= status["volume_doubt_ml"] + 1
        assert error_ml < 20 or any(alarm["severity"] == "critical" for alarm in status["alarms"])


def test_a_fed_batch_ends_at_its_limit_though_its_balance_sticks(tmp_path):
    with stepped(
        tmp_path,
        *WEIGHED_VESSEL,
        TIGHT,
        {
            "profile": [
                {
                    "hold": "0.6 /h",
                    "harvest": False,
                    "until": {"variable": "W", "above": 1e4},
                    "timeout": "5 min",
                    "on_timeout": "wait",
                }
            ]
        },
    ) as run:
        run.step(2)
        run.rig.inject("frozen", "W")
        run.step(12)
        assert run.rig.report()["greatest_volume_ml"] <= 1050
        assert "volume:doubt" in run.alarms


def test_an_edit_forgets_a_correction_that_it_has_made_untrue(tmp_path):
    with stepped(tmp_path, *weighed_bottle(correct_flow=True)) as run:
        run.rig.inject("wear", "feed", 600)
        run.step(9)
        assert run.status["pumps"]["feed"]["correction"] == pytest.approx(0.7, abs=0.01)
        run.wait(60)
        edit(run, "correct_flow = true", "")
        run.step(2)
        assert fed_in(run, 4) == pytest.approx(40, rel=0.03)


def test_a_missed_poll_leaves_no_doubt_and_loses_no_dose(tmp_path):
    with stepped(tmp_path, {"timing": {"cycle": "10 min"}, "profile": [{"hold": "0.2 /h"}]}) as run:
        for _ in range(5):
            run.step()
            run.wait(590)
            run.rig.inject("silent", "pump", 20)
        run.step()
        run.wait(600)
        assert run.rig.totals_ml()["feed"] == pytest.approx(200, rel=0.005)
        assert (run.status["volume_doubt_ml"], run.events("alarm")) == (0, [])


@pytest.mark.parametrize("entered", ["before", "after"])
def test_a_sample_is_taken_off_a_weighed_vessel_once(tmp_path, entered):
    with stepped(tmp_path, *WEIGHED_VESSEL) as run:
        run.step(2)
        if entered == "after":
            run.rig.inject("withdraw", "vessel", volume_ml=30)
            run.step(15)
        run.controller.apply(commands.carry_out, "rewind", {"withdrawn_ml": 30.0})
        if entered == "before":
            run.rig.inject("withdraw", "vessel", volume_ml=30)
        run.step(6)
        assert run.rig.truth()["volume_ml"] == pytest.approx(1000, abs=2)
        assert (run.status["volume_doubt_ml"] < 7, run.alarms) == (True, set())


@pytest.mark.parametrize(
    ("fault", "target", "bench", "alarm"),
    [
        ("jammed", "feed", (), "delivery:feed"),
        ("blocked", "feed", WEIGHED_VESSEL, "flow:vessel"),
        ("blocked", "harvest", WEIGHED_VESSEL, "flow:vessel"),
    ],
)
def test_doses_that_do_not_come_raise_an_alarm(tmp_path, fault, target, bench, alarm):
    with stepped(tmp_path, *bench) as run:
        run.step(2)
        run.rig.inject(fault, target)
        run.step(6)
        assert alarm in run.alarms


@pytest.mark.parametrize("action", ["warn", "pause"])
def test_a_film_on_the_probe_is_noticed_while_most_of_the_culture_is_left(tmp_path, action):

    step = {"variable": "OD", "set_point": 0.5, "max_rate": "2 /h", "on_saturation": action}
    changes = {"profile": [{"turbidostat": step}], "observers": None, "timing": {"cycle": "1 min"}}
    loaded = example(tmp_path, "turbidostat", emulator={"initial": {"OD": 0.5}, "faults": []}, **changes)
    with closing(Stepped(loaded.path, tmp_path / "run")) as run:
        run.step(5)
        run.rig.inject("offset", "OD", by=0.6)
        while "saturation" not in run.alarms and run.state.cycle < 40:
            run.step()
        assert run.rig.truth()["OD"] > 0.3
        assert run.status["state"] == ("paused" if action == "pause" else "running")


def test_the_fallback_pumps_nothing_that_was_not_asked_for(tmp_path):
    steps = [
        {"hold": "0 /h", "for": "6 min"},
        {"bolus": "1 mL", "pump": "inducer", "for": "4 min"},
        {"hold": "0.6 /h"},
    ]
    with stepped(tmp_path, *probe(on_fault="fallback"), FALLBACK, INDUCER, {"profile": steps}) as run:
        run.rig.inject("dropout", "pH")
        run.step(10)
        run.wait(60)
        assert run.rig.totals_ml() == pytest.approx({"feed": 0, "harvest": 1, "inducer": 1}, abs=0.01)
        assert fed_in(run, 2) == pytest.approx(2, rel=0.01)
        run.order("set", rate_per_s=0.03 / 3600)
        assert fed_in(run, 2) == pytest.approx(1, rel=0.01)


def test_an_edit_goes_on_in_the_same_step_and_is_refused_if_that_is_in_doubt(tmp_path):
    steps = [
        {"hold": "0.1 /h", "for": "2 min"},
        {"bolus": "2 mL", "pump": "inducer"},
        {"hold": "0.1 /h", "for": "2 min"},
    ]
    with stepped(tmp_path, INDUCER, {"profile": steps}) as run:
        run.step(4)
        text = run.run.editable_experiment.read_text()
        head, _, tail = text.rpartition('"2 min"')
        edit(run, text, f'{head}"9 min"{tail}')
        assert "goes on 60 s into step 3" in run.events("operator")[-1]
        run.step(3)
        assert run.rig.totals_ml()["inducer"] == pytest.approx(2, abs=0.01)

        other = write_experiment(tmp_path, INDUCER, {"profile": [steps[1], {"hold": "0.2 /h"}]}).read_text()
        with pytest.raises(InputError, match="--step"):
            edit(run, run.run.editable_experiment.read_text(), other)
        run.resume(apply=True, step=2)
        run.step()
        assert run.status["requested_dilution"] == pytest.approx(0.2)


@pytest.mark.parametrize("model", [{}, {"model": {"use": "droop"}}])
def test_an_override_in_the_wrong_unit_of_time_is_warned_of(tmp_path, model):
    with stepped(tmp_path, model, {"profile": [{"hold": "0.8 /d"}]}) as run:
        assert "wash out" in run.order("set", rate_per_s=1.2 / 3600)
        assert "WARNING" not in run.order("set", rate_per_s=0.6 / 86400)


def test_the_stop_of_an_empty_bottle_can_be_left_by_commands(hil, tmp_path):
    bottle = {
        "bottles": {"feed": {"volume": "50 mL", "on_limit": "stop"}},
        "profile": [{"hold": "0.6 /h", "for": "9 min"}],
    }
    assert hil("run", write_experiment(tmp_path, bottle), "--emulate", "--speed=max", "--out=run").status == 1
    assert "now holds 50 mL" in hil("refill", "run", "feed").out
    assert hil("acknowledge", "run").status == hil("resume", "run").status == 0
    assert json.loads(hil("status", "run", "--json").out)["finished"]


def test_the_stop_of_a_faulty_probe_can_be_left_once_it_is_mended(tmp_path):
    with stepped(tmp_path, *probe(on_fault="stop")) as run:
        run.rig.inject("dropout", "pH")
        run.step(5)
        assert run.status["state"] == "faulted"
        run.rig.inject("mend", "pH")
        run.kill()
        run.resume(automatic=False)
        assert fed_in(run, 2) == pytest.approx(20, rel=0.01)


def test_an_outage_is_not_held_against_a_sensor_and_only_an_outputs_busy_port_is_fatal(tmp_path):
    with stepped(tmp_path, *probe(on_fault="stop")) as run:
        run.step(2)
        run.kill(service=True)
        run.sleep(3600)
        run.rig.inject("port-taken", "usb", 10)
        with pytest.raises(HilError, match="in use by another program"):
            run.resume(automatic=False)
        run.sleep(30)
        run.rig.inject("port-taken", "pH", 50)
        run.resume()
        run.step(4)
        assert run.status["state"] == "running"
        assert not run.query("SELECT 1 FROM events WHERE kind = 'alarm' AND source LIKE 'sensor:%'")


def test_a_bottle_used_up_as_planned_holds_nothing_else(tmp_path):
    steps = [{"bolus": "5 mL", "pump": "inducer"}, {"hold": "0.6 /h"}]
    with stepped(tmp_path, INDUCER, {"bottles": {"inducer": {"volume": "5 mL"}}, "profile": steps}) as run:
        run.step(2)
        assert fed_in(run, 3) == pytest.approx(30, rel=0.01)


def test_a_cycle_changes_nothing_that_it_is_given_and_its_state_survives_being_saved(tmp_path):
    with stepped(tmp_path, *WEIGHED_VESSEL, *weighed_bottle()) as run:
        run.step(3)
        run.wait(60)
        setup, state, now = run.controller.setup, run.state, Now(180.0, 0.0)
        saved = json.dumps(checkpoint.dump(state), allow_nan=False)
        turns = []
        for start in (state, checkpoint.load(setup, {"control": json.loads(saved)})):
            turn = cycle.decide(setup, cycle.measure(setup, start, now, {}).state, now, {}, [])
            turns.append((json.dumps(checkpoint.dump(turn.state)), turn.entries, turn.orders))
        assert turns[0] == turns[1]
        assert turns[0][2]
        assert json.dumps(checkpoint.dump(state)) == saved
