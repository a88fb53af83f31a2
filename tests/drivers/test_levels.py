"""Outputs that hold a value: the Alicat's set point, analog outputs, and Modbus registers and coils."""

from pathlib import Path

import pytest

from drivers import Bus, DeviceError, create_device
from hil.emulation.standalone import SAMPLE_SETTINGS
from tests.drivers.emulated import emulated
from tests.drivers.transcript import hexes, transcript, twice
from tests.hil.emulation.benches import experiment, lone

SPEED = {"register": 20, "scale": 0.1, "unit": "rpm", "range": [0, 1200]}
NODE = {"node": "ns=2;i=7", "unit": "rpm", "range": [0, 1200]}
COIL = {"register": 4, "table": "coil"}
WATCHDOG = {"watchdog": {"register": 30, "value": 20, "timeout_s": 20}}
LEVELS = [
    ("alicat", {}, "setpoint", "mL/min", 120, 0),
    ("alicat-modbus", {"unit": "SLPM", "setpoint": 1}, "setpoint", "L/min", 2.5, 0),
    ("alicat-modbus", {"watchdog_s": 20, "full_scale": 2000}, "setpoint", "mL/min", 1500, 0),
    ("waveshare-ao", {}, "2", "mA", 12, 4),
    ("waveshare-ao", {"signal": "0-10V", "pumps": {}}, "1", "V", 7.5, 0),
    ("waveshare-ao", {"levels": {"8": {"unit": "rpm", "range": [0, 1200]}}}, "8", "rpm", 300, 0),
    ("modbus", {"levels": {"x": SPEED}}, "x", "rpm", 450.5, 0),
    (
        "modbus",
        {"levels": {"x": SPEED | {"run": {"register": 21, "bit": 3}}}, **WATCHDOG},
        "x",
        "rpm",
        450,
        0,
    ),
    (
        "modbus",
        {"levels": {"x": {"register": 20, "type": "float32", "unit": "degC", "off": 4}}},
        "x",
        "degC",
        37,
        4,
    ),
    ("opc-ua", {"levels": {"x": NODE}}, "x", "rpm", 450, 0),
    (
        "opc-ua",
        {"levels": {"x": NODE | {"scale": 10, "run": {"node": "ns=2;i=8", "on": 2, "off": 1}}}},
        "x",
        "rpm",
        450,
        0,
    ),
    ("modbus", {"levels": {"x": COIL}, **WATCHDOG}, "x", "%", 100, 0),
    ("modbus", {"levels": {"x": {"register": 20, "bit": 9}}}, "x", "%", 100, 0),
]
every_level = pytest.mark.parametrize(("driver", "settings", "name", "unit", "value", "off"), LEVELS)


@every_level
def test_it_is_set_noticed_when_lost_and_switched_off_without_a_connect(
    driver, settings, name, unit, value, off
):
    with emulated(lone(driver, **settings)) as rig:
        device, twin = rig.devices["it"], rig.plant.twins["it"]
        level = device.levels[name]
        assert (level.unit, level.range[0] <= value <= level.range[1]) == (unit, True)
        for _ in range(2):
            level.set(value, 60)
            assert (twin.levels()[name], level.holds(), device.poll()) == (pytest.approx(value), True, [])
            rig.inject("reboot", "it")
            assert not level.holds()
            device.poll()
            device.connect()
        level.set(value, 60)
        rig.buses["line"].close()
        with Bus(rig.buses["line"].port, host=rig.pc) as bus:
            fresh = create_device(driver, bus, SAMPLE_SETTINGS[driver] | settings)
            fresh.levels[name].switch_off()
            assert fresh.levels[name].holds()
            fresh.connect()
        assert twin.levels()[name] == pytest.approx(off)


@every_level
def test_it_goes_off_by_itself_only_if_it_says_so(driver, settings, name, unit, value, off):
    with emulated(lone(driver, **settings)) as rig:
        level = rig.devices["it"].levels[name]
        level.set(value, 60)
        for _ in range(5):
            rig.wait(rig.devices["it"].keep_alive_s or 10)
            rig.devices["it"].poll()
        assert rig.plant.twins["it"].levels()[name] == pytest.approx(value)
        rig.wait(600)
        assert rig.plant.twins["it"].levels()[name] == pytest.approx(off if level.is_timed else value)


