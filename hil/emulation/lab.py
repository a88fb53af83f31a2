"""An emulated PC with a bench service, which starts on demand and can be killed like the real one."""

from collections.abc import Callable
from typing import Self

from drivers.host import Flag
from drivers.ports import Line, Port
from drivers.transports import Transport
from hil.bench.channel import Channel
from hil.bench.client import DirectChannel
from hil.bench.messages import Lost, Order, Report
from hil.bench.service import Service
from hil.emulation.pc import EmulatedPc
from hil.emulation.rig import Rig

SERVICE_START_S = 0.5


class EmulatedLab:
    """Its plant stands still until the first run begins, or until `pc.origin_s` is set."""

    def __init__(self, rig: Rig, started_utc: float = 0.0) -> None:
        self.pc = EmulatedPc(rig, started_utc)
        self.pc.origin_s = None
        self._process: _ServiceProcess | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill_service(unnoticed=True)
        self.pc.simulation.close()

    def dial(self, deliver: Callable[[Report], None]) -> Channel:
        if self._process is None:
            self.pc.sleep(SERVICE_START_S)
        process = self._process = self._process or _ServiceProcess(self.pc)
        return _Connection(process, deliver)

    def kill_service(self, *, unnoticed: bool = False) -> None:
        """Its pumps run on. In a power cut it goes first, `unnoticed`, and its clients then."""
        if process := self._process:
            self._process, process.is_alive = None, False
            for port in process.ports:
                port.close()
            for deliver in () if unnoticed else process.clients:
                deliver(Lost("the bench service has died"))
            self.pc.simulation.kill(lambda owner: owner is process)


class _ServiceProcess:
    """A `drivers.host.Host` whose tasks and ports go down together."""

    def __init__(self, pc: EmulatedPc) -> None:
        self._pc, self.is_alive = pc, True
        self.now, self.utc, self.sleep = pc.now, pc.utc, pc.simulation.sleep
        self._ports: dict[Port, Transport] = {}
        self.ports = self._ports.values()
        self.clients: list[Callable[[Report], None]] = []
        self.service = Service(self)

    def flag(self) -> Flag:
        return self._pc.flag()

    def spawn(self, task: Callable[[], object]) -> None:
        if self.is_alive:
            self._pc.simulation.spawn(task, self)

    def open(self, port: Port, line: Line) -> Transport:
        self._ports[port] = self._pc.open(port, line)
        return self._ports[port]


class _Connection:
    def __init__(self, process: _ServiceProcess, deliver: Callable[[Report], None]) -> None:
        self._process, self._deliver = process, deliver
        self._channel = DirectChannel(
            process.service, lambda report: deliver(report) if process.is_alive else None
        )
        process.clients.append(deliver)

    def send(self, order: Order) -> None:
        if self._process.is_alive:
            self._channel.send(order)

    def close(self) -> None:
        if self._process.is_alive and self._deliver in self._process.clients:
            self._process.clients.remove(self._deliver)
            self._channel.close()
