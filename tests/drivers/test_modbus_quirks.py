"""Gateways and Modbus devices as they are met, judged by the emulator's true state."""

import re
from contextlib import contextmanager, suppress

import pytest

from drivers import Bus, DeviceError, Outcome, SettingsError, create_device
from tests.drivers.emulated import FEED, emulated
from tests.drivers.transcript import hexes, transcript
from tests.hil.emulation.benches import QUICK, connected, experiment, lone

TRUE = {"ph": 7.0, "t": 30.0, "o": 55.0}
CHANNELS = {
    name: {"register": register, "scale": 0.01, "min": 0, "max": 2 * value}
    for register, (name, value) in enumerate(TRUE.items(), 10)
}
TCP = "tcp://gateway"


def box(*, port=TCP, bus=None, rate=None, run=None, **settings):
    pump = {"rate": {"register": 0, "scale": 0.01, **(rate or {})}, "run": {"register": 1, **(run or {})}}
    mapped = {"channels": CHANNELS, "pumps": {"1": pump | {"max_rate_ml_min": 30}}}
    return lone("modbus", port=port, bus=bus, tables=FEED, **mapped | settings)


@contextmanager
def quirky(quirk, target, details=None, **keys):
    with emulated(box(**keys), connect=False) as rig:
        rig.inject(quirk, target, **details or {})
        yield rig, rig.devices["it"], rig.devices["it"].pumps["1"]


def values(device):
    return {name: reading.value for name, reading in device.read(TRUE).items()}


def assert_it_works(rig):
    """Five cycles with every reading right and every dose confirmed, and then a stop."""
    device, pump = rig.devices["it"], rig.devices["it"].pumps["1"]
    device.connect()
    for _ in range(5):
        assert (device.poll(), values(device)) == ([], pytest.approx(TRUE))
        assert pump.start(pump.plan(6, 60)) == (Outcome.CONFIRMED, "")
        rig.wait(60)
    assert [dose["rate_ml_min"] for dose in rig.doses()["feed"]] == [pytest.approx(6)]
    assert rig.running() == ["feed"]
    pump.stop()
    assert rig.running() == []


@pytest.mark.parametrize("port", [TCP, "rtu+tcp://gateway:4001"])
def test_a_dead_session_costs_no_reading_and_holds_up_no_stop(port):
    with emulated(box(port=port)) as rig:
        device, pump = rig.devices["it"], rig.devices["it"].pumps["1"]
        pump.start(pump.plan(6, 60))
        rig.inject("dead-session", "line")
        assert values(device) == pytest.approx(TRUE)
        rig.inject("dead-session", "line")
        asked_ml = rig.totals_ml()["feed"]
        pump.stop()
        assert rig.running() == []
        assert rig.totals_ml()["feed"] - asked_ml < 0.1  # under a second's worth


@pytest.mark.parametrize("quirk", ["dead-session", "hang-up"])
def test_a_real_socket_is_dialled_again(quirk):
    with connected(box(bus=QUICK)) as rig:
        pump = rig.devices["it"].pumps["1"]
        pump.start(pump.plan(6, 60))
        rig.inject(quirk, "line")
        pump.stop()
        assert rig.running() == []
        rig.devices["it"].connect()
        assert values(rig.devices["it"]) == pytest.approx(TRUE)


def test_a_late_reply_under_the_latest_number_is_not_the_next_answer():
    with quirky("renumber", "line") as (rig, device, _):
        for name in TRUE:
            rig.inject("late-reply", "it", delay_s=0.7)
            assert device.read([name])[name].value == pytest.approx(TRUE[name])
            assert values(device) == pytest.approx(TRUE)


def test_nor_is_it_the_answer_of_the_gateways_next_device():
    devices = {
        name: {"driver": "modbus", "bus": "line", "address": address, "channels": {name: CHANNELS[name]}}
        for address, name in enumerate(("ph", "t"), 1)
    }
    with emulated(experiment(buses={"line": {"port": TCP}}, devices=devices)) as rig:
        rig.inject("renumber", "line")
        rig.inject("late-reply", "ph", delay_s=0.7)
        rig.devices["ph"].link.silent = True
        with pytest.raises(DeviceError):
            rig.devices["ph"].read(["ph"])
        assert rig.devices["t"].read(["t"])["t"].value == pytest.approx(30)


