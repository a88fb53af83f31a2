"""Any Modbus sensor or pump, described by a register map."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, ClassVar, TypeVar

from drivers.bus import Bus
from drivers.devices.modbus_map import Channel, ModbusSettings, Number, PumpMap
from drivers.dosing import Head, Step, digits, every
from drivers.errors import NotSentError, RefusalError
from drivers.instrument import Instrument, reading
from drivers.interface import Dose, Identity, Protection, PumpLimits, Reading
from drivers.modbus_unit import ModbusUnit
from drivers.registers import Order
from drivers.settings import Settings

S = TypeVar("S", bound=Settings)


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
        self.unit = ModbusUnit(self.link, layout.address)
        self.channels = {name: channel.unit for name, channel in layout.channels.items()}
        self.heads = {name: MappedPump(self, pump) for name, pump in layout.pumps.items()}
        self.pumps = self.heads
        self.keep_alive_s = layout.watchdog.timeout_s / 3 if layout.watchdog else None
        self._constants = [*layout.setup, *([layout.watchdog] if layout.watchdog else [])]

    @property
    def addresses(self) -> list[Hashable]:
        own = self.layout.address
        used = {channel.address or own for channel in self.layout.channels.values()}
        return [*sorted(used | {own} if self.layout.pumps else used)]

    def function(self, words: Sequence[int]) -> int:
        return 6 if len(words) == 1 and self.layout.single_writes else 16

    def put(self, number: Number, value: float) -> None:
        try:
            words = number.words(value, self.layout.order)
        except ValueError as error:
            raise NotSentError(f"register {number.start}: {error}; check its type and scale") from None
        self.unit.put(number.start, words, self.function(words))

    def holds(self, number: Number, value: float) -> bool:
        return self.unit.read(number.start, number.width) == number.words(value, self.layout.order)

    def ask_identity(self) -> Identity:
        if where := self.layout.serial_number:
            words = self.unit.read(where.start, where.count, where.table)
            return Identity(self.model, "".join(f"{word:04X}" for word in words))
        # With no identity to ask for, an answer from a register of the map has to do.
        if self.layout.channels:
            self.measure([next(iter(self.layout.channels))])
        else:
            rate = next(iter(self.layout.pumps.values())).rate
            self.unit.read(rate.start, rate.width)
        return Identity(self.model)

    def set_up(self) -> None:
        for constant in self._constants:
            # Written only if it differs, as such registers often wear out flash memory.
            if not self.holds(constant, constant.value):
                self.tell("the device has lost its set-up, as after a loss of power")
                self.put(constant, constant.value)

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        readings = {}
        for name in channels:
            channel = self.layout.channels[name]
            unit = ModbusUnit(self.link, channel.address) if channel.address else self.unit
            try:
                words = unit.read(channel.start, channel.width, channel.table)
            except RefusalError as error:
                readings[name] = reading(0.0, channel.unit, fault=str(error))
            else:
                readings[name] = interpret(channel, words, self.layout.order)
        return readings

    def check(self) -> None:
        if not all(self.holds(constant, constant.value) for constant in self._constants):
            self.tell("the device has lost its set-up, as after a loss of power")
        for name, head in self.heads.items():
            if head.strayed():
                self.tell(f"pump {name} no longer runs as it was told: a loss of power, or its keypad")


class ModbusDevice(MappedDevice[ModbusSettings]):
    """Any Modbus sensor or pump, by its register map."""

    settings_model: ClassVar[type[Settings]] = ModbusSettings

    def __init__(self, bus: Bus, settings: ModbusSettings) -> None:
        super().__init__(bus, settings, settings)


def _step(number: Number) -> Step:
    return digits(6) if number.type.startswith("float") else every(number.scale)


class MappedPump(Head):
    def __init__(self, device: MappedDevice[Any], layout: PumpMap) -> None:
        super().__init__(device)
        self._device, self._layout = device, layout
        self.told: Dose | None = None
        self.rate_step = _step(layout.rate)
        self.volume_step = _step(layout.volume) if layout.volume else None
        if (volume := layout.volume) and not volume.type.startswith("float"):
            counts = 2 ** (16 * volume.width - volume.type.startswith("int")) - 1
            self.greatest_dose_ml = counts * volume.scale + volume.offset
        slowest = max(layout.min_rate_ml_min, self.rate_step(layout.max_rate_ml_min))
        least_ml = self.volume_step(1.0) if self.volume_step else 0.0
        protection = Protection.FINITE_DOSE if layout.volume else Protection.NONE
        watchdog = device.layout.watchdog
        self.known_limits = PumpLimits(
            slowest,
            layout.max_rate_ml_min,
            least_ml,
            Protection.WATCHDOG if watchdog else protection,
            watchdog.timeout_s if watchdog else None,
        )

    def prepare(self, dose: Dose) -> None:
        if self._layout.volume:
            self.halt()
            self._device.put(self._layout.rate, dose.rate_ml_min)
            self._device.put(self._layout.volume, dose.volume_ml)

    def go(self, dose: Dose) -> None:
        run = self._layout.run
        if run and self._layout.volume:
            self._device.unit.write_once(run.start, [run.on], self._run_function)
            return
        self.told = None
        self._device.put(self._layout.rate, dose.rate_ml_min)
        if run:
            self._device.unit.put(run.start, [run.on], self._run_function)
        self.told = dose

    def started(self, dose: Dose) -> bool | None:
        # A pump found at rest may have finished a short dose already, so that proves nothing.
        running = self._runs_at(dose)
        self.told = dose if running and dose.endless else None
        return running or None

    def is_turning(self) -> bool:
        unit, rate, run = self._device.unit, self._layout.rate, self._layout.run
        if run:
            return unit.read(run.start, 1, run.table) == [run.on]
        return (
            rate.raw(unit.read(rate.start, rate.width), self._device.layout.order)
            > -rate.offset / rate.scale + 1e-6
        )

    def halt(self) -> None:
        self.told = None
        if run := self._layout.run:
            self._device.unit.put(run.start, [run.off], self._run_function)
        else:
            self._device.put(self._layout.rate, 0.0)

    def strayed(self) -> bool:
        """Whether it has left the speed that it was told. Asking also feeds a watchdog."""
        told = self.told
        if told is None:
            self._device.unit.read(self._layout.rate.start, self._layout.rate.width)
            return False
        if self._runs_at(told) or self.told is not told:
            return False
        self.told = None
        return True

    def _runs_at(self, dose: Dose) -> bool:
        run = self._layout.run
        if run and self._device.unit.read(run.start, 1, run.table) != [run.on]:
            return False
        return self._device.holds(self._layout.rate, dose.rate_ml_min)

    @property
    def _run_function(self) -> int:
        return 5 if self._layout.run and self._layout.run.table == "coil" else self._device.function([0])
