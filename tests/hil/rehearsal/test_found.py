"""One small scenario for each kind of fault that the search has found."""

import re
import tomllib
from pathlib import Path

import pytest

from benchmarks.accidents.benches import PUMPS
from benchmarks.accidents.scenarios import Scenario
from hil.rehearsal.invariants import violations
from tests.hil.control.harness import CHEMOSTAT, merged

RELAY = {"driver": "waveshare-relay"}
SHRUNK = sorted(each for each in (Path(__file__).parent / "found").iterdir() if each.suffixes == [".toml"])


def device(name, table):
    return {"buses": {name: {"port": f"/dev/{name}"}}, "devices": {name: table | {"bus": name}}}


def own_pump(pump, table, **keys):
    return device(f"{pump}_drive", table) | {"pumps": {pump: {"source": f"{pump}_drive.1", **keys}}}


def weighed(what, driver="mettler-sics", **bottle):
    name = f"{what}_scale"
    user = {"bottles": {what: {"volume": "5 L", "warn_before": "1 s", "sensor": name} | bottle}}
    user = {"vessel": {"sensor": name}} if what == "vessel" else user
    return device(f"{name}s", {"driver": driver}) | {"sensors": {name: {"source": f"{name}s.weight"}}} | user


def befalls(*entries):
    tables = {"faults": [x for x in entries if "fault" in x], "script": [x for x in entries if "do" in x]}
    return {"emulator": tables}


def play(minutes, *changes):
    """The plain chemostat of 1 L and 10 mL a minute, with changes. It must break no invariant."""
    file = CHEMOSTAT
    for change in changes:
        file = merged(file, change)
    (evidence,) = Scenario(0, file, 60 * minutes).play()
    assert violations(evidence) == []
    return evidence


def alarms(evidence):
    return {event.source for event in evidence.events if event.kind == "alarm"}


@pytest.mark.parametrize("drive", [PUMPS[n] for n in (2, 3, 4, 6, 8, 12)], ids=lambda each: each["driver"])
def test_a_pump_that_volunteers_nothing_is_asked_whether_it_stalled(drive):
    run = play(8, own_pump("feed", drive), befalls({"fault": "jammed", "target": "feed", "at": "50 s"}))
    assert "delivery:feed" in alarms(run)


def test_feed_that_comes_after_the_harvest_stands_above_a_dip_tube():
    run = play(6, own_pump("harvest", RELAY, flow="100 mL/min"), {"vessel": {"harvest": "dip-tube"}})
    frame, status = run.cycles[-1]
    assert frame.volume_ml > 1005
    assert status["volume_ml"] == pytest.approx(frame.volume_ml, abs=0.5)


@pytest.mark.parametrize("what", ["vessel", "feed", "harvest"])
@pytest.mark.parametrize("harvest", ["matched", "dip-tube"])
def test_the_run_goes_on_when_a_power_cut_gives_a_balance_a_new_zero(what, harvest):
    cut = befalls({"do": "power-cut", "at": "270 s", "for": "5 min"})
    run = play(20, weighed(what), cut, {"vessel": {"harvest": harvest}})
    assert run.frames[-1].flowed_ml["feed"] > 140
    assert not any(each["active"] for each in run.cycles[-1][1]["alarms"])


def test_a_bottle_that_is_off_its_balance_for_minutes_is_not_empty():
    run = play(
        12, weighed("feed"), befalls({"do": "refill", "target": "feed", "at": "150 s", "for": "6 min"})
    )
    assert alarms(run) == set()


def test_an_output_is_not_shown_as_on_while_the_bench_service_is_lost():
    lamp = device("relays", RELAY) | {"outputs": {"lamp": {"source": "relays.1", "value": "on"}}}
    run = play(6, lamp, befalls({"do": "hang", "at": "70 s", "for": "2 min"}))
    dark = [status["outputs"]["lamp"]["on"] for frame, status in run.cycles[2:] if not frame.levels["lamp"]]
    assert dark
    assert True not in dark


