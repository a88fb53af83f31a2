"""The pumps and levels of a device that is described by a register map."""

from contextlib import suppress
from typing import Any

from drivers.dosing import Head, Step, Stoppable, digits, every
from drivers.errors import NoReplyError, NotSentError
from drivers.host import Flag
from drivers.instrument import Instrument
from drivers.interface import DeviceError, Dose, Protection, PumpLimits
from drivers.levels import require_within
from drivers.modbus.cells import Cells
from drivers.modbus.layout import LevelMap, ModbusSettings, Number, PumpMap

_RETRY_S = 1.0


def _step(number: Number) -> Step:
    return digits(6) if number.type.startswith("float") else every(number.scale)


class MappedPump(Head):
    def __init__(self, device: Instrument[Any], cells: Cells, whole: ModbusSettings, layout: PumpMap) -> None:
        super().__init__(device)
        self._cells, self._layout, self._order = cells, layout, whole.order
        self.told: Dose | None = None
        self.rate_step = _step(layout.rate)
        self.volume_step = _step(layout.volume) if layout.volume else None
        if layout.volume:
            self.greatest_dose_ml = layout.volume.span[1]
        slowest = max(layout.min_rate_ml_min, self.rate_step(layout.max_rate_ml_min))
        least_ml = self.volume_step(1.0) if self.volume_step else 0.0
        protection = Protection.FINITE_DOSE if layout.volume else Protection.NONE
        self.known_limits = PumpLimits(
            slowest,
            layout.max_rate_ml_min,
            least_ml,
            Protection.WATCHDOG if whole.watchdog else protection,
            whole.watchdog.timeout_s if whole.watchdog else None,
        )

    def prepare(self, dose: Dose) -> None:
        if self._layout.volume:
            self.halt()
            self._cells.put(self._layout.rate, dose.rate_ml_min)
            self._cells.put(self._layout.volume, dose.volume_ml)

    def go(self, dose: Dose) -> None:
        run = self._layout.run
        if run and self._layout.volume:
            self._cells.throw_once(run)
            return
        self.told = None
        self._cells.put(self._layout.rate, dose.rate_ml_min)
        if run:
            self._cells.throw(run, on=True)
        self.told = dose

    def started(self, dose: Dose) -> bool | None:
        # A pump found at rest may have finished a short dose already, so that proves nothing.
        running = all(self._signs(dose))
        self.told = dose if running and dose.endless else None
        return running or None

    def is_turning(self) -> bool | None:
        rate, run = self._layout.rate, self._layout.run
        if run:
            return self._cells.is_on(run)
        shown = self._cells.shown(rate)
        return None if shown is None else rate.value_of(shown, self._order) > self.limits.min_rate_ml_min / 2

    def halt(self) -> None:
        self.told = None
        if (run := self._layout.run) is None:
            self._cells.put(self._layout.rate, 0.0)
            return
        try:
            self._cells.throw(run, on=False)
        except NoReplyError:
            if run.bit is not None:  # a shared word cannot be written unread, but the rate can
                with suppress(DeviceError):
                    self._cells.put(self._layout.rate, 0.0)
            raise

    def strayed(self) -> bool:
        """Whether it has left the speed that it was told."""
        told = self.told
        if told is None or False not in self._signs(told) or self.told is not told:
            return False
        self.told = None
        return True

    def _signs(self, dose: Dose) -> list[bool | None]:
        """Whether its switch and its rate show this dose, as far as each can be read."""
        run = self._layout.run
        is_on = self._cells.is_on(run) if run else True
        return [False] if is_on is False else [is_on, self._cells.holds(self._layout.rate, dose.rate_ml_min)]


class MappedLevel(Stoppable):
    """A `Level`. A coil or a single bit is a relay, whose share of a period is timed by the PC."""

    def __init__(
        self, device: Instrument[Any], cells: Cells, whole: ModbusSettings, layout: LevelMap
    ) -> None:
        super().__init__(device)
        self._cells, self._layout, self._tell = cells, layout, device.tell
        self.unit = "%" if layout.is_relay else layout.unit
        self.range = (0.0, 100.0) if layout.is_relay else layout.limits
        self.is_timed, self.is_relay = whole.watchdog is not None, layout.is_relay
        self._told: tuple[float | None] | None = None  # what its register should hold, or None for off
        self._pulse: Flag | None = None
        self._is_opening = False

    def set(self, value: float, period_s: float | None) -> None:
        require_within(self, value)
        layout = self._layout
        is_pulse = layout.is_relay and 0 < value < 100
        if is_pulse and period_s is None:
            raise NotSentError(f"a relay cannot be left at {value:g} %; it can be left only on or off")
        self._begin()
        written = float(value > 0) if layout.is_relay else value
        began_s = self.link.host.now()
        try:
            with self.unless_stopped():
                self._cells.put(layout, written)
                if layout.run:
                    self._cells.throw(layout.run, on=True)
            self._told = (written,)
        finally:  # an unconfirmed write may have closed it too
            if is_pulse and period_s:
                pulse = self._pulse = self.link.host.flag()
                self.link.host.spawn(lambda: self._end(pulse, began_s + period_s * value / 100))

    def halt(self) -> None:
        self._begin()
        if self._layout.run:
            self._cells.throw(self._layout.run, on=False)
        else:
            self._cells.put(self._layout, self._layout.off or 0.0)
        self._told = (None,)

    def holds(self) -> bool:
        layout, told = self._layout, self._told
        if told is None:
            return False
        if told[0] is None:
            off = layout.off or 0.0
            is_so = not self._cells.is_on(layout.run) if layout.run else self._cells.holds(layout, off)
        else:
            is_on = self._cells.is_on(layout.run) if layout.run else True
            is_so = is_on is not False and self._cells.holds(layout, told[0])
        return is_so is not False or self._is_opening or self._told is not told

    def _begin(self) -> None:
        pulse, self._pulse, self._told = self._pulse, None, None
        if pulse:
            pulse.set()

    def _end(self, pulse: Flag, ends_s: float) -> None:
        """Open the relay, trying until that is confirmed or it is told something else."""
        wait_s = ends_s - self.link.host.now()
        while not pulse.wait(max(wait_s, 0.0)):
            self._is_opening = True
            try:
                with self.link.urgently(), self.link.unless(lambda: self._pulse is not pulse):
                    self._cells.put(self._layout, 0.0)
            except DeviceError as error:
                if self._pulse is pulse:
                    self._tell(f"a relay may have stayed closed for too long: {error}")
                wait_s = _RETRY_S
            else:
                if self._pulse is pulse and self._told:
                    self._told = (0.0,)
                return
            finally:
                self._is_opening = False
