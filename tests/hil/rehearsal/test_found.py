"""One small scenario for each kind of fault that the search has found."""

import pytest

from benchmarks.accidents.benches import PUMPS
from benchmarks.accidents.scenarios import Scenario
from hil.rehearsal.invariants import violations
from tests.hil.control.harness import CHEMOSTAT, merged

RELAY = {"driver": "waveshare-relay"}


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