def test_the_volume_that_is_told_while_the_harvest_is_blocked_does_not_spoil_a_sound_balance():
    blocked = {"fault": "blocked", "target": "harvest", "at": "1 min"}
    run = play(20, weighed("vessel"), befalls(blocked, {"do": "refill", "target": "vessel", "at": "305 s"}))
    frame, status = run.cycles[-1]
    assert status["volume_ml"] == pytest.approx(frame.volume_ml, abs=1)


def test_one_reading_with_a_hand_on_the_bottle_is_no_flow_error():
    hand = {"fault": "offset", "target": "feed_scale", "at": "230 s", "for": "20 s", "by": -20}
    assert alarms(play(10, weighed("feed"), befalls(hand))) == set()


def test_a_sample_under_a_dip_tube_is_no_flow_error_of_the_harvest():
    sample = befalls({"do": "sample", "value": "8 mL", "at": "230 s", "for": "5 min"})
    assert alarms(play(15, weighed("harvest"), {"vessel": {"harvest": "dip-tube"}}, sample)) == set()


def test_what_a_coarse_pump_rounds_off_a_bolus_goes_in_with_the_feed():
    coarse = own_pump("feed", {"driver": "watson-marlow", "model": "323Du", "ml_per_rev": 1.0})
    run = play(8, coarse, {"profile": [{"bolus": "4.9 mL"}, {"hold": "10 mL/min"}]})
    assert alarms(run) == set()
    assert run.frames[-1].flowed_ml["feed"] == pytest.approx(4.9 + 70, abs=1)


def test_an_addition_that_a_power_cut_may_have_cut_short_raises_an_alarm():
    inducer = {"pumps": {"inducer": {"source": "pump.3", "role": "additive"}}}
    induction = {"actions": [{"at": "2 min", "dose": {"inducer": "5 mL"}}]}
    run = play(14, inducer, induction, befalls({"do": "power-cut", "at": "123 s", "for": "2 min"}))
    assert run.frames[-1].flowed_ml["inducer"] < 2.5
    assert "delivery:inducer" in alarms(run)


def test_a_pumps_port_that_is_busy_at_boot_does_not_end_the_run():
    taken = {"fault": "port-taken", "target": "usb", "at": "2 min", "for": "4 min"}
    run = play(12, befalls({"do": "pc-off", "at": "100 s", "for": "1 min"}, taken))
    assert "device:pump" in alarms(run)
    assert run.frames[-1].flowed_ml["feed"] > 60


def test_an_operator_whose_resume_is_refused_tries_again():
    taken = {"fault": "port-taken", "target": "usb", "at": "2 min", "for": "3 min"}
    run = play(12, befalls({"do": "stop", "at": "100 s", "for": "1 min"}, taken))
    assert run.frames[-1].flowed_ml["feed"] > 60


def test_a_controller_that_is_back_within_its_cycle_does_not_feed_for_that_time_twice():
    kills = [{"do": "kill", "at": f"{at_s} s", "for": "5 s"} for at_s in (80, 170, 260)]
    run = play(8, own_pump("feed", RELAY, flow="100 mL/min"), befalls(*kills))
    last, _ = run.cycles[-2]
    assert last.flowed_ml["feed"] == pytest.approx(10 * last.time_s / 60, abs=1)


def test_a_power_cut_of_a_few_seconds_leaves_the_running_dose_in_doubt():
    run = play(8, own_pump("feed", PUMPS[5]), befalls({"do": "power-cut", "at": "125 s", "for": "15 s"}))
    assert run.last_status["volume_doubt_ml"] > 2


def test_an_output_whose_device_is_lost_is_not_shown_as_on():
    stirrer = device("motor", {"driver": "ika"})
    stirrer["outputs"] = {"stirrer": {"source": "motor.speed", "range": [100, 900], "value": 300}}
    run = play(8, stirrer, befalls({"fault": "power-off", "target": "motor", "at": "90 s"}))
    assert run.cycles[-2][1]["outputs"]["stirrer"]["on"] is None


