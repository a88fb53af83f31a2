"""Any Modbus sensor, pump or level, described by a register map."""

from collections.abc import Collection, Hashable, Sequence
from typing import ClassVar, TypeVar

from drivers.bus import Bus
from drivers.errors import RefusalError, SettingsError
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.modbus import advice
from drivers.modbus.cells import Cells, field
from drivers.modbus.layout import Channel, ModbusSettings, as_on_the_wire
from drivers.modbus.outputs import MappedLevel, MappedPump
from drivers.modbus.registers import Order
from drivers.modbus.unit import ModbusUnit
from drivers.settings import Settings

S = TypeVar("S", bound=Settings)

_LOST_SET_UP = "the device has lost its set-up, as after a loss of power"


def interpret(channel: Channel, words: Sequence[int], order: Order) -> Reading:
    raw = channel.raw(words, order)
    value = raw * channel.scale + channel.offset
    fault = ""
    if channel.invalid and any(
        abs(raw - mark) <= 1e-7 * abs(mark) * channel.type.startswith("float") for mark in channel.invalid
    ):
        fault = f"the device cannot measure ({raw:g})"
    elif channel.min is not None and value < channel.min:
        fault = f"{value:g} is below the channel's min of {channel.min:g}"
    elif channel.max is not None and value > channel.max:
        fault = f"{value:g} is above the channel's max of {channel.max:g}"
    return reading(value, channel.unit, fault=fault)


class MappedDevice(Instrument[S]):
    """A device that does all its work through a register map."""

    model = "Modbus device"

    def __init__(self, bus: Bus, settings: S, layout: ModbusSettings) -> None:
        super().__init__(bus, settings)
        self.layout = layout
        self.cells = Cells(self.link, layout)
        self.unit = self.cells.unit
        self.channels = {name: channel.unit for name, channel in layout.channels.items()}
        self.heads = {name: MappedPump(self, self.cells, layout, each) for name, each in layout.pumps.items()}
        self.pumps = self.heads
        self.levels = {
            name: MappedLevel(self, self.cells, layout, each) for name, each in layout.levels.items()
        }
        self.keep_alive_s = layout.watchdog.timeout_s / 3 if layout.watchdog else None
        self._constants = [*layout.setup, *([layout.watchdog] if layout.watchdog else [])]
        if 0 in self.addresses and self.link.kind != "tcp":
            cause = "on a serial line, 0 speaks to every device and none answers"
            raise SettingsError([(("address",), f'{cause}; give its own, or use a port like "tcp://host"')])

    @property
    def addresses(self) -> list[Hashable]:
        used = {self._address_of(channel) for channel in self.layout.channels.values()}
        return [*sorted(used | {self.layout.address} if self.layout.pumps or self.layout.levels else used)]

    def _address_of(self, channel: Channel) -> int:
        return self.layout.address if channel.address is None else channel.address

    def _unit_of(self, channel: Channel) -> ModbusUnit:
        return self.unit if channel.address is None else ModbusUnit(self.link, channel.address)

    def ask_identity(self) -> Identity:
        if where := self.layout.serial_number:
            words = self.unit.read(where.start, where.count, where.table)
            return Identity(self.model, "".join(f"{word:04X}" for word in words))
        # With no identity to ask for, an answer from a register of the map has to do.
        if self.layout.channels:
            self.measure([next(iter(self.layout.channels))])
        else:
            self.cells.ping()
        return Identity(self.model)

    def set_up(self) -> None:
        if problems := list(advice.unreadable_outputs(self.unit, self.layout)):
            raise RefusalError(". ".join(problems))
        for constant in self._constants:
            # Written only if it differs, as such registers often wear out flash memory.
            if not (holds := self.cells.holds(constant, constant.value)):
                if holds is False:
                    self.tell(_LOST_SET_UP)
                self.cells.put(constant, constant.value)

    def advise(self) -> list[str]:
        channels = [(self._unit_of(each), name, each) for name, each in self.layout.channels.items()]
        problems = [problem for each in channels for problem in advice.unreadable_channel(*each)]
        if problems := problems + list(advice.unreadable_outputs(self.unit, self.layout)):
            raise RefusalError(". ".join(problems))
        remarks = [remark for each in channels for remark in advice.odd_order(*each, self.layout.order)]
        return remarks + super().advise()

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        readings = {}
        for name in channels:
            channel = self.layout.channels[name]
            try:
                words = self._unit_of(channel).read(channel.start, channel.width, channel.table)
            except RefusalError as error:
                cure = as_on_the_wire(channel.start, channel.table)
                readings[name] = reading(0.0, channel.unit, fault=f"{error}; {cure}" if cure else str(error))
            else:
                readings[name] = interpret(channel, field(channel, words), self.layout.order)
        return readings

    def check(self) -> None:
        sent = self.link.sent
        if any(self.cells.holds(constant, constant.value) is False for constant in self._constants):
            self.tell(_LOST_SET_UP)
        for name, head in self.heads.items():
            if head.strayed():
                self.tell(f"pump {name} no longer runs as it was told: a loss of power, or its keypad")
        if self.link.sent == sent and (self.heads or self.levels or self.layout.watchdog):
            self.cells.ping()  # to notice a silence, and to feed a watchdog


class ModbusDevice(MappedDevice[ModbusSettings]):
    """Any Modbus sensor or pump, by its register map."""

    settings_model: ClassVar[type[Settings]] = ModbusSettings

    def __init__(self, bus: Bus, settings: ModbusSettings) -> None:
        super().__init__(bus, settings, settings)
