"""Loops, outputs and actions beside the feed, judged on the emulated reactor's truth."""

import json
from contextlib import closing
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from hil.control import continuity
from hil.errors import InputError
from hil.experiment.load import load_experiment
from tests.hil.control.harness import Stepped, stepped, write_experiment
from tests.hil.control.loops.examples import example

RELAYS = {
    "buses": {"relays": {"port": "COM2"}},
    "devices": {"relays": {"driver": "waveshare-relay", "bus": "relays"}},
}
PROBE = {"buses": {"arc": {"port": "COM3"}}, "devices": {"arc": {"driver": "hamilton-ph", "bus": "arc"}}}
BATCH = {"profile": [{"hold": "0 /h"}]}
PH = (
    RELAYS,
    PROBE,
    {
        "sensors": {"pH": {"source": "arc.ph", "noise": {"floor": 0.003}}},
        "pumps": {"base": {"source": "relays.1", "flow": "6 mL/min", "role": "additive"}},
        "loops": {"pH": {"set_point": 7.3, "raise_with": "base", "every": "30 s", "at_most": "12 mL/h"}},
    },
)
HEATER = (
    RELAYS,
    PROBE,
    {
        "sensors": {"T": {"source": "arc.temperature"}},
        "outputs": {"heater": {"source": "relays.2"}},
        "loops": {"T": {"set_point": 37, "raise_with": "heater", "every": "20 s"}},
        "emulator": {"reactor": {"start_c": 35}},
    },
)
STIRRER = {
    "buses": {"ika": {"port": "COM4"}},
    "devices": {"ika": {"driver": "ika", "bus": "ika"}},
    "outputs": {"stirrer": {"source": "ika.speed", "range": [200, 1000], "value": "400 rpm"}},
}
ANTIFOAM = {"pumps": {"antifoam": {"source": "pump.3", "role": "additive"}}}


def level(run, name):
    return run.rig.report()["levels"][name] or 0


def test_the_fed_batch_holds_its_three_variables_through_the_oxygen_spike_and_an_induction(tmp_path):
    steps = [
        {"hold": "0 mL/h", "until": {"variable": "DO", "above": 40, "after": "15 min"}, "timeout": "1 h"},
        {"exponential": {"start": "6 mL/h", "growth": "0.15 /h"}, "for": "1 h"},
    ]
    late = {"initial": {"X": 3, "S": 1.2}, "reactor": {"start_c": 37}}
    induction = [{"at": "35 min", "dose": {"inducer": "2 mL"}, "set": {"T": 35}}]
    loaded = example(tmp_path, "ecoli-fedbatch", profile=steps, emulator=late, actions=induction)
    with closing(Stepped(loaded.path, tmp_path / "run")) as run:
        run.step(100)
        rows = [
            json.loads(text)
            for (text,) in run.query("SELECT series FROM cycles WHERE time_s BETWEEN 600 AND 2100")
        ]
        assert max(abs(row["truth.pH"] - 7) for row in rows) < 0.1
        assert min(row["truth.DO"] for row in rows) > 20
        assert max(abs(row["truth.T"] - 37) for row in rows) < 0.3
        assert any("DO is above 40" in message for message in run.events("step"))
        assert run.rig.truth()["T"] == pytest.approx(35, abs=0.3)
        assert run.rig.totals_ml()["inducer"] == pytest.approx(2, rel=0.01)
        assert (run.status["profile"]["step"], run.events("alarm")) == (2, [])


@pytest.mark.parametrize(
    ("fault", "target", "details"),
    [("frozen", "pH", {}), ("drift", "pH", {"per_h": -3.0}), ("unplug", "arc", {})],
)
def test_base_stays_within_its_cap_and_an_alarm_goes_out_whatever_the_probe_does(
    tmp_path, fault, target, details
):
    with stepped(tmp_path, *PH, BATCH) as run:
        run.step(2)
        run.rig.inject(fault, target, **details)
        run.step(30)
        assert run.rig.totals_ml()["base"] <= 12
        assert "loop:pH" in run.alarms


def test_a_heater_on_a_relay_holds_the_temperature_and_goes_off_with_the_pc(tmp_path):
    with stepped(tmp_path, *HEATER, BATCH) as run:
        run.step(40)
        assert run.rig.truth()["T"] == pytest.approx(37, abs=0.3)
        run.order("set", name="T", value="60")
        run.step()
        assert level(run, "heater") == 100
        run.kill(service=True)
        run.sleep(25)
        assert level(run, "heater") == 0


