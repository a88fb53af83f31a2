"""Each sensor's published frames, and the traps of its protocol."""

import pytest

from drivers import DeviceError, Identity, Quality
from tests.drivers.emulated import emulated
from tests.drivers.transcript import hexes, transcript, twice
from tests.hil.emulation.benches import lone


def read(driver, exchanges, channel, **settings):
    with transcript(driver, exchanges, **settings) as device:
        return device.read([channel])[channel]


def ezo_greeting(kind, *facts):
    identity = (b"i\r", b"7.012\r?I," + kind + b",2.16\r")  # streaming, with its acknowledgements off
    return [*twice(identity), (b"*OK,1\r", b"*OK\r"), (b"C,0\r", b"7.012\r*OK\r"), *twice(*facts)]


def test_ezo_ph_is_silenced_and_an_uncalibrated_probe_warns():
    exchanges = ezo_greeting(b"pH", (b"Cal,?\r", b"?Cal,0\r*OK\r"))
    exchanges += [(b"T,37.0\r", b"*OK\r"), *twice((b"R\r", b"7.012\r7.013\r*OK\r"))]
    with transcript("atlas-ezo-ph", exchanges, temperature_c=37) as probe:
        assert probe.connect() == Identity("EZO-PH", firmware="2.16")
        reading = probe.read(["ph"])["ph"]
    assert (reading.value, reading.quality) == (7.013, Quality.WARNING)


@pytest.mark.parametrize(
    ("outputs", "line", "values"), [(b"%,mg", b"7.82,85.3", [7.82, 85.3]), (b"%", b"85.3", [None, 85.3])]
)
def test_ezo_do_lists_its_outputs_in_another_order_than_it_sends_them(outputs, line, values):
    exchanges = ezo_greeting(
        b"D.O.", (b"Cal,?\r", b"?Cal,1\r*OK\r"), (b"O,?\r", b"?,O," + outputs + b"\r*OK\r")
    )
    with transcript("atlas-ezo-do", [*exchanges, (b"R\r", line + b"\r*OK\r")], cross_check=False) as probe:
        probe.connect()
        assert [reading.value for reading in probe.read(["oxygen", "saturation"]).values()] == values


def test_ezo_rtd_gives_celsius_and_knows_a_missing_probe():
    exchanges = ezo_greeting(b"RTD", (b"S,?\r", b"?S,f\r*OK\r"))
    exchanges += twice((b"R\r", b"98.600\r*OK\r"), (b"R\r", b"-1023.000\r*OK\r"))
    with transcript("atlas-ezo-rtd", exchanges) as probe:
        probe.connect()
        assert [probe.read(["temperature"])["temperature"].value for _ in range(2)] == [
            pytest.approx(37),
            None,
        ]


def test_a_flipped_digit_is_outvoted():
    exchanges = [(b"R\r", line + b",24.1\r*OK\r") for line in (b"9412", b"1412", b"1415")]
    assert read("atlas-ezo-co2", exchanges, "co2").value == 1415


@pytest.mark.parametrize(
    ("frame", "flow", "setpoint", "quality"),
    [
        (b"A +014.62 +021.89 +000.00 +000.00 +078.95     N2", 0, 78.95, "good"),
        (b"A +014.52 +021.50 +0000.1 +0000.2 0116.3      N2", 0.2, 116.3, "good"),
        (b"A +14.633 +022.97 -00.034 -00.034    Air", -0.034, None, "good"),
        (b"A +014.62 +021.89 +010.00 +010.00 +078.95 +00012.3     N2 HLD LCK", 10, 78.95, "warning"),
        (b"A +014.62 +021.89 +010.00 +010.00 +078.95  5%CO2", 10, 78.95, "good"),
        (b"A +014.62 +021.89 +010.00 +010.00 +078.95   7525 HLD", 10, 78.95, "warning"),
        (b"A +014.62 +021.89 +700.00 +700.00 +078.95     N2 MOV", None, 78.95, "bad"),
    ],
)
def test_alicat_frames(frame, flow, setpoint, quality):
    with transcript("alicat", twice((b"A\r", frame + b"\r")), unit="SCCM") as device:
        readings = list(device.read(["mass_flow", "setpoint"]).values())
    assert ([reading.value for reading in readings], readings[0].quality) == ([flow, setpoint], quality)


