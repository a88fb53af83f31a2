"""The lab PC in emulated time: its clock, and ports that lead to a rig's wires through memory."""

from collections.abc import Callable
from typing import Self

from greenlet import GreenletExit

from drivers.errors import NotSentError, PortBusyError
from drivers.ports import Line, Port, parse_port
from drivers.transports import SLICE_S
from hil.emulation.rig import Rig
from hil.emulation.simulation import Flag, Simulation
from plant_emulator.cabling import cabling
from plant_emulator.session import Session
from plant_emulator.world import Fault


class EmulatedPc:
    """A `drivers.host.Host`. Bytes take their time at the baud rate, and twins theirs to think.

    The plant's time is the PC's, less `origin_s`. While that is None, the plant stands still.
    """

    def __init__(self, rig: Rig, started_utc: float = 0.0) -> None:
        self.rig, self.simulation = rig, Simulation()
        self.origin_s: float | None = -rig.time_s
        self.started_utc = started_utc
        self._buses = {parse_port(port): name for name, port in rig.file_ports.items()}
        self._cables: dict[str, _Cable] = {}
        self._cabled_for: list[Fault] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.simulation.close()

    @property
    def plant_s(self) -> float:
        return self.rig.time_s if self.origin_s is None else self.simulation.now_s - self.origin_s

    def now(self) -> float:
        return self.simulation.now_s

    def utc(self) -> float:
        return self.started_utc + self.plant_s

    def sleep(self, seconds: float) -> None:
        self.simulation.sleep(seconds)

    def flag(self) -> Flag:
        return Flag(self.simulation)

    def spawn(self, task: Callable[[], object]) -> None:
        self.simulation.spawn(task, self.simulation.current.owner)

    def open(self, port: Port, line: Line) -> "_Cable":
        self.catch_up()
        bus = self._buses.get(port)
        condition, wire = cabling(self.rig.plant.world, self.rig.wires).get(bus or "", ("unplugged", ""))
        if bus is None or condition == "unplugged":
            raise NotSentError(f"{port.name} does not exist; plug the adapter in, or find it with `hil scan`")
        if condition == "taken" or (bus in self._cables and self._cables[bus].is_held):
            raise PortBusyError(f"{port.name} is in use by another program")
        self._cables[bus] = _Cable(self, wire, 0.0 if port.networked else line.character_s, line.baud)
        return self._cables[bus]

    def catch_up(self) -> None:
        """Bring the plant to the present. It moves only when it is looked at or acted on."""
        if self.simulation.current.is_killed:
            raise GreenletExit
        if (time_s := self.plant_s) > self.rig.time_s:
            self.rig.advance(time_s)
        in_force = self.rig.plant.world.in_force()
        if in_force is not self._cabled_for:  # the list is a new one whenever it has changed
            self._cabled_for = in_force
            wanted = cabling(self.rig.plant.world, self.rig.wires)
            for bus, cable in self._cables.items():
                cable.is_cut |= wanted[bus] != ("plugged", cable.wire.name)


class _Cable:
    """A `drivers.transports.Transport`."""

    def __init__(self, pc: EmulatedPc, wire: str, character_s: float, baud: int) -> None:
        self._pc, self._character_s = pc, character_s
        self.wire, self.is_cut = pc.rig.wires[wire], False
        self._understood = not character_s or baud == self.wire.baud or self.wire.any_baud
        self._opener = pc.simulation.current
        self._session = Session(self.wire, pc.now(), byte_s=character_s, timed=True)
        self.wire.unasked()  # nobody was listening

    @property
    def is_held(self) -> bool:
        return not (self.is_cut or self._opener.is_killed)

    def write(self, data: bytes) -> None:
        pc = self._pc
        pc.sleep(len(data) * self._character_s)
        self._look()
        if self._understood:
            self._session.hear(data, pc.now())

    def read(self, *, wait: bool) -> bytes:
        pc, coming = self._pc, self._session.coming
        if not coming:
            self._look()
        if wait:
            pc.sleep(min(SLICE_S, coming[0][0] - pc.now()) if coming else SLICE_S)
        return self._session.take(pc.now())

    def close(self) -> None:
        self.is_cut = True

    def _look(self) -> None:
        self._pc.catch_up()
        if self.is_cut:
            raise OSError("the adapter is gone")
        if self._session.is_over:
            raise ConnectionResetError("closed by the other end")
        if said := self.wire.unasked():
            self._session.coming.insert(0, (self._pc.now(), said))
