"""On an emulated PC, all that takes time on a bench takes emulated time."""

import pytest

import drivers
from hil.emulation.pc import EmulatedPc
from hil.emulation.rig import Rig
from hil.emulation.standalone import lone_device


@pytest.fixture
def pc():
    with EmulatedPc(Rig(lone_device("ismatec-reglo-icc"), seed=0)) as pc:
        yield pc


def reglo(pc):
    pump = drivers.create_device("ismatec-reglo-icc", drivers.Bus("COM1", host=pc), {})
    pump.connect()
    return pump


def test_bytes_take_their_time_at_the_baud_rate(pc):
    pump, before_s = reglo(pc), pc.now()
    pump.poll()
    thinks_s = pc.rig.plant.twins["ismatec-reglo-icc"].thinks_s(b"1~")
    assert pc.now() - before_s == pytest.approx(len(b"1~\r1\r\n") * 11 / 9600 + thinks_s)


def test_a_silent_device_costs_its_time_outs_and_holds_up_no_other_task(pc):
    pump, ticks = reglo(pc), []
    before_s = pc.now()
    pc.spawn(lambda: [pc.sleep(1.0) or ticks.append(pc.now() - before_s) for _ in range(2)])
    pc.rig.inject("silent", "ismatec-reglo-icc")
    with pytest.raises(drivers.DeviceError, match="no reply"):
        pump.poll()
    assert pc.now() - before_s == pytest.approx(2 * 1.0 + 0.5, abs=0.1)  # two greatest delays, and a time-out
    assert ticks == pytest.approx([1.0, 2.0])


def test_a_killed_task_sends_nothing_more_and_lets_go_of_its_port(pc):
    def dose():
        pump = reglo(pc).pumps["1"]
        try:
            pump.start(pump.plan(5.0, 60.0))
            pc.sleep(10.0)
        finally:
            pump.stop()

    pc.simulation.spawn(dose, "doomed")
    pc.sleep(5.0)
    pc.simulation.kill(lambda owner: owner == "doomed")
    reglo(pc)
    assert pc.rig.plant.twins["ismatec-reglo-icc"].motors["1"].running


def test_an_error_in_a_task_is_not_lost(pc):
    pc.spawn(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pc.sleep(1.0)
