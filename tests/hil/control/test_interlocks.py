"""Each interlock, judged on what the emulated vessel really holds and the pumps really gave."""

import pytest

from tests.hil.control.harness import stepped


def balance(name):
    channel = {"register": 0, "type": "float32", "unit": "g"}
    return {
        "buses": {name: {"port": f"/dev/tty{name}"}},
        "devices": {name: {"driver": "modbus", "bus": name, "channels": {"weight": channel}}},
        "sensors": {name: {"source": f"{name}.weight"}},
    }


def probe(**settings):
    return [balance("pH"), {"sensors": {"pH": settings}, "emulator": {"signals": {"pH": 7}}}]


WEIGHED_VESSEL = balance("W"), {"vessel": {"sensor": "W"}}
FALLBACK = {"safety": {"fallback_rate": "0.06 /h"}}
QUICK = {"buses": {"usb": {"timeout": "0.1 s", "max_delay": "0.1 s"}}}


def weighed_bottle(**settings):
    return balance("B"), {"bottles": {"feed": {"volume": "5 L", "sensor": "B", **settings}}}


def fed_in(run, cycles):
    """What really flows from the doses of the next cycles."""
    run.wait(run.cycle_s)
    before = run.rig.totals_ml()["feed"]
    run.step(cycles)
    run.wait(run.cycle_s)
    return run.rig.totals_ml()["feed"] - before


@pytest.mark.parametrize(
    ("safety", "each_ml"), [({}, 10), ({"max_rate": "0.3 /h"}, 5), ({"max_dose": "2 mL"}, 2)]
)
def test_the_limiter_caps_rate_and_dose_and_says_so(tmp_path, safety, each_ml):
    # A profile that asks for too much is refused before the run, but an operator's flow is not.
    with stepped(tmp_path, {"safety": safety, "profile": [{"hold": "0.06 /h"}]}) as run:
        run.order("set", flow_ml_s=10 / 60)
        run.step()
        assert fed_in(run, 10) == pytest.approx(10 * each_ml, rel=1e-3)
        assert ("limiter" in run.alarms) == bool(safety)
        assert run.rig.truth()["volume_ml"] == pytest.approx(1000, abs=0.1)


def test_amounts_below_the_least_dose_are_carried_over(tmp_path):
    pump = {
        "rate": {"register": 0, "scale": 0.1},
        "run": {"register": 1},
        "min_rate_ml_min": 5,
        "max_rate_ml_min": 50,
    }
    slow = {
        "buses": {"line": {"port": "COM2"}},
        "devices": {"drive": {"driver": "modbus", "bus": "line", "pumps": {"1": pump}}},
        "pumps": {"feed": {"source": "drive.1", "calibration": 1.2}},
        "profile": [{"hold": "0.06 /h"}],
    }
    with stepped(tmp_path, slow) as run:
        assert fed_in(run, 62) == pytest.approx(60, rel=0.01)  # each start takes half a second
        assert len(run.rig.doses()["feed"]) == 10


def test_without_a_harvest_pump_feed_ends_at_the_greatest_volume(tmp_path):
    with stepped(tmp_path, {"pumps": {"harvest": None}}) as run:
        run.step(20)
        assert 1099 < run.rig.report()["greatest_volume_ml"] <= 1100
        assert "volume:high" in run.alarms


def test_a_blocked_harvest_line_stops_the_feed_until_it_is_cleared(tmp_path):
    with stepped(tmp_path, *WEIGHED_VESSEL) as run:
        run.step(3)
        run.rig.inject("blocked", "harvest")
        run.step(30)
        assert run.rig.report()["greatest_volume_ml"] <= 1100.1  # the balance scatters by 0.02 g
        assert "volume:high" in run.alarms
        run.rig.inject("mend", "harvest")
        run.step(40)
        assert not run.alarms
        assert run.rig.truth()["volume_ml"] == pytest.approx(1000, abs=2)
        assert fed_in(run, 5) == pytest.approx(50, rel=0.01)


