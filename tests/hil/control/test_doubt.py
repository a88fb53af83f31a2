"""When nobody knows what a pump did, neither the bench nor the culture is put at stake."""

import pytest

from hil.errors import InputError
from tests.hil.control.harness import stepped
from tests.hil.control.test_interlocks import QUICK, WEIGHED_VESSEL, fed_in


def speed_only_feed(**settings):
    pump = {"rate": {"register": 0, "scale": 0.01}, "run": {"register": 1}, "max_rate_ml_min": 100}
    return {
        "buses": {"line": {"port": "COM2", "timeout": "0.1 s", "max_delay": "0.1 s"}},
        "devices": {"drive": {"driver": "modbus", "bus": "line", "pumps": {"1": pump}, **settings}},
        "pumps": {"feed": {"source": "drive.1"}},
    }


def volumes(run, cycles):
    return [run.step() or run.rig.truth()["volume_ml"] for _ in range(cycles)]


def test_harvest_follows_a_silent_feed_pump_no_further_than_the_least_volume(tmp_path):
    with stepped(tmp_path, speed_only_feed(), {"vessel": {"min_volume": "950 mL"}}) as run:
        run.step(2)
        run.rig.inject("reboot", "drive")
        run.rig.inject("silent", "drive")
        assert min(volumes(run, 12)) >= 950 - 10  # the dose under way was still believed
        assert {"unstopped:feed", "volume:low"} <= run.alarms


def power_cut(run, seconds, *devices):
    run.kill(service=True)
    for device in devices:
        run.rig.inject("power-off", device, seconds - 1)
    run.sleep(seconds)
    run.resume()


def test_feed_counted_through_a_power_cut_is_not_harvested(tmp_path):
    with stepped(tmp_path, speed_only_feed()) as run:
        run.step(2)
        power_cut(run, 7200, "drive")
        assert min(volumes(run, 10)) > 985
        assert {"volume:high", "volume:doubt"} <= run.alarms
        with pytest.raises(InputError, match="--volume"):
            run.order("refill", bottle="vessel")
        run.order("refill", bottle="vessel", volume_ml=run.rig.truth()["volume_ml"])
        assert fed_in(run, 5) == pytest.approx(50, rel=0.02)


def test_a_pump_with_a_watchdog_is_counted_only_until_that_runs_out(tmp_path):
    watchdog = {"register": 5, "value": 90, "timeout_s": 90}
    with stepped(tmp_path, speed_only_feed(watchdog=watchdog)) as run:
        run.step(2)
        power_cut(run, 7200)
        run.step()
        assert run.rig.totals_ml()["feed"] <= run.status["pumps"]["feed"]["total_ml"] <= 36.5


@pytest.mark.parametrize("by", [-1000.0, 500.0])
def test_a_balance_that_takes_a_new_zero_pauses_the_run(tmp_path, by):
    with stepped(tmp_path, *WEIGHED_VESSEL) as run:
        run.step(3)
        run.rig.inject("offset", "W", by=by)
        assert volumes(run, 20) == pytest.approx([1000] * 20, abs=1)
        assert run.status["state"] == "paused"
        run.order("refill", bottle="vessel", volume_ml=1000)
        assert fed_in(run, 5) == pytest.approx(50, rel=0.01)


def test_a_dose_whose_pump_lost_power_is_not_left_as_confirmed(tmp_path):
    with stepped(tmp_path, QUICK) as run:
        run.step()
        run.wait(6)
        run.rig.inject("reboot", "pump")
        run.rig.inject("silent", "pump", 100)
        run.step()
        assert run.status["volume_doubt_ml"] >= 9
        run.step(2)
        assert run.query("SELECT outcome FROM doses WHERE pump = 'feed' AND cycle = 0") == [("uncertain",)]


def test_two_gaps_in_a_row_pass_the_time_once(tmp_path):
    with stepped(tmp_path, {"timing": {"profile_runs_in_outage": True}}) as run:
        run.step(2)
        for seconds in (540, 300):
            power_cut(run, seconds)
        assert run.state.profile.progress.in_step_s == pytest.approx(run.controller.around.now())