@pytest.mark.parametrize(
    ("quirk", "target", "keys"),
    [
        ("late-read-back", "it", {}),
        ("late-read-back", "it", {"run": {"bit": 3}}),
        ("busy", "it", {}),
        ("busy", "it", {"port": "COM1"}),
        ("hang-up", "line", {}),
        ("hang-up", "line", {"serial_number": {"register": 90}}),
        ("unit-zero", "it", {}),
        ("unit-zero", "it", {"address": 0}),
        ("needs-gap", "line", {"port": "COM1", "bus": {"gap": "50 ms"}}),
        ("needs-settling", "line", {"bus": {"settle": "1 s"}}),
    ],
)
def test_it_works_and_there_is_nothing_to_advise(quirk, target, keys):
    with quirky(quirk, target, **keys) as (rig, device, _):
        assert_it_works(rig)
        assert device.advise() == []
        assert device.link.misses == 0 or quirk == "hang-up"


@pytest.mark.parametrize(
    ("quirk", "details", "key"),
    [
        ("needs-gap", {}, "gap"),
        ("needs-gap", {"delay_s": 0.3}, "gap"),
        ("needs-settling", {}, "settle"),
        ("needs-settling", {"delay_s": 4}, "settle"),
        ("late-reply", {"delay_s": 0.7, "share": 1}, "timeout"),
        ("late-reply", {"delay_s": 1.2, "share": 1}, "timeout"),
    ],
)
@pytest.mark.parametrize("port", ["COM1", TCP])
def test_the_setting_that_is_named_cures_it(quirk, details, key, port):
    with quirky(quirk, "line", details, port=port) as (_, device, _):
        try:
            device.survey()
            [said] = device.advise()
        except DeviceError as error:
            said = str(error)
    with quirky(quirk, "line", details, port=port, bus={key: re.search(f'{key} = "(.*?)"', said)[1]}) as (
        rig,
        device,
        _,
    ):
        assert_it_works(rig)
        assert device.link.misses == 0


def test_a_gateway_that_is_deaf_at_first_is_named_whichever_device_it_answers_first():
    devices = {
        name: {"driver": "modbus", "bus": "line", "address": address, "channels": {name: CHANNELS[name]}}
        for address, name in enumerate(("ph", "t"), 1)
    }
    with emulated(experiment(buses={"line": {"port": TCP}}, devices=devices), connect=False) as rig:
        rig.inject("needs-settling", "line")
        rig.devices["ph"].link.silent = True
        with pytest.raises(DeviceError):
            rig.devices["ph"].survey()
        for name in ("t", "ph"):
            rig.devices[name].survey()
        assert "settle = " in rig.devices["ph"].advise()[0]


def test_one_lost_frame_is_no_reason_for_advice():
    with emulated(box()) as rig:
        rig.inject("lost-reply", "it")
        values(rig.devices["it"])
        assert rig.devices["it"].advise() == []


def test_a_write_that_shows_later_than_allowed_names_the_setting():
    with quirky("late-read-back", "it", {"delay_s": 2}) as (_, _, pump):
        assert "read_back_within_s" in pump.start(pump.plan(6, 60))[1]
    with quirky("late-read-back", "it", {"delay_s": 2}, read_back_within_s=3) as (rig, _, _):
        assert_it_works(rig)


def test_a_register_that_cannot_be_read_back_is_refused_before_any_dose():
    with quirky("write-only", "it", {"register": 1}) as (_, device, _):
        for attempt in (device.advise, device.connect):
            with pytest.raises(DeviceError, match=r"pumps\.1\.run: .*write_only = true"):
                attempt()


@pytest.mark.parametrize(
    "keys",
    [
        {"run": {"write_only": True}},
        {"run": {"write_only": True}, "rate": {"write_only": True}, "port": "COM1"},
        {"run": {"on": 18, "off": 1, "read_back": {"register": 8448, "bit": 2}}},
        {"run": {"on": 18, "off": 1, "read_back": {"register": 5, "table": "input", "on": 3}}},
        {"run": {"read_back": {"register": 5, "table": "discrete"}}},
        {"rate": {"type": "bcd32", "read_back": {"register": 20, "table": "input"}}, "run": {"register": 2}},
    ],
)
def test_a_write_may_show_elsewhere_or_nowhere(keys):
    with emulated(box(**keys)) as rig:
        assert_it_works(rig)


def test_an_echo_does_not_confirm_the_stop_of_a_pump_that_cannot_be_read():
    with quirky("echo", "line", port="COM1", run={"write_only": True}) as (rig, _, pump):
        rig.inject("silent", "it")
        with pytest.raises(DeviceError):
            pump.stop()


def test_a_run_bit_leaves_the_rest_of_its_register_alone():
    with emulated(box(run={"bit": 0})) as rig:
        words = rig.plant.twins["it"].memory["words"]
        words["holding 1"] = 0b10
        assert_it_works(rig)
        assert words["holding 1"] == 0b10


