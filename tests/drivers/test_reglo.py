import pytest

from drivers import DeviceError, Dose, Outcome
from drivers.devices.reglo import to_wire
from tests.drivers.emulated import emulated, pump_rig
from tests.drivers.transcript import transcript, twice
from tests.hil.emulation.benches import lone

DRIVER = "ismatec-reglo-icc"
CONNECT = [
    *[(b"1#\r", b"REGLO ICC 0208 306\r\n"), (b"1xS\r", b"H2000123\r\n")] * 2,
    (b"1~1\r", b"**"),
    (b"1~\r", b"1\r\n"),
    *twice((b"1xA\r", b"1\r\n"), (b"1!\r", b"13.00 ml/min\r\n")),
    (b"1xE1\r", b"*"),
    (b"1E\r", b"-"),
]
PREPARE = [
    (b"1J\r", b"*"),
    (b"1O\r", b"*"),
    (b"1xf1\r", b"*"),
    (b"1f2000+0\r", b"2000E+0\r\n"),
    (b"1v5000-1\r", b"5000E-1\r\n"),
    *twice((b"1:\r", b"4.983 ml\r\n")),
    (b"1~\r", b"1\r\n"),
]
DOSE = Dose(0.5, 2.0)


def start(*ending):
    with transcript(DRIVER, [*CONNECT, *PREPARE, *ending]) as pump:
        pump.connect()
        return pump.pumps["1"].start(DOSE)[0]


@pytest.mark.parametrize(("value", "text"), [(0.0013, "1300-3"), (300, "3000+2"), (9.99996, "1000+1")])
def test_numbers_are_spelt_as_in_the_manual(value, text):
    assert to_wire(value) == text


def test_a_dose_is_a_volume_at_a_rate():
    assert start((b"1H\r", b"*")) == Outcome.CONFIRMED


def test_an_event_may_come_between_request_and_reply():
    assert start((b"1H\r", b"^U3|A|0000000000|0000100000|0000\r\n*")) == Outcome.CONFIRMED


def test_a_minus_is_a_refusal():
    count = (b"1:\r", b"4.983 ml\r\n")
    assert start((b"1H\r", b"-"), (b"1E\r", b"-"), *twice(count), (b"1I\r", b"*"), count) == Outcome.REFUSED


def test_a_dose_that_finished_before_the_read_back_is_found_by_the_counter():
    ending = [(b"1H\r", b""), (b"1E\r", b"-"), *twice((b"1:\r", b"5.483 ml\r\n"))]
    assert start(*ending) == Outcome.CONFIRMED


def test_an_over_current_event_is_news():
    with transcript(DRIVER, [*CONNECT, (b"1~\r", b"^X1|3\r\n1\r\n")]) as pump:
        pump.connect()
        assert "over-current" in pump.poll()[0]


def test_a_channel_that_the_pump_lacks_is_named():
    with transcript(DRIVER, CONNECT) as pump:
        pump.connect()
        with pytest.raises(DeviceError, match="lacks it"):
            pump.pumps["2"].plan(1, 60)


def test_tubing_sets_the_limits():
    with pump_rig(DRIVER, tube_mm=3.17, channel_tube_mm={"2": 0.51}) as (rig, pump):
        assert pump.limits.max_rate_ml_min == 35
        assert rig.devices["it"].pumps["2"].limits.max_rate_ml_min == 1.7


def test_after_a_restart_no_start_runs_every_channel():
    with pump_rig(DRIVER) as (rig, pump):
        rig.inject("reboot", "it")
        assert pump.start(DOSE)[0] == Outcome.REFUSED
        assert not any(motor.starts for motor in rig.plant.twins["it"].motors.values())


@pytest.mark.parametrize("fault", ["lost-ack", "lost-request"])
def test_a_doubtful_start_beside_a_running_channel_is_never_misreported(fault):
    pumps = {"feed": {"source": "it.1"}, "harvest": {"source": "it.2"}}
    with emulated(lone(DRIVER, tables={"pumps": pumps})) as rig:
        feed, harvest = (rig.devices["it"].pumps[name] for name in "12")
        harvest.start(DOSE)
        prepare = feed.prepare
        feed.prepare = lambda dose: (prepare(dose), rig.inject(fault, "it"))
        assert feed.start(DOSE)[0] == (Outcome.CONFIRMED if fault == "lost-ack" else Outcome.REFUSED)
        rig.wait(60)
        assert rig.totals_ml() == pytest.approx({"feed": 0.5 * (fault == "lost-ack"), "harvest": 0.5})