def test_alicat_reports_a_set_point_without_flow():
    with transcript(
        "alicat", [(b"A\r", b"A +014.62 +021.89 +000.00 +000.00 +078.95     N2\r")] * 6, unit="SCCM"
    ) as device:
        assert ["gas supply" in "".join(device.poll()) for _ in range(3)] == [False, True, False]


@pytest.mark.parametrize(
    "row",
    [
        b"A D05 005 Mass Flow                  s decimal     7/2 012 02 SCCM",
        b"A  D05 Mass        signed    +0000.0  +0500.0     SCCM",
    ],
)
def test_alicat_refuses_a_unit_that_is_wrong_by_a_thousand(row):
    identity = (b"A??M*\r", b"A  M04 Model Number MC-500SCCM-D\rA  M05 Serial Number 254811\rA  M06 Date\r")
    layout = (b"A??D*\r", row + b"\r")
    with (
        transcript("alicat", twice(identity, layout), unit="SLPM", setpoint=1) as device,
        pytest.raises(DeviceError, match="in SCCM, not SLPM"),
    ):
        device.connect()


@pytest.mark.parametrize("driver", ["alicat", "alicat-modbus"])
def test_a_set_point_is_applied_verified_and_restored(driver):
    with emulated(lone(driver, setpoint=120)) as rig:
        device, twin = rig.devices["it"], rig.plant.twins["it"]
        assert device.read(["mass_flow"])["mass_flow"].value == 120
        rig.inject("reboot", "it")
        assert "set point has changed" in device.poll()[0]
        twin.memory["analog"] = True
        with pytest.raises(DeviceError, match="source is serial"):
            device.connect()
        twin.memory["analog"] = False
        device.connect()
        assert twin.memory["setpoint"] == 120


def test_alicats_watchdog_is_armed_with_the_published_frame_and_shuts_the_gas():
    lines = []
    with emulated(lone("alicat-modbus", unit="SLPM", setpoint=2.5, watchdog_s=10), trace=lines.append) as rig:
        assert "> 01 10 03 E7 00 02 04 7F FD 00 64 21 3E" in lines
        for time_s, flow in ((9, 2.5), (2, 0)):
            rig.wait(time_s)
            assert rig.plant.twins["it"].sense("mass_flow") == flow


@pytest.mark.parametrize(
    ("line", "grams"),
    [
        (b"S D     512.37 g", 512.37),
        (b"\x13\x11S S   -0.10000 kg", -100),
        (b"      12.00 g\r\nS S     100.00 g", 100),
        (b"S S       3.53 oz", None),
        (b"S +", None),
        (b"S S  Error 10b", None),
    ],
)
def test_mettler_weights(line, grams):
    assert read("mettler-sics", twice((b"SI\r\n", line + b"\r\n")), "weight").value == grams


def test_a_mettler_that_restarts_warns_of_a_new_zero():
    with emulated(lone("mettler-sics")) as rig:
        rig.inject("reboot", "it")
        assert rig.devices["it"].read(["weight"])["weight"].value == 0
        assert "for zero" in rig.devices["it"].poll()[0]


@pytest.mark.parametrize(
    ("line", "grams"),
    [
        ("+___123.56_g__", 123.56),
        ("N_____+___123.56_g__", 123.56),
        ("N_____-_____0.42____", -0.42),
        ("G#____+__1.23456_kg_", 1234.56),
        ("N_____+__123.5[6]g__", 123.56),
        ("3.56_g__\r\nT_____+____20.00_g__\r\n+___123.56_g__", 123.56),
        ("N1____+___123.56_g__", 123.56),
        ("Stat____Cal.Int.____", None),
        ("Stat_____ERR_101____", None),
        ("___ERR_101____", None),
        ("Stat_______High_____", None),
    ],
)
def test_sartorius_weights(line, grams):
    exchanges = twice((b"\x1bP\r\n", line.replace("_", " ").encode() + b"\r\n"))
    assert read("sartorius-sbi", exchanges, "weight", unit="g").value == pytest.approx(grams)