def test_an_empty_feed_bottle_holds_only_the_feed_and_a_pause_only_the_pumps(tmp_path):
    with stepped(tmp_path, *PH, STIRRER, {"bottles": {"feed": {"volume": "15 mL"}}}) as run:
        run.step(3)
        base_ml = run.rig.totals_ml()["base"]
        run.step(3)
        assert (run.status["state"], level(run, "stirrer")) == ("paused", 400)
        assert run.rig.totals_ml()["base"] > base_ml
        run.order("pause")
        totals_ml = run.rig.totals_ml()
        run.step(3)
        assert (run.rig.totals_ml(), level(run, "stirrer")) == (totals_ml, 400)


@pytest.mark.parametrize(
    ("safe", "ending", "rpm"),
    [
        ({}, "stop", 0),
        ({"on_stop": "hold"}, "stop", 400),
        ({"on_stop": "hold"}, "all off", 0),
        ({"on_stop": 300}, "kill", 300),
        ({"on_stop": "off", "on_loss": "hold"}, "kill", 400),
        ({"on_pause": 250}, "pause", 250),
    ],
)
def test_each_output_takes_its_declared_value(tmp_path, safe, ending, rpm):
    with stepped(tmp_path, STIRRER, {"outputs": {"stirrer": safe}}) as run:
        run.step(2)
        if ending == "kill":
            run.kill()
        elif ending == "pause":
            run.order("pause")
        else:
            run.controller.apply(continuity.end, "stop", "test", all_off=ending == "all off")
            run.scheduler.end()
        run.sleep(10)
        assert (level(run, "stirrer"), run.rig.running()) == (rpm, [])


def test_a_level_is_restored_after_a_loss_of_power(tmp_path):
    with stepped(tmp_path, STIRRER, BATCH) as run:
        run.step()
        run.rig.inject("power-off", "ika", 90)
        run.step(4)
        assert level(run, "stirrer") == 400
        run.rig.inject("power-off", "ika", 150)
        run.order("set", name="stirrer", value="500")
        run.step(2)
        assert "output:stirrer" in run.alarms
        run.step(3)
        assert level(run, "stirrer") == 500


def test_an_interlock_outranks_the_operator_who_outranks_the_loop_and_returns_without_a_bump(tmp_path):
    limit = {
        "limits": [{"variable": "T", "above": 39, "margin": 0.2, "action": "pause", "outputs": "heater"}]
    }
    with stepped(tmp_path, *HEATER, BATCH, limit) as run:
        run.step()
        run.order("set", name="heater", value="5")
        run.step(2)
        assert (run.status["loops"]["T"]["mode"], run.status["outputs"]["heater"]["value"]) == ("held", 5)
        run.order("set", name="heater")
        run.scheduler.next_cycle()
        assert run.status["outputs"]["heater"]["value"] == pytest.approx(5, abs=1)
        run.order("set", name="heater", value="on")
        while "limit:T" not in run.alarms and run.state.time_s < 1200:
            run.step()
        assert (run.status["outputs"]["heater"]["set_by"], level(run, "heater")) == ("interlock", 0)
        assert run.status["state"] == "running"


def test_a_loop_remembers_through_a_crash_and_follows_a_ramp_of_the_profile(tmp_path):
    steps = [
        {"hold": "0 /h", "for": "5 min"},
        {"hold": "0 /h", "for": "4 min", "set": {"T": [37, 33]}},
        {"hold": "0 /h"},
    ]
    with stepped(tmp_path, *HEATER, {"profile": steps}) as run:
        run.step(4)
        integral = run.state.loops["T"].pid.integral
        run.kill()
        run.resume()
        assert run.state.loops["T"].pid.integral == integral != 0
        set_points = [run.step() or run.status["loops"]["T"]["set_point"] for _ in range(7)]
        assert set_points == [37, 36, 35, 34, 33, 33, 33]


def test_actions_dose_once_and_whole_and_do_not_pile_up_behind_a_pause(tmp_path):
    actions = [
        {"every": "3 min", "dose": {"antifoam": "0.5 mL"}},
        {"when": {"variable": "volume", "above": 900}, "dose": {"sampler": "4 mL"}},
    ]
    sampler = {"pumps": {"sampler": {"source": "pump.4", "role": "sampler"}}, "actions": actions}
    with stepped(tmp_path, ANTIFOAM, sampler) as run:
        run.step(2)
        run.order("pause")
        run.step(9)
        run.order("resume")
        run.step()
        run.wait(60)
        assert run.rig.totals_ml() == pytest.approx(
            {"feed": 20.5, "harvest": 17, "antifoam": 0.5, "sampler": 4}, rel=0.03
        )
        assert run.rig.truth()["volume_ml"] == pytest.approx(1000, abs=0.3)


