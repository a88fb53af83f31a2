"""The time of one Modbus read through our driver, beside pymodbus's own client. The target is 1.2 times.

Both read one float from the same server in another process, in alternating rounds: pymodbus's server
over TCP, and `hil emulate` on a pseudo-terminal.

    python -m benchmarks.speed.modbus_read
"""

import asyncio
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import drivers

ROUNDS, TARGET = 9, 1.2
CHANNELS = {"value": {"register": 0, "type": "float32"}}


async def serve(scheme: str) -> None:
    device = SimDevice(id=1, simdata=[SimData(0, values=[0x41A0, 0], datatype=DataType.REGISTERS)])
    server = ModbusTcpServer([device], framer=_framer(scheme), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    print(f"{scheme}://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}", flush=True)
    await asyncio.Event().wait()


def _framer(scheme: str) -> FramerType:
    return FramerType.SOCKET if scheme == "tcp" else FramerType.RTU


@contextmanager
def server(*arguments: str) -> Iterator[str]:
    with subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


def median_s(read: Callable[[], float | None], count: int) -> float:
    times = []
    for _ in range(count):
        began = time.perf_counter()
        value = read()
        times.append(time.perf_counter() - began)
        assert value == 20
    return statistics.median(times)


def ours_s(port: str, count: int) -> float:
    with drivers.Bus(port, baud=19200) as bus:
        device = drivers.create_device("modbus", bus, {"channels": CHANNELS})
        device.connect()
        return median_s(lambda: device.read(CHANNELS)["value"].value, count)


def bare_s(port: str, count: int) -> float:
    scheme, _, number = port.partition("://127.0.0.1:")
    if number:
        client = ModbusTcpClient("127.0.0.1", port=int(number), framer=_framer(scheme))
    else:
        client = ModbusSerialClient(port, baudrate=19200)

    def read() -> float:
        return client.convert_from_registers(
            client.read_holding_registers(0, count=2).registers, client.DATATYPE.FLOAT32
        )

    with client:
        return median_s(read, count)


def main() -> None:
    cases = {
        "Modbus TCP": (("benchmarks.speed.modbus_read", "tcp"), 1000),
        "RTU over TCP": (("benchmarks.speed.modbus_read", "rtu+tcp"), 1000),
        "RTU, pseudo-terminal": (("hil", "emulate", "--device", "modbus"), 50),
    }
    print(f"{'':22}{'ours':>10}{'pymodbus':>12}  ratio")
    for name, (command, count) in cases.items():
        with server(*command) as port:
            rounds = [(ours_s(port, count), bare_s(port, count)) for _ in range(ROUNDS)]
        ours, bare = map(statistics.median, zip(*rounds, strict=True))
        verdict = "" if ours <= TARGET * bare else f"  over the target of {TARGET}"
        print(f"{name:22}{1e6 * ours:7.0f} µs{1e6 * bare:9.0f} µs{ours / bare:7.2f}{verdict}")


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1])) if sys.argv[1:] else main()