def test_a_hand_on_the_balance_does_not_drain_the_culture(tmp_path):
    with stepped(tmp_path, *WEIGHED_VESSEL) as run:
        run.step(3)
        run.rig.inject("offset", "W", 90, by=2000.0)
        volumes = [run.step() or run.rig.truth()["volume_ml"] for _ in range(20)]
        assert min(volumes) > 970


def test_losing_the_vessels_balance_pauses_the_run(tmp_path):
    with stepped(tmp_path, *WEIGHED_VESSEL) as run:
        run.step(3)
        run.rig.inject("blocked", "harvest")
        run.rig.inject("dropout", "W")
        run.step(20)
        assert run.status["state"] == "paused"
        assert run.rig.report()["greatest_volume_ml"] < 1035


def test_feed_stops_when_the_harvest_pump_falls_silent(tmp_path):
    second = {
        "buses": {"far": {"port": "COM2", "timeout": "0.1 s", "max_delay": "0.1 s"}},
        "devices": {"drain": {"driver": "ismatec-reglo-icc", "bus": "far", "tube_mm": 3.17}},
        "pumps": {"harvest": {"source": "drain.1"}},
    }
    with stepped(tmp_path, second) as run:
        run.step(2)
        run.rig.inject("silent", "drain")
        assert fed_in(run, 4) == 0
        assert "device:drain" in run.alarms
        run.rig.inject("mend", "drain")
        assert fed_in(run, 8) > 0


def test_a_dip_tube_holds_the_level_though_the_pumps_differ(tmp_path):
    dip_tube = {"vessel": {"harvest": "dip-tube"}, "emulator": {"pumps": {"harvest": 0.8}}}
    with stepped(tmp_path, dip_tube, {"bottles": {"harvest": {"volume": "1 L"}}}) as run:
        assert fed_in(run, 30) == pytest.approx(300, rel=1e-3)
        assert run.rig.truth()["volume_ml"] == pytest.approx(1000, abs=0.1)
        assert run.status["bottles"]["harvest"]["left_ml"] == pytest.approx(710, abs=0.5)


@pytest.mark.parametrize("bottle", ["feed", "harvest"])
def test_a_bottle_is_forecast_then_pauses_the_run_until_it_is_changed(tmp_path, bottle):
    with stepped(tmp_path, {"bottles": {bottle: {"volume": "250 mL", "reserve": "50 mL"}}}) as run:
        run.step(6)
        assert run.status["bottles"][bottle]["time_left_s"] == pytest.approx(15 * 60, rel=0.01)
        assert run.alarms == {f"forecast:{bottle}"}
        run.step(30)
        assert run.status["state"] == "paused"
        assert run.rig.totals_ml()[bottle] == pytest.approx(200, abs=0.5)
        run.rig.inject("refill", bottle)
        run.order("refill", bottle=bottle)
        assert fed_in(run, 5) == pytest.approx(50, rel=0.01)


@pytest.mark.parametrize(
    ("fault", "alarm"), [("wear", "flow:feed"), ("blocked", "flow:feed"), ("bottle-dry", "bottle:feed")]
)
def test_a_balance_shows_worn_tubing_and_a_dry_bottle(tmp_path, fault, alarm):
    with stepped(tmp_path, *weighed_bottle()) as run:
        run.step(10)
        assert not {"flow:feed", "bottle:feed"} & run.alarms
        run.rig.inject(fault, "feed")
        run.step(30)
        assert alarm in run.alarms
        assert run.rig.truth()["volume_ml"] > 960  # the harvest does not go on draining it


def test_gravimetric_correction_restores_the_flow_of_worn_tubing(tmp_path):
    with stepped(tmp_path, *weighed_bottle(correct_flow=True)) as run:
        run.rig.inject("wear", "feed")
        run.step(12)
        assert fed_in(run, 20) == pytest.approx(200, rel=0.01)
        assert "flow:feed" not in run.alarms


