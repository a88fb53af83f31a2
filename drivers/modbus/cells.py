"""Reading and writing the cells of a register map: registers or bits of one, shown anywhere or nowhere."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from drivers.errors import NotSentError, ProtocolError, RefusalError
from drivers.link import Link
from drivers.modbus.frames import Table
from drivers.modbus.layout import Cell, ModbusSettings, Switch, Writable, Written
from drivers.modbus.unit import ModbusUnit
from drivers.turns import Turns


def field(cell: Cell, words: Sequence[int]) -> list[int]:
    """The part of its registers that is the cell's."""
    return list(words) if cell.bit is None else [(words[0] & cell.mask) >> cell.bit]


def shown_at(cell: Writable) -> tuple[int, int, Table]:
    """The start, count and table at which a written cell is read."""
    if cell.read_back:
        return cell.read_back.start, cell.width, cell.read_back.table
    return cell.start, cell.width, cell.written_to


class Cells:
    def __init__(self, link: Link, layout: ModbusSettings) -> None:
        self._link, self._layout = link, layout
        self.unit = ModbusUnit(link, layout.address)
        self._shared_words = Turns(link.host)  # held from reading a word until its change shows

    def words(self, cell: Written, value: float) -> list[int]:
        try:
            return cell.words(value, self._layout.order)
        except ValueError as error:
            raise NotSentError(f"register {cell.start}: {error}; check its type and scale") from None

    def shown(self, cell: Written) -> list[int] | None:
        return None if cell.write_only else field(cell, self.unit.read(*shown_at(cell)))

    def holds(self, cell: Written, value: float) -> bool | None:
        """None for a cell that cannot be read."""
        return None if (shown := self.shown(cell)) is None else shown == self.words(cell, value)

    def put(self, cell: Written, value: float) -> None:
        self._write(cell, self.words(cell, value), lambda: self.holds(cell, value))

    def is_on(self, switch: Switch) -> bool | None:
        """None for a switch that cannot be read."""
        if switch.write_only:
            return None
        return switch.means_on(self.unit.read(*shown_at(switch))[0])

    def throw(self, switch: Switch, *, on: bool) -> None:
        def shows() -> bool | None:
            if on or switch.read_back or switch.write_only:
                return None if (is_on := self.is_on(switch)) is None else is_on == on
            return field(switch, self.unit.read(*shown_at(switch))) == [switch.off]

        self._write(switch, [switch.on if on else switch.off], shows)

    def throw_once(self, switch: Switch) -> None:
        self.unit.write_once(switch.start, [switch.on], self._function(switch))

    def ping(self) -> None:
        """Any answer is a sign of life, even a refusal."""
        cells = self._layout.written().values()
        cell = min(cells, key=lambda each: each.write_only)
        with suppress(RefusalError):
            self.unit.read(*shown_at(cell))

    def _write(self, cell: Writable, words: list[int], shows: Callable[[], bool | None]) -> None:
        if cell.bit is None:
            self.unit.write(cell.start, words, self._function(cell))
            self._confirm(cell, words, shows)
            return
        with self._shared_words:
            self._link.persist(lambda: self._change_bits(cell, words[0] << (cell.bit or 0)))
            self._confirm(cell, words, shows)

    def _change_bits(self, cell: Writable, bits: int) -> None:
        # Each try reads anew, as the other bits may have changed since the one before.
        word = self.unit.read_once(cell.start, 1)[0]
        self.unit.write_once(cell.start, [word & ~cell.mask | bits], self._function(cell))

    def _confirm(self, cell: Writable, words: list[int], shows: Callable[[], bool | None]) -> None:
        if cell.write_only:
            # An echo looks like an acknowledgement, and it takes a read to notice that there is one.
            echoed = self._link.bus.echoes
            self.ping()
            if self._link.bus.echoes and not echoed:
                self.unit.write(cell.start, words, self._function(cell))
        elif not self._link.soon(lambda: bool(shows()), self._layout.read_back_within_s):
            raise ProtocolError(
                f"register {cell.start} at address {self._layout.address} does not show {words} after that "
                "was written; check the value's range and that the device is under remote control, or give "
                "a longer read_back_within_s, or the register's read_back or write_only"
            )

    def _function(self, cell: Writable) -> int:
        if cell.written_to == "coil":
            return 5
        return 6 if cell.width == 1 and self._layout.single_writes else 16
