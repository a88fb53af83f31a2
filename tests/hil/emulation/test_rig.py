import json
import math
import statistics

import pytest

from hil.emulation.rig import Rig
from hil.errors import InputError
from hil.experiment.load import load_experiment
from tests.hil.emulation.benches import connected, experiment

DAY = 86400
MOTORS = {"driver": "ismatec-reglo-icc", "bus": "usb"}


def chemostat(**tables):
    """A culture without cells, whose substrate therefore follows the feed alone."""
    base = {
        "model": {"use": "droop"},
        "buses": {"usb": {"port": "COM1"}, "rs485": {"port": "COM2"}},
        "devices": {"pump": MOTORS, "probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
        "sensors": {"S": {"source": "probe.cell_density", "calibration": {"slope": 4, "offset": 2}}},
        "pumps": {"feed": {"source": "pump.1"}, "harvest": {"source": "pump.2"}},
        "emulator": {},
    } | tables
    base["emulator"] = {"initial": {"X": 0, "S": 50}} | base["emulator"]
    return experiment(**base)


def turn(rig, minutes, **rates_ml_min):
    for name, rate in rates_ml_min.items():
        rig.plant.vessel.tubes[name].motor.run(rate, rate * minutes)
    rig.advance(rig.time_s + 60 * minutes)


def measure(rig):
    return rig.devices["probe"].read(["cell_density"])["cell_density"].value


def test_the_droop_culture_meets_the_papers_values_through_the_wire():
    with connected(load_experiment("droop-chemostat")) as rig:
        rig.advance(7.5 * DAY)
        assert rig.truth()["X"] == pytest.approx(28.016973, rel=1e-3)
        for pump in list(rig.devices["pump"].pumps.values())[:2]:
            pump.start(pump.plan(0.97 * 1800 * 2.6, 2.6 * DAY))
        rig.advance(10 * DAY)
        expected = {"X": 25.226628, "Q": 3.787346, "S": 0.073935, "volume_ml": 1800}
        assert rig.truth() == pytest.approx(expected, rel=3e-3)


def test_washing_in_follows_the_closed_form():
    with Rig(chemostat(), seed=0) as rig:
        turn(rig, 100, feed=10, harvest=10)
        assert rig.truth()["S"] == pytest.approx(100 - 50 / math.e, rel=1e-4)


def test_two_feeds_mix_into_a_growing_volume():
    pumps = {"rich": {"source": "pump.1", "medium": {"S_in": 300}}, "plain": {"source": "pump.2"}}
    with Rig(chemostat(pumps=pumps), seed=0) as rig:
        turn(rig, 10, rich=5, plain=15)
        assert rig.truth()["S"] == pytest.approx((1000 * 50 + 50 * 300 + 150 * 100) / 1200, rel=1e-4)


def test_a_scheduled_input_changes_at_its_own_time():
    model = {"use": "droop", "schedule": {"S_in": [["0 s", 50], ["50 min", 0]]}}
    with Rig(chemostat(model=model), seed=0) as rig:
        turn(rig, 150, feed=10, harvest=10)
        assert rig.truth()["S"] == pytest.approx(50 / math.e, rel=1e-4)


def test_a_dip_tube_holds_the_level():
    with Rig(chemostat(vessel={"volume": "1 L", "harvest": "dip-tube"}), seed=0) as rig:
        turn(rig, 5, feed=10)
        turn(rig, 20, feed=10, harvest=15)
        assert rig.totals_ml() == pytest.approx({"feed": 250, "harvest": 250})


def test_a_blocked_harvest_floods_the_bench():
    with Rig(chemostat(), seed=0) as rig:
        rig.inject("blocked", "harvest", 3000)
        turn(rig, 100, feed=10, harvest=10)
        assert rig.totals_ml() == pytest.approx({"feed": 1000, "harvest": 500})
        assert rig.report()["spilt_ml"] == pytest.approx(1500 - 1.25 * 1100)


def test_worn_tubing_and_a_dry_bottle_show_on_its_balance():
    tables = {
        "bottles": {"feed": {"volume": "100 mL", "sensor": "weight"}},
        "sensors": {"weight": {"source": "probe.cell_density", "unit": "kg"}},
    }
    with connected(chemostat(**tables)) as rig:
        rig.inject("wear", "feed")
        turn(rig, 10, feed=10)
        assert measure(rig) == pytest.approx(0.030, abs=1e-4)
        turn(rig, 10, feed=10)
        assert rig.totals_ml()["feed"] == pytest.approx(100)
        rig.inject("refill", "feed")
        assert measure(rig) == pytest.approx(0.1, abs=1e-4)


def test_noise_has_its_declared_size_and_bound():
    sensors = {"S": {"source": "probe.cell_density", "noise": {"relative": 0.1, "bound": 12}}}
    with Rig(chemostat(sensors=sensors), seed=0) as rig:
        errors = []
        for second in range(1000):
            rig.plant.world.now_s = second
            errors.append(rig.plant.twins["probe"].sense("cell_density") - 50)
    assert statistics.stdev(errors) == pytest.approx(5, rel=0.1)
    assert 11.9 < max(map(abs, errors)) <= 12


def test_probe_faults():
    with connected(chemostat()) as rig:
        assert measure(rig) == 12
        for fault, details, raw in (("dropout", {}, None), ("zero", {}, 0), ("spikes", {"share": 1}, 37)):
            rig.inject(fault, "S", **details)
            assert measure(rig) == raw
            rig.inject("mend", "S")
        rig.inject("frozen", "S", 6000)
        for minutes, raw in ((0, 12), (50, 12), (50, (98 - 50 / math.e) / 4)):
            turn(rig, minutes, feed=10, harvest=10)
            assert measure(rig) == pytest.approx(raw, rel=1e-4)


def test_a_parameter_changes_on_schedule():
    faults = [{"fault": "parameter", "target": "mu_bar", "value": 0, "at": "1 d"}]
    with Rig(chemostat(emulator={"initial": {}, "faults": faults}), seed=0) as rig:
        rig.advance(DAY)
        grown = rig.truth()["X"]
        rig.advance(2 * DAY)
        assert rig.truth()["X"] == pytest.approx(grown)
        assert grown > 0.5


def test_a_restored_rig_goes_on_exactly_as_the_first():
    def go_on(rig):
        rig.advance(DAY + 500)
        return rig.truth(), rig.totals_ml(), measure(rig), rig.devices["pump"].poll()

    loaded = load_experiment("droop-chemostat")
    with connected(loaded) as first, connected(loaded) as second, connected(loaded, seed=2) as other:
        first.advance(DAY)
        first.devices["pump"].pumps["1"].start(first.devices["pump"].pumps["1"].plan(10, 900))
        first.inject("wear", "feed", 300)
        first.advance(DAY + 100)
        for rig in (second, other):
            rig.restore(json.loads(json.dumps(first.snapshot())))
        assert go_on(first) == go_on(second) != go_on(other)
        with pytest.raises(InputError, match="upgrade"):
            second.restore(first.snapshot() | {"version": 99})


def test_playback_serves_the_recording_and_no_truth():
    with connected(chemostat(), playback={"S": ([0, 100], [10, 50])}) as rig:
        rig.advance(25)
        assert (measure(rig), rig.truth()) == (4.5, {"volume_ml": 1000})
        rig.advance(101)
        assert measure(rig) is None


@pytest.mark.parametrize(
    ("fault", "target", "details", "message"),
    [
        ("unplugg", "usb", {}, 'did you mean "unplug"'),
        ("unplug", "pump", {}, "is no bus"),
        ("wear", "feed", {"loss": 30}, "from 0 to 1"),
        ("wear", "feed", {"los": 0.3}, 'did you mean "loss"'),
        ("swap", "usb", {}, "name the other bus"),
    ],
)
def test_a_bad_fault_is_refused_live_and_in_the_file(fault, target, details, message):
    with Rig(chemostat(), seed=0) as rig, pytest.raises(InputError, match=message):
        rig.inject(fault, target, **details)
    with pytest.raises(InputError, match=rf"emulator.faults\[1\].*{message}"):
        chemostat(emulator={"faults": [{"fault": fault, "target": target, **details}]})