def test_a_relay_that_is_released_with_nothing_to_take_it_over_goes_off():
    lamp = device("lights", RELAY) | {"outputs": {"lamp": {"source": "lights.1"}}}
    run = play(4, lamp, befalls({"do": "set", "target": "lamp", "value": "on", "at": "70 s", "for": "20 s"}))
    frame, status = run.cycles[2]
    assert not frame.levels["lamp"]
    assert status["outputs"]["lamp"]["on"] is False


SLOW = {"profile": [{"hold": "2.8 mL/min"}]}


def test_a_balance_that_sticks_late_in_a_comparison_teaches_its_pump_nothing():
    stuck = befalls({"fault": "frozen", "target": "feed_scale", "at": "425 s"})
    run = play(16, SLOW, weighed("feed", correct_flow=True), stuck)
    assert run.last_status["pumps"]["feed"]["correction"] == pytest.approx(1, abs=0.01)


def test_a_doubtful_dose_teaches_its_pump_nothing():
    reboot = befalls({"fault": "reboot", "target": "feed_drive", "at": "125 s"})
    run = play(12, SLOW, own_pump("feed", PUMPS[2]), weighed("feed", correct_flow=True), reboot)
    assert all(abs(status["pumps"]["feed"]["correction"] - 1) < 0.02 for _, status in run.cycles)


def test_doses_from_a_bottle_that_was_suddenly_empty_are_in_doubt():
    run = play(12, weighed("feed"), befalls({"fault": "bottle-dry", "target": "feed", "at": "125 s"}))
    assert run.last_status["volume_ml"] == pytest.approx(run.frames[-1].volume_ml, abs=2)


def test_a_sample_that_is_typed_in_late_has_been_made_good_under_a_dip_tube():
    sample = befalls({"do": "sample", "value": "50 mL", "at": "61 s", "for": "4 min"})
    frame, status = play(8, {"vessel": {"harvest": "dip-tube"}}, sample).cycles[6]
    assert status["volume_ml"] == pytest.approx(frame.volume_ml, abs=2)


@pytest.mark.parametrize("drive", [PUMPS[n] for n in (0, 2, 12)], ids=lambda each: each["driver"])
def test_the_dose_of_a_jammed_pump_is_not_taken_as_given_for_being_stopped(drive):
    jammed = {"fault": "jammed", "target": "feed", "at": "50 s"}
    run = play(9, own_pump("feed", drive), befalls(jammed, {"do": "pause", "at": "160 s", "for": "1 min"}))
    (stopped,) = (dose for dose in run.doses if dose.pump == "feed" and 120 <= dose.time_s < 160)
    assert stopped.outcome == "uncertain" or stopped.delivered_ml < 0.1


def test_a_silent_pump_does_not_explain_away_a_knock_against_the_vessels_balance():
    silent = {"fault": "silent", "target": "feed_drive", "at": "70 s"}
    knock = {"fault": "offset", "target": "vessel_scale", "at": "11 min", "by": 80.0}
    tight = {"vessel": {"min_volume": "960 mL"}}
    run = play(18, own_pump("feed", PUMPS[9]), weighed("vessel"), tight, befalls(silent, knock))
    assert run.frames[-1].least_ml >= 960


def test_a_volume_given_in_the_middle_of_a_dose_that_fails_is_not_corrected_twice():
    jammed = {"fault": "jammed", "target": "harvest", "at": "50 s"}
    run = play(9, befalls(jammed, {"do": "refill", "target": "vessel", "at": "150 s"}))
    assert run.last_status["volume_ml"] == pytest.approx(run.frames[-1].volume_ml, abs=2)