def test_sartorius_takes_the_unit_from_its_last_stable_line():
    moving, stable = ((b"\x1bP\r\n", b"+   1.2500 " + unit + b"\r\n") for unit in (b"   ", b"kg "))
    with transcript("sartorius-sbi", twice(moving, stable, moving)) as balance:
        assert [balance.read(["weight"])["weight"].value for _ in range(3)] == [None, 1250, 1250]


def test_a_broken_loop_is_a_fault_but_zero_volts_is_a_value():
    exchange = hexes(("01 04 00 00 00 08 F1 CC", "01 04 10" + " 00" * 16 + " 55 2C"))
    assert "loop is broken" in read("waveshare-ai", exchange, "1").detail
    assert read("waveshare-ai", exchange, "1", voltage=[1]).value == 0


def test_bluesens_instruments_differ_in_byte_order():
    total = hexes(("01 03 00 01 00 02 95 CB", "01 03 04 00 00 F7 42 3C 32"))
    assert read("bluesens-bluevcount", total, "volume").value == 123.5
    co2 = hexes(("02 03 00 00 00 02 C4 38", "02 03 04 00 00 40 20 F9 2B"))
    assert read("bluesens-bluevary", co2, "co2").value == 2.5


def test_a_bluesens_map_can_be_replaced():
    channels = {"o2": {"address": 9, "register": 2, "type": "float32", "min": 20, "max": 22}}
    with emulated(lone("bluesens-bluevary", port="tcp://analyser", channels=channels)) as rig:
        assert rig.devices["it"].read(["o2"])["o2"].value == 21


@pytest.mark.parametrize(("driver", "seconds"), [("atlas-ezo-ph", 0.9), ("atlas-ezo-do", 0.6)])
def test_an_ezo_takes_as_long_over_a_reading_as_its_data_sheet_says(driver, seconds):
    with emulated(lone(driver, cross_check=False)) as rig:
        device, before_s = rig.devices["it"], rig.pc.now()
        device.poll()
        device.read(device.channels)
        assert rig.pc.now() - before_s == pytest.approx(seconds, abs=0.03)


def test_a_sartorius_weight_marked_in_place_of_its_unit_is_a_warning():
    reading = read("sartorius-sbi", twice((b"\x1bP\r\n", b"G     +   0.0006 !  \r\n")), "weight", unit="g")
    assert (reading.value, reading.quality) == (0.0006, Quality.WARNING)


@pytest.mark.parametrize(
    ("memory", "grams", "quality"),
    [
        ({"is_marked": True}, 500, "warning"),
        ({"label": "N1"}, 500, "good"),
        ({"is_adjusting": True}, None, "bad"),
    ],
)
def test_a_sartorius_is_found_and_read_whichever_of_those_lines_it_sends(memory, grams, quality):
    with emulated(lone("sartorius-sbi", unit="g"), connect=False) as rig:
        rig.plant.twins["it"].memory |= memory
        assert rig.devices["it"].connect().model == "BCE6202I-1S"
        reading = rig.devices["it"].read(["weight"])["weight"]
    assert (reading.value, reading.quality) == (grams, quality)


def test_an_alicat_with_firmware_5_and_a_mix_tells_its_unit():
    with emulated(lone("alicat")) as rig:
        rig.plant.twins["it"].memory |= {"is_old": True, "mix": "5CO2"}
        assert rig.devices["it"].flow_unit() == "SCCM"
        assert rig.devices["it"].read(["mass_flow"])["mass_flow"].value == 100


def test_a_voltage_input_that_the_module_has_on_a_current_range_gives_no_number():
    with emulated(lone("waveshare-ai", voltage=[2])) as rig:
        device = rig.devices["it"]
        assert device.read(["2"])["2"].value == pytest.approx(2.5, abs=0.01)
        rig.plant.twins["it"].memory["ranges"][1] = 3
        device.poll()
        assert [reading.value for reading in device.read(["1", "2"]).values()] == [12, None]
        assert "choose a voltage range" in device.advise()[0]
