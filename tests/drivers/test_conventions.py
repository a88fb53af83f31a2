"""What every driver owes its callers, tried on each against its twin."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drivers
from drivers import Dose, Outcome, Protection, Quality
from drivers.registry import SHIPPED, driver_class
from hil.emulation.standalone import SAMPLE_SETTINGS
from tests.drivers.emulated import emulated, pump_rig
from tests.hil.emulation.benches import lone, usual_port

VARIANTS = [(driver, {}) for driver in SHIPPED] + [
    ("watson-marlow", {"model": "323Du", "pulses_per_rev": None}),
    ("longer", {"model": "T100-S500"}),
    ("longer", {"model": "BT100-1F"}),
    ("longer", {"dispensing": False, "model": "BT100-1F"}),
    ("waveshare-ao", {"signal": "0-10V"}),
]


def made(driver, extra):
    return drivers.create_device(
        driver, drivers.Bus(usual_port(driver)), SAMPLE_SETTINGS.get(driver, {}) | extra
    )


def each(wanted=lambda device: True):
    chosen = [(driver, extra) for driver, extra in VARIANTS if wanted(made(driver, extra))]
    names = [" ".join([driver, *map(str, extra.values())][:2]) for driver, extra in chosen]
    return pytest.mark.parametrize(("driver", "extra"), chosen, ids=names)


every_pump = each(lambda device: device.pumps)


def modest_dose(pump):
    return pump.plan(pump.limits.max_rate_ml_min / 4, 60)


def whole_ml(rig, dose, count, first=0):
    """What `count` doses come to. A speed goes on for as long as it is left."""
    minutes = (rig.time_s - rig.doses()["feed"][first]["start_s"]) / 60
    return dose.rate_ml_min * minutes if dose.endless else count * dose.volume_ml


@pytest.mark.parametrize("driver", SHIPPED)
def test_every_setting_is_documented(driver):
    kind = driver_class(driver)
    schema = kind.settings_model.model_json_schema()
    assert kind.__doc__
    for table in (schema, *schema.get("$defs", {}).values()):
        assert all(field.get("description") for field in table.get("properties", {}).values())


@each()
def test_it_connects_reads_and_moves_nothing(driver, extra):
    with emulated(lone(driver, **extra), connect=False) as rig:
        device, began = rig.devices["it"], rig.pc.utc()
        assert rig.wires["line"].requests == 0
        identity = device.connect()
        assert identity.model
        assert device.identify() == identity
        readings = device.read(device.channels)
        assert list(readings) == list(device.channels)
        for name, reading in readings.items():
            assert (reading.quality, reading.unit) == (Quality.GOOD, device.channels[name])
            assert reading.value == pytest.approx(rig.plant.twins["it"].sense(name), abs=0.01)
            assert began <= reading.time <= rig.pc.utc()
        assert device.poll() == []
        assert not any(motor.starts for motor in rig.plant.twins["it"].motors.values())
        assert json.loads(json.dumps(rig.snapshot())) == rig.snapshot()


@each(lambda device: device.channels)
def test_a_probe_that_cannot_measure_gives_no_number(driver, extra):
    channel = next(iter(made(driver, extra).channels))
    with emulated(lone(driver, tables={"sensors": {"y": {"source": f"it.{channel}"}}}, **extra)) as rig:
        rig.inject("dropout", "y")
        reading = rig.devices["it"].read([channel])[channel]
    assert (reading.value, reading.quality) == (None, Quality.BAD)
    assert reading.detail


@every_pump
def test_a_plan_never_exceeds_the_volume_the_time_or_the_pump(driver, extra):
    with pump_rig(driver, **extra) as (_, pump):
        limits, near = pump.limits, 1 + 1e-6

    @settings(max_examples=30)
    @given(st.floats(-1, 1e7) | st.floats(0, 3) | st.just(math.nan), st.floats(0.1, 86400))
    def check(volume_ml, duration_s):
        if dose := pump.plan(volume_ml, duration_s):
            assert 0 < dose.volume_ml <= volume_ml * near
            assert limits.least_dose_ml <= dose.volume_ml * near
            assert 60 * dose.volume_ml / dose.rate_ml_min <= duration_s * near
            assert limits.min_rate_ml_min / near <= dose.rate_ml_min <= limits.max_rate_ml_min * near

    check()
    assert modest_dose(pump).volume_ml == pytest.approx(limits.max_rate_ml_min / 4, rel=0.01)


@every_pump
def test_a_dose_delivers_its_volume_and_its_protection_holds(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        dose, device = modest_dose(pump), rig.devices["it"]
        assert (
            pump.start(Dose(0, 0 if dose.endless else dose.rate_ml_min, dose.endless))[0] == Outcome.REFUSED
        )
        for _ in range(2):
            assert pump.start(dose) == (Outcome.CONFIRMED, "")
            for _ in range(2):
                rig.wait(30)
                assert device.poll() == []
        assert rig.totals_ml()["feed"] == pytest.approx(whole_ml(rig, dose, 2), rel=1e-3)
        pump.start(dose)
        rig.wait(3600)
        assert bool(rig.running()) == (pump.limits.protection == Protection.NONE)


@every_pump
def test_a_stop_needs_no_connect_and_the_next_dose_is_whole(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        dose = modest_dose(pump)
        pump.start(dose)
        rig.wait(1)
        rig.buses["line"].close()
        with drivers.Bus(rig.buses["line"].port, host=rig.pc) as bus:
            drivers.create_device(driver, bus, SAMPLE_SETTINGS.get(driver, {}) | extra).pumps["1"].stop()
        assert rig.running() == []
        rig.devices["it"].connect()
        before_ml, earlier = rig.totals_ml()["feed"], len(rig.doses()["feed"])
        assert pump.start(dose)[0] == Outcome.CONFIRMED
        rig.wait(61)
        assert rig.totals_ml()["feed"] - before_ml == pytest.approx(whole_ml(rig, dose, 1, earlier), rel=1e-3)


@every_pump
def test_a_lost_acknowledgement_never_doses_twice(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        rig.inject("lost-ack", "it")
        assert pump.start(modest_dose(pump))[0] == Outcome.CONFIRMED
        assert (len(rig.doses()["feed"]), rig.wires["line"].damage["lost-ack"]) == (1, 1)
        rig.inject("lost-request", "it")
        pump.stop()
        assert rig.running() == []


@every_pump
def test_a_loss_of_power_is_noticed_and_restarts_nothing(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        device = rig.devices["it"]
        pump.start(modest_dose(pump))
        rig.wait(1)
        rig.inject("reboot", "it")
        try:
            noticed = device.poll()
        except drivers.DeviceError:
            noticed = device.connect() and device.poll()
        assert noticed or extra == {"model": "BT100-1F"}  # whose dose, cut short, looks finished
        device.connect()
        assert (rig.running(), device.poll()) == ([], [])
        assert pump.start(modest_dose(pump))[0] == Outcome.CONFIRMED
        assert rig.running() == ["feed"]


@every_pump
@pytest.mark.parametrize("fault", ["lost-request", "lost-reply"])
def test_one_lost_frame_delays_a_stop_by_little_more_than_its_time_out(driver, extra, fault):
    def stopped_and_confirmed_s(*faults):
        with pump_rig(driver, **extra) as (rig, pump):
            pump.start(dose := modest_dose(pump))
            for each in faults:
                rig.inject(each, "it")
            asked_s, before_ml = rig.pc.now(), rig.doses()["feed"][-1]["turned_ml"]
            pump.stop()
            assert rig.running() == []
            ran_ml = rig.doses()["feed"][-1]["turned_ml"] - before_ml
            return 60 * ran_ml / dose.rate_ml_min, rig.pc.now() - asked_s

    usual, delayed = stopped_and_confirmed_s(), stopped_and_confirmed_s(fault)
    most_s = drivers.Bus(usual_port(driver)).timeout_s + 0.4
    assert delayed[0] - usual[0] < most_s
    # Every reply of an EZO ends alike, so it has to wait out the greatest delay before it is believed.
    assert delayed[1] - usual[1] < most_s or driver == "atlas-ezo-pmp"