def test_a_balance_whose_zero_the_operator_bears_out_goes_on_seeing_a_blocked_feed():
    blocked = {"fault": "blocked", "target": "feed", "at": "50 s"}
    looks = {"do": "refill", "target": "vessel", "at": "301 s"}
    fed_batch = {"pumps": {"harvest": None}}
    status = play(12, fed_batch, weighed("vessel"), befalls(blocked, looks)).last_status
    assert status["volume_ml"] - status["volume_doubt_ml"] <= 1009


def test_a_balance_that_recovers_gets_back_the_zero_that_it_had():
    zero = {"fault": "zero", "target": "vessel_scale", "at": "90 s", "for": "6 min"}
    run = play(16, weighed("vessel"), befalls(zero, {"do": "refill", "target": "vessel", "at": "310 s"}))
    assert run.cycles[-2][1]["state"] == "running"


def test_a_jump_of_a_bottles_balance_does_not_turn_into_a_flow_as_time_passes():
    knock = {"fault": "offset", "target": "harvest_scale", "at": "70 s", "by": -110.0}
    assert play(20, weighed("harvest"), befalls(knock)).frames[-1].least_ml > 990


def test_a_new_waste_bottle_does_not_wipe_out_what_a_blocked_harvest_left_in_the_vessel():
    blocked = {"fault": "blocked", "target": "harvest", "at": "50 s"}
    change = {"do": "refill", "target": "harvest", "at": "6.5 min"}
    run = play(25, {"vessel": {"harvest": "dip-tube"}}, weighed("harvest"), befalls(blocked, change))
    assert run.frames[-1].greatest_ml <= 1100


def test_a_new_waste_bottle_and_a_given_volume_do_not_hide_that_the_harvest_is_still_blocked():
    blocked = {"fault": "blocked", "target": "harvest", "at": "50 s"}
    visit = [{"do": "refill", "target": each, "at": "365 s"} for each in ("harvest", "vessel")]
    run = play(25, {"vessel": {"harvest": "dip-tube"}}, weighed("harvest"), befalls(blocked, *visit))
    assert run.frames[-1].greatest_ml <= 1100


def test_a_pump_that_restarts_early_in_a_dose_is_noticed_before_a_crash():
    reboot = {"fault": "reboot", "target": "harvest_drive", "at": "122 s"}
    crash = {"do": "kill", "at": "165 s", "for": "2 min"}
    frame, status = play(10, own_pump("harvest", PUMPS[12]), befalls(reboot, crash)).cycles[-1]
    assert abs(status["volume_ml"] - frame.volume_ml) <= status["volume_doubt_ml"] + 0.5


def test_a_still_balance_that_the_operator_bears_out_puts_the_blame_on_the_pump():
    dry = {"fault": "blocked", "target": "feed", "at": "50 s"}
    looks = {"do": "refill", "target": "vessel", "at": "425 s"}
    run = play(11, SLOW, {"pumps": {"harvest": None}}, weighed("vessel"), befalls(dry, looks))
    assert "flow:vessel" in alarms(run)


def test_a_sample_that_is_typed_in_after_the_volume_was_given_is_not_taken_off_twice():
    sample = {"do": "sample", "value": "30 mL", "at": "70 s", "for": "3 min"}
    frame, status = play(8, befalls(sample, {"do": "refill", "target": "vessel", "at": "130 s"})).cycles[-1]
    assert status["volume_ml"] == pytest.approx(frame.volume_ml, abs=1)


@pytest.mark.parametrize("path", SHRUNK, ids=lambda path: path.stem)
def test_a_scenario_as_the_search_shrank_it(path):
    """The first line of each file says what goes wrong without its cure."""
    text, beside = path.read_text(), path.with_suffix(".neighbour.toml")
    seed, until_s = re.search(r'--seed (\d+) --until "(\d+) s"', text).groups()
    neighbour = tomllib.loads(beside.read_text()) if beside.exists() else None
    assert Scenario(int(seed), tomllib.loads(text), float(until_s), neighbour).violations() == []