def test_two_pumps_in_one_register_never_undo_each_other():
    pumps = {
        str(bit): {"rate": {"register": bit + 2}, "run": {"register": 1, "bit": bit}, "max_rate_ml_min": 30}
        for bit in (1, 2)
    }
    with quirky("late-read-back", "it", pumps=pumps) as (rig, device, first):
        first.start(first.plan(6, 60))
        rig.pc.spawn(lambda: device.pumps["2"].start(first.plan(6, 60)))
        rig.wait(0.3)
        first.stop()
        rig.wait(5)
        assert rig.plant.twins["it"].memory["words"]["holding 1"] == 0b100


def test_a_pump_on_a_bit_is_stopped_by_its_rate_if_its_register_cannot_be_heard():
    with emulated(box(run={"bit": 0})) as rig:
        pump = rig.devices["it"].pumps["1"]
        pump.start(pump.plan(6, 60))
        rig.inject("lost-reply", "it", share=1)
        with suppress(DeviceError):
            pump.stop()
        assert rig.running() == []


def test_bits_of_one_register_are_read_apart():
    channels = {"alarm": {"register": 0, "bit": 15}, "mode": {"register": 0, "bit": 4, "bits": 3}}
    exchange = hexes(("01 03 00 00 00 01 84 0A", "01 03 02 2E E0 A4 6C"))  # 0010 1110 1110 0000
    with transcript("modbus", exchange * 2, channels=channels) as device:
        assert [reading.value for reading in device.read(channels).values()] == [0, 0b110]


def test_the_twin_spells_odd_numbers_as_the_driver_reads_them():
    channels = {
        "a": {"register": 0, "type": "bcd16", "min": 0, "max": 2468},
        "b": {"register": 1, "type": "signmag32", "min": -50, "max": 0},
        "c": {"register": 3, "bit": 1, "bits": 4, "min": 0, "max": 18},
        "d": {"register": 3, "bit": 8, "bits": 2, "min": 0, "max": 4},
    }
    with emulated(lone("modbus", channels=channels, pumps={})) as rig:
        assert [reading.value for reading in rig.devices["it"].read(channels).values()] == [1234, -25, 9, 2]


@pytest.mark.parametrize(
    ("channel", "cure"),
    [
        ({"register": 40013}, "try 12$"),
        ({"register": 30013}, 'try 12 with table = "input"'),
        ({"register": 13}, "try 12$"),
        ({"register": 12, "table": "input"}, 'try table = "holding"'),
    ],
)
def test_a_register_that_the_device_lacks_is_named_with_the_one_to_try(channel, cure):
    with emulated(box(), connect=False) as rig, Bus(TCP, host=rig.pc) as bus:
        device = create_device("modbus", bus, {"channels": {"ph": CHANNELS["ph"], "o": channel}})
        with pytest.raises(DeviceError, match=rf"channels\.o: .*{cure}"):
            device.advise()


def test_a_float_in_the_wrong_order_is_named():
    channels = {"x": {"register": 0, "type": "float32", "min": 0, "max": 14}}
    with (
        emulated(lone("modbus", order="CDAB", channels=channels, pumps={}), connect=False) as rig,
        Bus("COM1", host=rig.pc) as bus,
    ):
        assert 'order = "CDAB" gives 7' in create_device("modbus", bus, {"channels": channels}).advise()[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"address": 0, "channels": CHANNELS}, "none answers"),
        ({"channels": {"x": {"register": 400013}}}, "try 12"),
        ({"channels": {"x": {"register": 1, "bit": 14, "bits": 3}}}, "within one register"),
        ({"levels": {"x": {"register": 1, "bit": 1, "write_only": True}}}, "must be read"),
        ({"levels": {"x": {"register": 1, "range": [20, 40]}}}, "give off or run"),
        ({"levels": {"x": {"register": 1, "range": [0, 70000]}}}, "does not fit"),
        ({"levels": {"x": {"register": 1, "table": "coil", "scale": 2}}}, "leave scale out"),
    ],
)
def test_a_map_that_cannot_work_is_refused(settings, message):
    with pytest.raises(SettingsError, match=message):
        create_device("modbus", Bus("COM1"), settings)


@pytest.mark.parametrize("echoes", [False, True])
def test_a_reply_that_is_the_start_of_its_request_is_taken(echoes):
    write, lines = "01 10 0A 50 00 01 02 00 64", []
    loaded = lone("modbus", levels={"x": {"register": 2640}}, single_writes=False)
    with emulated(loaded, connect=False, trace=lines.append) as rig:
        if echoes:
            rig.inject("echo", "line")
        rig.devices["it"].levels["x"].set(100, None)
        assert rig.plant.twins["it"].levels() == {"x": 100}
    assert sum(line.startswith(f"> {write}") for line in lines) == 1
    assert "< 01 10 0A 50 00 01 02 00" in lines