def test_observers_hear_of_additives_and_outputs_and_the_profile_counts_only_medium(tmp_path):
    heard = {
        "model": {"use": "monod"},
        "actions": [{"at": "0 s", "dose": {"antifoam": "5 mL"}}],
        "sensors": {"used": {"total": "antifoam"}},
    }
    with stepped(tmp_path, ANTIFOAM, heard) as run:
        run.step(2)
        inputs, series = map(json.loads, run.query("SELECT inputs, series FROM cycles WHERE cycle = 1")[0])
        usual = run.experiment.model.inputs["S_in"].value.mid
        assert (inputs["D"], inputs["S_in"]) == pytest.approx((0.9, usual * 10 / 15), rel=0.01)
        assert series["dilution.delivered"] == pytest.approx(0.6, rel=0.01)
        assert run.status["sensors"]["used"]["value"] == pytest.approx(5, rel=0.01)


def test_a_lamps_day_follows_the_clock_through_a_pause_and_daylight_saving(tmp_path):
    zone = ZoneInfo("Europe/Berlin")
    loaded = example(tmp_path, "algae-day-night", timing={"cycle": "30 min", "timezone": zone.key})
    began = datetime(2027, 3, 27, 20, 0, 5, tzinfo=zone).timestamp()
    with closing(Stepped(loaded.path, tmp_path / "run", started_utc=began)) as run:
        lit = {}
        for cycle in range(22):
            run.step()
            if cycle == 1:
                run.order("pause")
            lit[datetime.fromtimestamp(run.lab.pc.utc(), zone).strftime("%H:%M")] = level(run, "lamp") > 0
        assert [time for time, is_lit in lit.items() if is_lit] == [
            "20:00",
            "20:30",
            "21:00",
            "21:30",
            "06:00",
            "06:30",
            "07:00",
            "07:30",
        ]
        assert json.loads(run.query("SELECT inputs FROM cycles WHERE cycle = 2")[0][0])["lamp"] == 100


def test_the_morbidostats_drug_follows_a_rise_in_resistance(tmp_path):
    rise = {
        "initial": {"OD": 0.15},
        "faults": [{"fault": "parameter", "target": "IC50", "at": "10 h", "factor": 4}],
    }
    loaded = example(tmp_path, "morbidostat", emulator=rise, timing={"cycle": "6 min"})
    with closing(Stepped(loaded.path, tmp_path / "run")) as run:
        drug = [run.step() or run.rig.truth()["drug"] for _ in range(200)]
        bearable = 4 * (0.8 * (1 - 0.15 / 2) / 0.4 - 1) ** 0.5  # at which growth equals dilution
        assert sum(drug[20:100]) / 80 < bearable / 2
        assert sum(drug[160:]) / 40 == pytest.approx(bearable, rel=0.15)
        assert run.rig.truth()["OD"] == pytest.approx(0.15, rel=0.5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"loops": {"hot": {"variable": "T", "set_point": 30, "raise_with": "heater"}}},
            "loops.hot.raise_with: the loop T drives heater too",
        ),
        ({"loops": {"pH": {"set_point": 70}}}, "loops.pH.set_point: 70 is outside the range of pH"),
        (
            {"loops": {"pH": {"raise_with": "feed"}}},
            'feed is taken to be a feed pump; give it role = "additive"',
        ),
        ({"loops": {"T": {"set_point": "300 °C"}}}, "300 is outside the range of T"),
        ({"pumps": {"base": {"flow": None}}}, "pumps.base: a relay cannot know its pump"),
        ({"pumps": {"feed": {"flow": "3 mL/min"}}}, "pumps.feed.flow: is only for a pump on a relay"),
        ({"actions": [{"at": "1 h", "dose": {"base": "200 L"}}]}, "more than half of the vessel"),
        ({"sensors": {"T": {"source": "arc.temperatur"}}}, "sensors.T.source: "),
        ({"loops": {"T": {"raise_with": "heatr"}}}, 'did you mean "heater"'),
        ({"loops": {"T": {"at_most": "1 mL/h"}}}, "loops.T.at_most: has no effect"),
        ({"outputs": {"stirrer": {"value": "2 L/min"}}}, "outputs.stirrer.value: .*cannot be converted"),
        ({"outputs": {"stirrer": {"value": 5000}}}, "5000 rpm is outside its range of 200 to 1000 rpm"),
        ({"outputs": {"heater": {"source": "relays.1"}}}, '"base" uses this channel'),
        ({"outputs": {"heater": {"on_stop": "hold"}}}, "could be held closed"),
        ({"actions": [{"at": "1 h", "set": {"T": "98 degF"}}]}, "is not in degC"),
        ({"actions": [{"at": "1 h", "set": {"heater": "on"}}]}, "the loop T drives this output"),
        ({"actions": [{"daily": "25:00", "dose": {"base": "1 mL"}}]}, "should be a time of day"),
        ({"actions": [{"dose": {"base": "1 mL"}}]}, "say when"),
        ({"profile": [{"hold": "0 /h", "set": {"T": [37, 30]}}]}, "a ramp needs a duration"),
    ],
)
def test_an_impossible_file_is_refused_with_its_line(tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"experiment.toml:\d+: .*{cause}"):
        load_experiment(write_experiment(tmp_path, *PH, *HEATER, STIRRER, change))


