"""What goes wrong on real lines, judged by the emulator's true state."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import drivers
from drivers import Bus, DeviceError, Outcome, PortBusyError, transports
from tests.drivers.emulated import FEED, emulated, pump_rig
from tests.hil.emulation.benches import QUICK, connected, experiment, lone

# Two registers whose replies differ only in their data.
TWO = {
    name: {"register": n, "min": 0, "max": 2 * value}
    for n, (name, value) in enumerate({"a": 111, "b": 222}.items())
}
PUMP = {"1": {"rate": {"register": 2, "scale": 0.01}, "run": {"register": 3}, "max_rate_ml_min": 100}}


def values(device):
    return [reading.value for reading in device.read(["a", "b"]).values()]


def shared_line(**bus):
    return experiment(
        buses={"line": {"port": "COM1", **bus}},
        devices={
            "meter": {"driver": "modbus", "bus": "line", "address": 1, "channels": TWO},
            "pump": {"driver": "modbus", "bus": "line", "address": 2, "channels": TWO, "pumps": PUMP},
        },
        pumps={"feed": {"source": "pump.1"}},
    )


@pytest.mark.parametrize("port", ["COM1", "tcp://plc"])
@pytest.mark.parametrize(
    "fault",
    ["late-reply", "lost-reply", "corrupt-reply", "cut-reply", "split-reply", "noise", "babble", "echo"],
)
def test_a_damaged_reply_never_gives_a_wrong_value(port, fault):
    with emulated(lone("modbus", port=port, channels=TWO, pumps={})) as rig:
        rig.inject(fault, "line")
        assert values(rig.devices["it"]) == [111, 222]
        assert fault == "echo" or rig.wires["line"].damage[fault] == 1


def test_over_tcp_a_flipped_bit_never_arrives():
    with emulated(lone("modbus", port="tcp://plc", channels=TWO, pumps={})) as rig:
        for _ in range(50):
            rig.inject("corrupt-reply", "line")
            assert values(rig.devices["it"]) == [111, 222]


def test_a_late_reply_is_not_the_answer_to_the_next_request():
    with emulated(lone("modbus", channels=TWO, pumps={})) as rig:
        rig.inject("late-reply", "it", count=3, delay_s=0.8)
        with pytest.raises(DeviceError):
            rig.devices["it"].read(["a"])
        # Asked at once, the device would be heard giving 111 while its 222 was still on the way.
        rig.devices["it"].link.silent = False
        rig.inject("late-reply", "it", delay_s=0.8)
        assert rig.devices["it"].read(["b"])["b"].value == 222


@pytest.mark.parametrize("declared", [False, True])
def test_an_echo_is_never_an_acknowledgement(declared):
    with pump_rig("modbus", bus={"echo": declared}) as (rig, pump):
        rig.inject("echo", "line")
        rig.inject("silent", "it")
        assert pump.start(pump.plan(1, 60))[0] != Outcome.CONFIRMED
        with pytest.raises(DeviceError):
            pump.stop()
        assert rig.buses["line"].echoes or declared


def test_a_pump_works_through_an_echo():
    with pump_rig("modbus") as (rig, pump):
        rig.inject("echo", "line")
        rig.devices["it"].connect()
        assert pump.start(pump.plan(1, 60))[0] == Outcome.CONFIRMED
        assert rig.running() == ["feed"]


def test_an_adapter_that_returns_is_identified_before_any_write():
    with connected(lone("masterflex-usb", tables=FEED)) as rig:
        pump = rig.devices["it"].pumps["1"]
        rig.inject("unplug", "line", 10)
        with pytest.raises(DeviceError):
            rig.devices["it"].poll()
        rig.advance(10)
        heard = rig.wires["line"].requests
        assert pump.start(pump.plan(1, 60))[0] == Outcome.REFUSED
        assert rig.wires["line"].requests == heard
        rig.devices["it"].connect()
        assert pump.start(pump.plan(1, 60))[0] == Outcome.CONFIRMED


@pytest.mark.parametrize("port", ["tcp://gateway", "rtu+tcp://gateway:4001"])
def test_a_gateway_that_hangs_up_on_an_idle_client_costs_no_reading(port):
    with connected(lone("modbus", port=port, bus=QUICK, channels=TWO, pumps={})) as rig:
        for minute in range(1, 3):
            rig.inject("unplug", "line", 1)
            rig.advance(60 * minute)
            assert values(rig.devices["it"]) == [111, 222]


def test_swapped_adapters_are_refused():
    two = experiment(
        buses={"one": {"port": "COM1"}, "two": {"port": "COM2"}},
        devices={name: {"driver": "ismatec-reglo-icc", "bus": name} for name in ("one", "two")},
        pumps={"feed": {"source": "one.1"}, "harvest": {"source": "two.1"}},
    )
    with emulated(two) as rig:
        device = rig.devices["one"]
        rig.inject("swap", "one", **{"with": "two"})
        with pytest.raises(DeviceError):
            device.poll()
        with pytest.raises(DeviceError, match="swap the cables"):
            device.connect()
        assert device.pumps["1"].start(drivers.Dose(1, 1))[0] == Outcome.REFUSED
        assert rig.running() == []


@pytest.mark.posix("pseudo-terminals")
def test_a_usb_serial_number_follows_its_adapter(monkeypatch):
    with connected(lone("hamilton-dencytee"), connect=False) as rig, Bus("usb:ft123") as bus:
        monkeypatch.setattr(
            transports, "usb_adapters", lambda: {os.path.realpath(rig.ports["line"]): "FT123"}
        )
        probe = drivers.create_device("hamilton-dencytee", bus, {})
        identity, name = probe.connect(), os.path.realpath(rig.ports["line"])
        rig.inject("port-taken", "line", 1)
        with pytest.raises(PortBusyError):
            probe.read(["temperature"])
        assert os.path.realpath(rig.ports["line"]) != name
        rig.advance(1)
        assert probe.connect() == identity
        with pytest.raises(DeviceError, match="plugged in: usb:FT123"):
            Bus("usb:other").open()


@pytest.mark.parametrize("port", ["COM1", "tcp://plc"])
def test_a_second_controller_is_refused_and_sends_nothing(port):
    with connected(lone("hamilton-dencytee", port=port)) as rig, Bus(rig.ports["line"]) as second:
        heard = rig.wires["line"].requests
        probe = drivers.create_device("hamilton-dencytee", second, {})
        with pytest.raises(PortBusyError, match="in use by another program"):
            probe.connect()
        assert rig.wires["line"].requests == heard
        rig.buses["line"].close()
        assert probe.connect().model == "Dencytee RS485"


def test_a_silent_device_costs_its_neighbour_one_time_out():
    with emulated(shared_line()) as rig:
        rig.inject("silent", "meter")
        meter = rig.devices["meter"]
        for attempts in (3, 1):
            sent = meter.link.sent
            with pytest.raises(DeviceError, match="no reply"):
                meter.read(["a"])
            assert meter.link.sent - sent == attempts
            assert values(rig.devices["pump"]) == [111, 222]


def test_a_stop_takes_the_line_from_a_silent_device():
    with emulated(shared_line(timeout="60 s")) as rig:
        pump, meter, errors = rig.devices["pump"].pumps["1"], rig.devices["meter"], []
        pump.start(pump.plan(1, 60))
        rig.inject("silent", "meter")
        meter.link.silent = True

        def read():
            with pytest.raises(DeviceError) as caught:
                meter.read(["a"])
            errors.append(caught.value)

        rig.pc.spawn(read)
        rig.wait(0.05)
        asked_s = rig.pc.now()
        pump.stop()
        assert (rig.running(), rig.pc.now() - asked_s < 0.5) == ([], True)
        assert "to stop a pump" in str(errors[0])


def test_a_stop_from_another_thread_calls_off_a_start_that_is_being_prepared():
    with connected(lone("masterflex-usb", tables=FEED)) as rig, ThreadPoolExecutor(1) as thread:
        pump = rig.devices["it"].pumps["1"]
        prepare = pump.prepare
        pump.prepare = lambda dose: (prepare(dose), thread.submit(pump.stop).result())
        assert pump.start(pump.plan(1, 60)) == (Outcome.REFUSED, "called off by a stop")
        assert rig.doses()["feed"] == []


def test_frames_are_three_and_a_half_characters_apart_and_traced():
    lines = []
    with emulated(
        lone("hamilton-dencytee", bus={"baud": 1200}),
        connect=False,
        trace=lambda line: lines.append((rig.pc.now(), line)),
    ) as rig:
        rig.devices["it"].read(["cell_density", "temperature"])
    assert [line for _, line in lines[:2]] == ["opened at 1200 8N2", "> 01 03 08 29 00 0A 16 65"]
    second = next(n for n, (_, line) in enumerate(lines) if line.startswith("> 01 03 09 69"))
    assert lines[second][0] - lines[second - 1][0] == pytest.approx(3.5 * 11 / 1200)


def test_ports_that_cannot_be_opened_get_their_cure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for port, cure in (("COM250", "plug the adapter in"), ("./file", "as a serial port")):
        with pytest.raises(DeviceError, match=cure):
            Bus(port).open()
    assert "dialout" in str(transports._explain_serial("/dev/ttyUSB0", PermissionError(13, "denied")))


def test_a_late_reply_to_another_command_does_not_confirm_a_stop():
    with pump_rig("ismatec-reglo-icc") as (rig, pump):
        device = rig.devices["it"]
        pump.start(pump.plan(1, 60))
        rig.inject("late-reply", "it", delay_s=0.6)
        device.link.silent = True
        with pytest.raises(DeviceError):
            device.status("2J")
        rig.inject("lost-request", "it")
        pump.stop()
        assert rig.running() == []


def test_silence_on_a_serial_line_names_its_wires_and_its_settings():
    with emulated(lone("hamilton-ph"), connect=False) as rig:
        rig.inject("silent", "it")
        with pytest.raises(DeviceError, match=r"A and B swapped.*19200 8N2"):
            rig.devices["it"].connect()
