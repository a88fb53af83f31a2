import asyncio
import threading
from contextlib import contextmanager

import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import drivers
from drivers import Outcome, Protection
from tests.drivers.emulated import emulated, pump_rig
from tests.drivers.transcript import hexes, transcript
from tests.hil.emulation.benches import lone

RATE = {"register": 10, "scale": 0.01}
FINITE = {
    "1": {
        "rate": RATE,
        "run": {"register": 11},
        "volume": {"register": 12, "type": "float32"},
        "max_rate_ml_min": 50,
    }
}


@contextmanager
def pymodbus_server(framer, words):
    async def begin():
        device = SimDevice(id=1, simdata=[SimData(0, values=words, datatype=DataType.REGISTERS)])
        server = ModbusTcpServer([device], framer=framer, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(begin())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield server.transport.sockets[0].getsockname()[1]
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.mark.parametrize(("scheme", "framer"), [("tcp", FramerType.SOCKET), ("rtu+tcp", FramerType.RTU)])
def test_it_works_against_pymodbus_own_server(scheme, framer):
    channels = {
        "oxygen": {"register": 0, "type": "float32", "order": "CDAB"},
        "cold": {"register": 2, "type": "int16", "scale": 0.1, "offset": 1, "table": "input"},
        "absent": {"register": 99},
        "speed": {"register": 10},
    }
    with (
        pymodbus_server(framer, [0x7BC4, 0x41A8, 0xFF9C, *[0] * 11]) as number,
        drivers.Bus(f"{scheme}://127.0.0.1:{number}", timeout_s=20) as bus,
    ):
        device = drivers.create_device("modbus", bus, {"channels": channels, "pumps": FINITE})
        device.connect()
        pump = device.pumps["1"]
        assert pump.start(pump.plan(2.5, 60)) == (Outcome.CONFIRMED, "")
        values = {name: reading.value for name, reading in device.read(channels).items()}
        pump.stop()
    assert values == {"oxygen": pytest.approx(21.06043), "cold": -9, "absent": None, "speed": 250}


def test_a_lead_fluid_pump_is_driven_by_its_register_map():
    layout = {"rate": {"register": 3100, "scale": 0.02}, "run": {"register": 3102}, "max_rate_ml_min": 30}
    speed, run, stop = "01 06 0C 1C 01 F4 4B 4B", "01 06 0C 1E 00 01 2B 5C", "01 06 0C 1E 00 00 EA 9C"
    is_running = "01 03 0C 1E 00 01 E7 5C"
    exchanges = hexes(
        *[(speed, speed), ("01 03 0C 1C 00 01 46 9C", "01 03 02 01 F4 B8 53")],
        *[(run, run), (is_running, "01 03 02 00 01 79 84")],
        *[(stop, stop), (is_running, "01 03 02 00 00 B8 44")],
    )
    with transcript("modbus", exchanges, pumps={"1": layout}) as device:
        pump = device.pumps["1"]
        assert pump.start(pump.plan(10, 60))[0] == Outcome.CONFIRMED
        pump.stop()


@pytest.mark.parametrize("port", ["COM1", "tcp://plc", "rtu+tcp://plc:4001"])
def test_every_type_and_order_comes_back_from_the_twin(port):
    kinds = [
        (kind, order)
        for kind in ("int16", "uint32", "float32", "float64")
        for order in ("ABCD", "CDAB", "BADC", "DCBA")
    ]
    channels = {
        f"c{n}": {"register": 4 * n, "type": kind, "order": order, "scale": 0.5, "min": 0, "max": 601}
        for n, (kind, order) in enumerate(kinds)
    }
    with emulated(lone("modbus", port=port, channels=channels, pumps={})) as rig:
        assert {reading.value for reading in rig.devices["it"].read(channels).values()} == {300.5}


@pytest.mark.parametrize("limit", [{"invalid": [123.5]}, {"max": 100}, {"min": 200}])
def test_marks_and_limits_make_a_reading_bad(limit):
    channels = {"total": {"register": 1, "type": "float32", **limit}}
    exchange = hexes(("01 03 00 01 00 02 95 CB", "01 03 04 00 00 F7 42 3C 32"))
    with transcript("modbus", exchange, order="DCBA", channels=channels) as device:
        assert device.read(["total"])["total"].value is None


def test_a_volume_register_makes_doses_finite_and_never_repeated():
    with pump_rig("modbus", pumps=FINITE) as (rig, pump):
        assert pump.limits.protection == Protection.FINITE_DOSE
        rig.inject("lost-ack", "it")
        assert pump.start(pump.plan(2.5, 60))[0] == Outcome.CONFIRMED
        rig.wait(600)
        assert [dose["turned_ml"] for dose in rig.doses()["feed"]] == [pytest.approx(2.5)]


def test_a_watchdog_stops_a_pump_on_a_coil():
    pumps = {"1": {"rate": RATE, "run": {"register": 0, "table": "coil"}, "max_rate_ml_min": 50}}
    with pump_rig("modbus", pumps=pumps, watchdog={"register": 20, "value": 30, "timeout_s": 30}) as (
        rig,
        pump,
    ):
        pump.start(pump.plan(10, 60))
        rig.wait(20)
        assert rig.devices["it"].poll() == []
        rig.wait(600)
        assert rig.totals_ml()["feed"] == pytest.approx(10 * 50 / 60, abs=0.05)
        assert "no longer runs" in rig.devices["it"].poll()[0]