JACKET = {
    "buses": {"bath": {"port": "COM5"}},
    "devices": {"bath": {"driver": "lauda", "bus": "bath"}},
    "sensors": {"T": {"source": "arc.temperature"}},
    "outputs": {"jacket": {"source": "bath.temperature", "range": [10, 60], "on_stop": "hold"}},
    "loops": {"T": {"set_point": "37 °C", "raise_with": "jacket"}},
    "emulator": {"reactor": {"start_c": 25}},
}


@pytest.mark.parametrize(("ending", "celsius"), [("stop", 37), ("kill", 37), ("limit", 0)])
def test_a_bath_is_never_left_at_the_heat_with_which_it_was_warming_up(tmp_path, ending, celsius):
    limit = {
        "variable": "T",
        "above": 25.5 if ending == "limit" else 50,
        "action": "stop",
        "outputs": "jacket",
    }
    with stepped(tmp_path, PROBE, JACKET, BATCH, {"limits": [limit]}) as run:
        run.step()
        assert level(run, "jacket") == 60
        if ending == "kill":
            run.kill()
        else:
            while ending == "limit" and run.scheduler.next_cycle():
                assert run.state.time_s < 900
            run.controller.apply(continuity.end, "stop", "test")
            run.scheduler.end()
        run.sleep(10)
        assert level(run, "jacket") == celsius


def test_a_heater_that_is_released_far_from_its_set_point_is_soon_at_full_power(tmp_path):
    with stepped(tmp_path, *HEATER, BATCH, {"emulator": {"reactor": {"start_c": 22}}}) as run:
        run.order("set", name="heater", value="off")
        run.step()
        run.order("set", name="heater")
        run.step(5)
        assert run.status["outputs"]["heater"]["value"] > 90
        run.kill()
        run.resume()
        run.step()
        assert run.events("device") == []


def test_actions_that_share_a_pump_each_give_their_dose_and_outrank_a_ramp(tmp_path):
    actions = [{"every": "2 min", "dose": {"antifoam": dose}} for dose in ("0.5 mL", "0.3 mL")]
    actions += [{"at": "2 min", "set": {"stirrer": 250}}]
    steps = [{"hold": "0 /h", "for": "1 h", "set": {"stirrer": [400, 900]}}]
    with stepped(tmp_path, ANTIFOAM, STIRRER, {"actions": actions, "profile": steps}) as run:
        run.step(6)
        assert (run.rig.totals_ml()["antifoam"], level(run, "stirrer")) == (pytest.approx(1.6, rel=0.02), 250)


def test_an_edit_keeps_what_the_operator_has_set_and_says_what_it_drops(tmp_path):
    with stepped(tmp_path, *HEATER, BATCH, ANTIFOAM) as run:
        run.step()
        run.order("set", name="heater", value="off")
        run.order("pause")
        run.order("set", name="antifoam", value="2 mL")
        run.kill()
        edit = {
            "outputs": {"heater": {"on_pause": "off"}},
            "pumps": {"foam": ANTIFOAM["pumps"]["antifoam"]},
            "actions": [{"at": "0 s", "dose": {"foam": "1 mL"}}],
        }
        write_experiment(run.run.path, *HEATER, BATCH, edit)
        run.resume(apply=True, automatic=False)
        run.step(2)
        assert (level(run, "heater"), run.status["outputs"]["heater"]["set_by"]) == (0, "operator")
        told = " ".join(run.events("operator"))
        assert "the 2 mL that it owed is not given" in told
        assert "action 1 counts as past" in told
