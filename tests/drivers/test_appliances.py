"""Stirrers and circulators: their manuals' lines, and what each owes as a level."""

import pytest

import drivers
from drivers import DeviceError, Quality
from tests.drivers.emulated import emulated
from tests.drivers.transcript import transcript
from tests.hil.emulation.benches import lone

STIRRERS = ["ika", "heidolph-hotplate", "heidolph-overhead"]
EVERY = [*STIRRERS, "julabo", "lauda", "huber"]

# Requests and replies while it is set to a value, and then switched off.
TRANSCRIPTS = {
    "ika": (300, "OUT_SP_4 300>|IN_SP_4>300.0 4|START_4>|IN_PV_4>0.0 4|IN_PV_4>120.0 4|IN_PV_4>298.0 4"
            "|STOP_4>|IN_PV_4>80.0 4|IN_PV_4>0.0 4|IN_PV_4>0.0 4"),
    "heidolph-hotplate": (300, "PA_NEW>PA_NEW|OUT_SP_3 300>OUT_SP_3 300|IN_SP_3>IN_SP_3 300|START_2>START_2"
            "|IN_PV_5>IN_PV_5 298|IN_PV_5>IN_PV_5 298|PA_NEW>PA_NEW|STOP_2>STOP_2"
            "|IN_PV_5>IN_PV_5 0|IN_PV_5>IN_PV_5 0"),
    "heidolph-overhead": (300, "R0300>R0300\r\n\r\nSet: 300|s>SET: 0300|r>RPM: 0298|r>RPM: 0300"
            "|R0000>R0000\r\nSET:0000|r>RPM: 0000|r>RPM: 0000"),
    "julabo": (55.5, "out_mode_01 0>|status>02 REMOTE STOP|out_sp_00 55.50>|in_sp_00>55.5|out_mode_05 1>"
            "|in_mode_05>1|out_mode_05 0>|in_mode_05>0"),
    "lauda": (30.5, "OUT_SP_00_30.50>OK|IN_SP_00>030.50|START>OK|IN_MODE_02>0|STOP>OK|IN_MODE_02>1"),
    "huber": (37, "{M000E74>{S000E74|{M00****>{S000E74|{M140001>{S140001|{M14****>{S140001"
            "|{M140000>{S140000|{M14****>{S140000"),
}  # fmt: skip


def lines(driver, script):
    ending = "\r" if driver == "julabo" else "\r\n"
    pairs = (exchange.split(">") for exchange in script.split("|"))
    return [
        (f"{asked}{ending}".encode(), f"{reply}\r\n".encode() if reply else b"") for asked, reply in pairs
    ]


def bench(driver, **settings):
    level = "speed" if driver in STIRRERS else "temperature"
    return emulated(lone(driver, tables={"outputs": {"out": {"source": f"it.{level}"}}}, **settings))


def only(device):
    (level,) = device.levels.values()
    return level


def usual(driver):
    """A value, and the level when it is off."""
    return (400, 0) if driver in STIRRERS else (37.25, None)


@pytest.mark.parametrize("driver", EVERY)
def test_the_manuals_lines(driver):
    value, script = TRANSCRIPTS[driver]
    with transcript(driver, lines(driver, script)) as device:
        only(device).set(value, 10)
        only(device).switch_off()


@pytest.mark.parametrize(
    ("driver", "channel", "script", "value"),
    [
        ("huber", "external", "{M07****>{S07C504", None),
        ("huber", "external", "{M07****>{S077FFF", None),
        ("huber", "bath", "{M01****>{S01FF38", -2),
        ("heidolph-hotplate", "temperature", "IN_PV_1>IN_PV_1 999.9", None),
        ("ika", "temperature", "IN_PV_3>29.8 3", 29.8),
    ],
)
def test_a_code_for_no_sensor_is_no_temperature(driver, channel, script, value):
    with transcript(driver, 2 * lines(driver, script)) as device:
        reading = device.read([channel])[channel]
    assert (reading.value, reading.quality) == (value, Quality.BAD if value is None else Quality.GOOD)


@pytest.mark.parametrize("driver", EVERY)
def test_a_level_is_set_despite_a_lost_request_misses_its_power_and_goes_off_unconnected(driver):
    value, off = usual(driver)
    with bench(driver) as rig:
        level = only(rig.devices["it"])
        rig.inject("lost-request", "it", count=2)
        level.set(value, 10)
        assert (rig.levels()["out"], level.holds()) == (value, True)
        rig.inject("reboot", "it")
        assert (rig.levels()["out"], level.holds()) == (off, False)
        level.set(value, 10)
        rig.wait(3600)
        assert (rig.levels()["out"], level.is_timed) == (value, False)
        rig.buses["line"].close()
        only(drivers.create_device(driver, drivers.Bus("COM1", host=rig.pc), {})).switch_off()
        assert rig.levels()["out"] == off


@pytest.mark.parametrize(
    ("driver", "settings", "fallen_to"),
    [
        ("ika", {"kind": "hotplate", "watchdog_s": 20}, 0),
        ("ika", {"kind": "hotplate", "watchdog_s": 20, "fallback_rpm": 150}, 150),
        ("heidolph-hotplate", {"watchdog": True}, 0),
        ("heidolph-overhead", {"watchdog": True}, 0),
        ("lauda", {"watchdog_s": 20}, None),
        ("julabo", {"watchdog_s": 30}, 20),
    ],
)
def test_polls_hold_a_watchdog_off_and_silence_trips_it(driver, settings, fallen_to):
    value = usual(driver)[0]
    with bench(driver, **settings) as rig:
        device = rig.devices["it"]
        only(device).set(value, 10)
        for _ in range(8):
            rig.wait(device.keep_alive_s)
            assert (device.poll(), rig.levels()["out"]) == ([], value)
        rig.wait(61)
        assert (rig.levels()["out"], only(device).holds()) == (fallen_to, False)
        only(device).set(value, None)
        rig.wait(3600)
        lasts = driver not in ("heidolph-overhead", "julabo")  # whose watchdogs no command cancels
        assert rig.levels()["out"] == (value if lasts else fallen_to)


@pytest.mark.parametrize(
    ("driver", "memory", "value", "message"),
    [
        ("julabo", {"remote": False}, 37, "choose remote control"),
        ("huber", {}, 120, "holds 100 degC"),
        ("lauda", {}, 120, "ERR_6"),
        ("heidolph-hotplate", {"trouble": "key"}, 300, "stopped by hand"),
        ("heidolph-overhead", {"trouble": "Overload"}, 300, "Overload"),
        ("ika", {}, 2500, "outside its range, 0 to 2000"),
    ],
)
def test_a_value_that_is_not_taken_is_an_error(driver, memory, value, message):
    with bench(driver) as rig:
        rig.plant.twins["it"].memory |= memory
        with pytest.raises(DeviceError, match=message):
            only(rig.devices["it"]).set(value, 10)
        assert not only(rig.devices["it"]).holds()