@every_level
def test_a_value_outside_its_range_is_not_sent(driver, settings, name, unit, value, off):
    with emulated(lone(driver, **settings)) as rig:
        level, heard = rig.devices["it"].levels[name], rig.wires["line"].requests
        for wrong in (2 * level.range[1], float("nan")):
            with pytest.raises(DeviceError, match="outside its range"):
                level.set(wrong, 60)
        assert rig.wires["line"].requests == heard


def test_an_alicat_is_told_in_its_own_words_and_its_answer_is_believed_only_if_it_agrees():
    def frame(setpoint):
        return b"A +014.62 +021.89 +000.00 +000.00 " + setpoint + b"     N2\r"

    exchanges = [(b"AS 15.4400\r", frame(b"+015.44")), *twice((b"A\r", frame(b"+015.44")))]
    exchanges += [(b"AS 0.0000\r", frame(b"+015.44")), *twice((b"A\r", frame(b"+015.44")))]
    with transcript("alicat", exchanges, unit="SCCM") as device:
        device.levels["setpoint"].set(15.44, 60)
        with pytest.raises(DeviceError, match="source is serial"):
            device.levels["setpoint"].switch_off()


def test_a_flow_that_an_alicat_cannot_give_does_not_keep_it_from_connecting():
    with emulated(lone("alicat", setpoint=100)) as rig:
        with pytest.raises(DeviceError, match="full_scale"):
            rig.devices["it"].levels["setpoint"].set(900, 60)
        rig.devices["it"].connect()
        assert not rig.devices["it"].levels["setpoint"].holds()


def test_an_analog_output_is_told_in_the_vendors_frame():
    one_volt = "01 06 00 00 03 E8 89 74"
    exchanges = hexes((one_volt, one_volt), ("01 03 00 00 00 01 84 0A", "01 03 02 03 E8 B8 FA"))
    with transcript("waveshare-ao", exchanges, signal="0-10V") as device:
        device.levels["1"].set(1, None)


def test_a_coil_is_closed_with_function_5():
    on = "01 05 00 00 FF 00 8C 3A"
    exchanges = hexes((on, on), ("01 01 00 00 00 01 FD CA", "01 01 01 01 90 48"))
    with transcript("modbus", exchanges, levels={"x": COIL | {"register": 0}}) as device:
        device.levels["x"].set(100, None)


def test_a_coil_is_closed_for_its_share_of_each_period():
    with emulated(lone("modbus", levels={"x": COIL})) as rig:
        level, closed = rig.devices["it"].levels["x"], []
        for share in (30, 70, 100, 0):
            level.set(share, 10)
            rig.wait(0.5)
            for _ in range(10):
                closed.append(rig.plant.twins["it"].levels()["x"] // 100)
                assert level.holds()
                rig.wait(0.95)
        assert [sum(closed[at : at + 10]) for at in range(0, 40, 10)] == [3, 7, 10, 0]
        with pytest.raises(DeviceError, match="only on or off"):
            level.set(50, None)


def test_a_coil_that_cannot_be_opened_in_time_is_news_and_is_opened_once_it_can_be():
    with emulated(lone("modbus", levels={"x": COIL})) as rig:
        rig.devices["it"].levels["x"].set(10, 60)
        rig.inject("silent", "it", 20)
        rig.wait(25)
        assert rig.plant.twins["it"].levels() == {"x": 0}
        assert "stayed closed" in rig.devices["it"].poll()[0]


def test_a_run_pulses_a_coil_in_every_cycle_and_the_twin_of_an_alicat_is_as_large_as_it_needs(hil):
    devices = {
        "plc": {"driver": "modbus", "bus": "line", "address": 2, "levels": {"x": COIL | {"register": 0}}},
        "mfc": {"driver": "alicat", "bus": "gas", "unit": "SCCM"},
    }
    outputs = {
        "lamp": {"source": "plc.x", "value": 30},
        "air": {"source": "mfc.setpoint", "value": "2 L/min"},
    }
    buses = {"line": {"port": "COM1"}, "gas": {"port": "COM2"}}
    Path("e.toml").write_text(experiment(buses=buses, devices=devices, outputs=outputs).text)
    options = "--emulate", "--speed", "max", "--no-ui", "--until", "270 s", "--trace", "--out", "run"
    assert hil("run", "e.toml", *options).status == 0
    trace = Path("run/wire.log").read_text()
    assert (trace.count("> 02 05 00 00 FF 00"), "+2000.0" in trace) == (5, True)
