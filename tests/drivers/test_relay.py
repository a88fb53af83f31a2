"""The relay board: the vendor's frames, and what is left on when the PC dies."""

import pytest

from drivers import DeviceError, Outcome
from tests.drivers.emulated import emulated
from tests.drivers.transcript import hexes, transcript
from tests.hil.emulation.benches import lone

ON, OFF = ("01 05 00 00 FF 00 8C 3A",) * 2, ("01 05 00 00 00 00 CD CA",) * 2
PULSE = ("01 05 02 00 00 07 8D B0",) * 2
CLOSED = ("01 01 00 00 00 08 3D CC", "01 01 01 41 91 B8")
ONE_OPEN, ONE_CLOSED = (("01 01 00 00 00 01 FD CA", f"01 01 01 {end}") for end in ("00 51 88", "01 90 48"))


@pytest.fixture
def rig():
    tables = {
        "pumps": {"base": {"source": "it.1", "flow": "3 mL/min"}},
        "outputs": {"lamp": {"source": "it.2"}},
    }
    with emulated(lone("waveshare-relay", tables=tables)) as rig:
        rig.board, rig.twin = rig.devices["it"], rig.plant.twins["it"]
        rig.lamp = rig.board.levels["2"]
        yield rig


def test_a_pulse_carries_its_length_and_not_pymodbuss_on():
    exchanges = hexes(OFF, ONE_OPEN, PULSE, PULSE, CLOSED, OFF, ONE_OPEN, ON, ONE_CLOSED)
    with transcript("waveshare-relay", exchanges) as board:
        assert board.pumps["1"].start(board.pumps["1"].plan(0.75 / 60, 60)) == (Outcome.CONFIRMED, "")
        board.levels["1"].set(7, 10)
        board.levels["1"].set(100, None)


def test_a_pump_gives_the_files_flow_in_steps_of_the_timer(rig):
    pump = rig.board.pumps["1"]
    assert pump.plan(0.09 / 60, 60) is None
    pump.start(pump.plan(5.05 / 60, 60))
    rig.wait(60)
    assert rig.totals_ml()["base"] == pytest.approx(3 * 5 / 60)


@pytest.mark.parametrize("percent", [0.4, 35, 100])
def test_a_level_is_closed_for_its_share_and_opens_when_the_pc_dies(rig, percent):
    for period in range(1, 21):
        rig.lamp.set(percent, 10)
        rig.wait(10 * period - rig.pc.now())
        assert rig.lamp.holds()
        assert rig.board.poll() == []
    assert 60 * rig.twin.motors["2"].turned_ml == pytest.approx(2 * percent, rel=0.01)
    rig.wait(2.1)
    assert rig.levels() == {"lamp": 0}


def test_a_lamp_that_is_to_last_does_and_a_loss_of_power_shows(rig):
    rig.lamp.set(100, None)
    rig.wait(86400)
    assert (rig.levels(), rig.lamp.holds()) == ({"lamp": 100}, True)
    rig.inject("reboot", "it")
    assert "opened early" in rig.board.poll()[0]
    assert not rig.lamp.holds()


def test_a_pulse_whose_reply_is_lost_is_not_sent_again(rig):
    rig.inject("lost-ack", "it")
    rig.lamp.set(50, 10)
    assert rig.twin.motors["2"].starts == 1


@pytest.mark.parametrize(
    ("value", "period_s", "message"), [(50, None, "only on or off"), (90, 7200, "54 min"), (101, 10, "100 %")]
)
def test_what_the_timer_cannot_do_is_refused(rig, value, period_s, message):
    with pytest.raises(DeviceError, match=message):
        rig.lamp.set(value, period_s)
    assert rig.levels() == {"lamp": 0}


def test_a_relay_that_only_pretends_to_obey_is_found_out(rig):
    rig.twin.memory["modes"][:2] = [1, 1]
    with pytest.raises(DeviceError, match="reads open"):
        rig.lamp.set(50, 10)
    rig.board.connect()
    outcome, why = rig.board.pumps["1"].start(rig.board.pumps["1"].plan(0.1, 60))
    assert (outcome, "mode" in why) == (Outcome.REFUSED, True)
