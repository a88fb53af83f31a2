"""Clients that others wrote, pointed at the twins."""

import asyncio
import os
from contextlib import closing

import minimalmodbus
import nesp_lib
import pytest
import serial
from alicat import FlowController
from pymodbus.client import ModbusTcpClient

from hil.emulation.rig import Rig
from tests.hil.emulation.benches import lone

FEED = {"pumps": {"feed": {"source": "it.1"}}}
on_a_serial_port = pytest.mark.posix("pseudo-terminals")


def modbus_client(rig, baud):
    port = serial.Serial(rig.ports["line"], baud, timeout=20)
    return minimalmodbus.Instrument(port, 1), closing(port)


@on_a_serial_port
def test_minimalmodbus_reads_a_hamilton_block_only_whole():
    with Rig(lone("hamilton-do"), seed=0) as rig:
        probe, port = modbus_client(rig, 19200)
        with port:
            assert probe.read_registers(2089, 10, functioncode=4)[:6] == [0x20, 0, 0, 0x42A0, 0, 0]
            assert probe.read_string(1031, 8).rstrip("\0") == "DOUO1M40"
            probe.write_registers(4287, [0x30, 0, 0x79CE, 0x00F4])
            probe.write_registers(2089, [0x10, 0])
            assert probe.read_registers(2089, 10)[0] == 0x10
            probe.serial.timeout = 1  # it waits out its time-out on the shorter frame of an exception
            with pytest.raises(minimalmodbus.IllegalRequestError):
                probe.read_float(2091)


@on_a_serial_port
def test_minimalmodbus_turns_an_analog_pump_which_runs_on():
    with Rig(lone("waveshare-ao", tables=FEED), seed=0) as rig:
        module, port = modbus_client(rig, 9600)
        with port:
            module.write_register(0, 12000, functioncode=6)
        rig.advance(120)
        assert (rig.totals_ml(), rig.running()) == ({"feed": 30}, ["feed"])


@on_a_serial_port
def test_minimalmodbus_sets_an_alicat():
    with Rig(lone("alicat-modbus"), seed=0) as rig:
        alicat, port = modbus_client(rig, 19200)
        with port:
            assert alicat.read_float(1087, functioncode=4) == pytest.approx(1.234567)
            alicat.write_float(1009, 9999)
            assert alicat.read_float(1363, functioncode=4) == 500


def test_pymodbus_reads_a_bluevary_over_tcp():
    with Rig(lone("bluesens-bluevary", port="tcp://analyser"), seed=0) as rig:
        number = int(rig.ports["line"].rpartition(":")[2])
        with ModbusTcpClient("127.0.0.1", port=number, timeout=20) as client:
            words = client.read_holding_registers(0, count=2, device_id=2).registers
    assert client.convert_from_registers(words, client.DATATYPE.FLOAT32, word_order="little") == 1.5


@pytest.mark.parametrize(("watchdog_s", "delivered_ml"), [(0, 1.5), (120, 1.0)])
@on_a_serial_port
def test_nesp_lib_doses_in_basic_and_in_safe_mode(watchdog_s, delivered_ml):
    with (
        Rig(lone("new-era-ne1000", tables=FEED), seed=0) as rig,
        nesp_lib.Port(rig.ports["line"], 19200) as port,
    ):
        pump = nesp_lib.Pump(port, model_number=1000, safe_mode_timeout_s=watchdog_s)
        pump.syringe_diameter_mm = 14.43
        pump.pumping_direction = nesp_lib.PumpingDirection.INFUSE
        pump.pumping_volume_ml, pump.pumping_rate_ml_per_min = 1.5, 0.5
        with pytest.raises(ValueError, match="rate invalid"):
            pump.pumping_rate_ml_per_min = 100.0
        pump.run(wait_while_running=False)
        rig.advance(60)
        assert (pump.status, pump.safe_mode_timeout_s) == (nesp_lib.Status.INFUSING, watchdog_s)
        assert pump.volume_infused_ml == pytest.approx(0.5)
        pump.stop(wait_while_running=False)
        assert pump.status == nesp_lib.Status.PAUSED
        pump.run(wait_while_running=False)
        rig.advance(90)
        pump.safe_mode_timeout_s = 30 * bool(watchdog_s)
        rig.advance(600)
        assert rig.totals_ml()["feed"] == pytest.approx(delivered_ml)
        if watchdog_s:
            assert port._receive(10) == bytes.fromhex("02 09 30 30 41 3F 54 05 40 03")  # the alarm, unasked
            with pytest.raises(nesp_lib.StatusAlarmException):
                pump.run()
            pump.safe_mode_timeout_s = 0


@on_a_serial_port
def test_the_alicat_package_controls_the_flow():
    async def session(port):
        async with FlowController(port, timeout=20) as alicat:
            await alicat.set_flow_rate(15.44)
            await alicat.set_gas("N2")
            await alicat.lock()
            return await alicat.get(), await alicat.is_locked(), await alicat.get_firmware()

    with Rig(lone("alicat"), seed=0) as rig:
        state, locked, firmware = asyncio.run(session(os.path.realpath(rig.ports["line"])))
    assert (state["mass_flow"], state["gas"], state["control_point"], locked) == (
        15.44,
        "N2",
        "mass flow",
        True,
    )
    assert "10v20" in firmware


@on_a_serial_port
def test_a_client_with_parity_can_come_back_but_one_at_the_wrong_speed_is_not_heard():
    with Rig(lone("sartorius-sbi"), seed=0) as rig:
        for _ in range(3):
            with serial.Serial(rig.ports["line"], 9600, parity="O", timeout=20) as port:
                port.write(b"\x1bP")
                assert port.readline() == b"N     +   500.00 g  \r\n"
        with serial.Serial(rig.ports["line"], 1200, timeout=0.1) as port:
            port.write(b"\x1bP")
            assert port.readline() == b""