@pytest.mark.parametrize(
    ("fault", "details", "settings"),
    [
        ("frozen", {}, {"frozen_after": "3 min"}),
        ("dropout", {}, {}),
        ("offset", {"by": 9.0}, {"range": [0, 14]}),
    ],
)
def test_a_faulty_probe_shows_its_age_and_brings_the_fallback_rate(tmp_path, fault, details, settings):
    with stepped(tmp_path, *probe(on_fault="fallback", **settings), FALLBACK) as run:
        run.step(2)
        run.rig.inject(fault, "pH", **details)
        run.step(6)
        assert fed_in(run, 5) == pytest.approx(5, rel=0.01)
        assert "sensor:pH" in run.alarms
        assert run.status["time_s"] - run.status["sensors"]["pH"]["time_s"] > 300
        assert run.query("SELECT value FROM readings ORDER BY cycle DESC LIMIT 1") == [(None,)]
        run.rig.inject("mend", "pH")
        run.step(2)
        assert fed_in(run, 5) == pytest.approx(50, rel=0.01)


def shift(run, by):
    run.rig.inject("mend", "pH")
    run.rig.inject("offset", "pH", by=by)


def test_a_limit_trips_after_its_delay_and_clears_only_inside_its_margin(tmp_path):
    limit = {"variable": "pH", "above": 7.5, "margin": 0.3, "for": "2 min", "action": "pause"}
    with stepped(tmp_path, *probe(), {"limits": [limit]}) as run:
        states = []
        for by in (0, 1, 1, 0, 1, 1, 1, 0.4, 0.4, 0.1):
            shift(run, by)
            run.step()
            states.append(run.status["state"])
            assert bool(run.rig.running()) == (states[-1] == "running")
        assert states == ["running"] * 6 + ["paused"] * 3 + ["running"]
        assert "pH went above 7.5" in run.events("state")[1]


def test_a_limit_whose_action_is_stop_faults_the_run(tmp_path):
    with stepped(tmp_path, *probe(), {"limits": [{"variable": "pH", "below": 6, "action": "stop"}]}) as run:
        run.step(2)
        shift(run, -2.0)
        assert fed_in(run, 5) == 0
        assert run.status["state"] == "faulted"


def test_an_alarm_latches_until_acknowledged_and_never_floods(tmp_path):
    with stepped(tmp_path, *probe(), {"limits": [{"variable": "pH", "above": 8}]}) as run:
        for cycle in range(40):
            shift(run, 0.0 if cycle % 2 else 2.0)
            run.step()
        assert len(run.events("alarm")) == len(run.events("cleared")) == 1
        assert [(alarm["key"], alarm["active"]) for alarm in run.status["alarms"]] == [("limit:pH", False)]
        run.order("acknowledge")
        assert run.status["alarms"] == []


def test_a_pause_in_mid_dose_stops_the_pumps_and_books_only_what_ran(tmp_path):
    with stepped(tmp_path) as run:
        run.step()
        run.wait(13.3)
        run.order("pause")
        run.step(3)
        assert (fed_ml := run.rig.totals_ml()["feed"]) == pytest.approx(2.5, abs=0.1)
        assert run.query("SELECT delivered_ml FROM doses WHERE pump = 'feed'")[0][0] == pytest.approx(
            fed_ml, abs=0.02
        )
        assert run.status["profile"]["elapsed_s"] == 60


def test_a_lost_acknowledgement_never_doses_twice(tmp_path):
    with stepped(tmp_path, QUICK) as run:
        run.step(2)
        run.rig.inject("lost-ack", "pump", count=3)
        run.step(8)
        run.order("pause")
        for pump, given in run.rig.doses().items():
            starts = [dose["start_s"] for dose in given]
            assert len(starts) == len(set(starts)) > 4
            assert run.rig.totals_ml()[pump] == pytest.approx(run.status["pumps"][pump]["total_ml"], abs=0.02)
