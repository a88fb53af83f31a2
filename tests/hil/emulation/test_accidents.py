"""What the plant offers a search for accidents, and that it does not matter how time is stepped."""

import math
import random
import statistics

import pytest

from hil.emulation.rig import Rig
from hil.errors import HilError
from tests.hil.emulation.test_rig import chemostat, turn

WEIGHED = {
    "bottles": {"feed": {"volume": "100 mL", "sensor": "weight"}},
    "sensors": {"weight": {"source": "probe.cell_density", "unit": "g"}},
}


def sense(rig, time_s):
    rig.advance(time_s)
    return rig.plant.twins["probe"].sense("cell_density")


def test_tiny_steps_and_looks_change_nothing_beyond_the_tolerance():
    rigs = [Rig(chemostat(emulator={"initial": {}, "evaporation": "2 mL/h"}), seed=0) for _ in range(2)]
    for rig in rigs:
        rig.plant.vessel.tubes["feed"].motor.run(2, 50)
        rig.plant.vessel.tubes["harvest"].motor.run(1, 40)
    for step in range(20_000):
        rigs[0].advance(0.18 * step)
        if step % 100 == 0:
            rigs[0].truth()
    for rig in rigs:
        rig.advance(3600)
    assert rigs[0].truth() == pytest.approx(rigs[1].truth(), rel=1e-5)


def test_the_dilution_rate_that_is_sensed_is_the_mean_of_a_cycle():
    rig = Rig(chemostat(sensors={"D": {"source": "probe.cell_density"}}), seed=0)
    rig.advance(60)
    turn(rig, 0.25, feed=8, harvest=8)
    for step in range(900):
        rig.advance(75 + step / 20)
    assert sense(rig, 120) == pytest.approx(2 / 1000 * 1440)


def test_a_reading_just_before_a_cycle_has_that_cycles_noise():
    rig = Rig(chemostat(sensors={"S": {"source": "probe.cell_density", "noise": {"floor": 2}}}), seed=7)
    released = 50 + random.Random("7/60.0/('noise', 'S')").gauss(0, 2)
    assert [sense(rig, 59.95), sense(rig, 60)] == [released, released]
    assert sense(rig, 60.05) != released


def test_a_recording_is_read_just_before_its_first_row():
    rig = Rig(chemostat(), seed=0, playback={"S": ([60, 120], [10, 50])})
    assert [sense(rig, 59.95), sense(rig, 119.95)] == [2, 12]


def test_the_true_noise_of_a_balance_can_be_set():
    rig = Rig(chemostat(**WEIGHED, emulator={"noise": {"weight": {"floor": 0.5}}}), seed=0)
    assert statistics.stdev(sense(rig, second) for second in range(400)) == pytest.approx(0.5, rel=0.15)


def test_a_relative_bound_holds():
    sensors = {"S": {"source": "probe.cell_density", "noise": {"relative": 0.1, "relative_bound": 0.02}}}
    rig = Rig(chemostat(sensors=sensors), seed=0)
    assert 0.99 < max(abs(sense(rig, second) - 50) for second in range(20)) <= 1


@pytest.mark.parametrize("feed", [0, 1, 3])
def test_evaporation_concentrates_the_culture(feed):
    rig = Rig(chemostat(emulator={"evaporation": "1 mL/min"}), seed=0)
    turn(rig, 100, feed=feed)
    volume_ml = 900 + 100 * feed
    assert rig.truth()["S"] == pytest.approx((1000 * 50 + 100 * feed * 100) / volume_ml, rel=1e-5)
    assert rig.report()["least_volume_ml"] == pytest.approx(min(volume_ml, 1000))


@pytest.mark.parametrize("medium", [{}, {"S_in": 20}])
def test_an_additive_brings_only_what_its_medium_says(medium):
    pumps = {"feed": {"source": "pump.1"}, "base": {"source": "pump.2", "role": "additive", "medium": medium}}
    rig = Rig(chemostat(pumps=pumps), seed=0)
    turn(rig, 10, feed=5, base=15)
    assert rig.truth()["S"] == pytest.approx((50_000 + 5000 + 150 * medium.get("S_in", 0)) / 1200, rel=1e-5)


def test_a_sampler_reaches_below_the_dip_tube():
    pumps = {"harvest": {"source": "pump.1"}, "sample": {"source": "pump.2", "role": "sampler"}}
    rig = Rig(chemostat(pumps=pumps, vessel={"volume": "1 L", "harvest": "dip-tube"}), seed=0)
    turn(rig, 10, harvest=5, sample=2)
    assert rig.totals_ml() == pytest.approx({"harvest": 0, "sample": 20})


@pytest.mark.parametrize(("details", "reads"), [({"per_h": -2}, 46), ({"factor_per_h": 0.5}, 12.5)])
def test_a_reading_drifts(details, reads):
    rig = Rig(chemostat(sensors={"S": {"source": "probe.cell_density"}}), seed=0)
    rig.advance(1000)
    rig.inject("drift", "S", **details)
    assert sense(rig, 8200) == pytest.approx(reads)


def test_a_jammed_pump_stalls_in_every_dose_until_it_is_freed():
    rig = Rig(chemostat(), seed=0)
    rig.inject("jammed", "feed", 150)
    for _ in range(4):
        turn(rig, 1, feed=10)
    assert [dose["turned_ml"] for dose in rig.doses()["feed"]] == pytest.approx([0, 0, 0, 10])


def test_a_device_without_power_is_silent_and_at_rest_and_then_as_new():
    rig = Rig(
        chemostat(
            emulator={"faults": [{"fault": "power-off", "target": "pump", "at": "30 s", "for": "1 min"}]}
        ),
        seed=0,
    )
    fresh = rig.wires["usb"].carry(b"1~\r", {}, math.inf)
    assert rig.wires["usb"].carry(b"1~1\r1~\r", {}, math.inf)[-1:] != fresh
    turn(rig, 1, feed=10)
    assert (rig.totals_ml()["feed"], rig.wires["usb"].carry(b"1~\r", {}, math.inf)) == (pytest.approx(5), [])
    rig.advance(90)
    assert rig.wires["usb"].carry(b"1~\r", {}, math.inf) == fresh


def test_a_balance_sees_a_bottle_changed_by_hand():
    rig = Rig(chemostat(**WEIGHED), seed=0)
    turn(rig, 1, feed=60)
    rig.inject("refill", "feed", takes_s=100)
    leant_on, bare, fresh = (sense(rig, time_s) for time_s in (65, 110, 160))
    assert abs(leant_on - 40) > 1
    assert (bare, fresh) == pytest.approx((-400, 100), abs=0.1)


@pytest.mark.filterwarnings("ignore::scipy.integrate.ODEintWarning")
def test_a_culture_without_a_solution_is_reported_when_it_is_looked_at():
    rig = Rig(chemostat(emulator={"initial": {}, "parameters": {"mu_bar": 1e300}}), seed=0)
    rig.advance(86400)
    with pytest.raises(HilError, match="no solution past 0 s"):
        rig.truth()
