"""Trying a register map against its device, and naming the setting that would mend what does not fit."""

import math
import typing
from collections.abc import Iterator

from drivers.errors import RefusalError
from drivers.modbus.cells import shown_at
from drivers.modbus.frames import BusyError, Table
from drivers.modbus.layout import Channel, ModbusSettings, as_on_the_wire
from drivers.modbus.registers import Order
from drivers.modbus.unit import ModbusUnit

_OTHER_TABLE: dict[Table, Table] = {
    "holding": "input",
    "input": "holding",
    "coil": "discrete",
    "discrete": "coil",
}
_SANE = (1e-9, 1e9)


def unreadable_outputs(unit: ModbusUnit, layout: ModbusSettings) -> Iterator[str]:
    """A write that cannot be confirmed leaves every dose and every stop in doubt."""
    for place, cell in layout.written().items():
        spots = [] if cell.write_only else [shown_at(cell)]
        spots += [(cell.start, 1, "holding")] if cell.bit is not None and cell.read_back else []
        for start, count, table in spots:
            if refusal := _refusal(unit, start, count, table):
                cure = as_on_the_wire(start, table) or (
                    "if it takes writes, give it write_only = true, or read_back = { register = N } "
                    "with the register that shows it"
                )
                yield f"{place}: register {start} cannot be read ({refusal}); {cure}"


def unreadable_channel(unit: ModbusUnit, name: str, channel: Channel) -> Iterator[str]:
    start, count, table = channel.start, channel.width, channel.table
    if refusal := _refusal(unit, start, count, table):
        cure = as_on_the_wire(start, table)
        if not cure and not _refusal(unit, start, count, _OTHER_TABLE[table]):
            cure = f'try table = "{_OTHER_TABLE[table]}"'
        if not cure and start and not _refusal(unit, start - 1, count, table):
            cure = f"if its manual counts from 1, try {start - 1}"
        cure = cure or "check its number, table and type in the manual"
        yield f"channels.{name}: register {start} cannot be read ({refusal}); {cure}"


def odd_order(unit: ModbusUnit, name: str, channel: Channel, order: Order) -> Iterator[str]:
    """A float with its bytes in the wrong order is mostly huge or tiny."""
    if not channel.type.startswith("float"):
        return
    words = unit.read(channel.start, channel.width, channel.table)
    raw = channel.raw(words, order)
    if raw == 0 or math.isnan(raw) or _is_sane(raw):
        return
    values = {
        each: channel.model_copy(update={"order": each}).raw(words, each) for each in typing.get_args(Order)
    }
    if sane := [f'order = "{each}" gives {value:.6g}' for each, value in values.items() if _is_sane(value)]:
        yield f"channels.{name}: {raw:.3g} looks like bytes in the wrong order; {', and '.join(sane)}"


def _is_sane(value: float) -> bool:
    return _SANE[0] < abs(value) < _SANE[1]


def _refusal(unit: ModbusUnit, start: int, count: int, table: Table) -> str:
    try:
        unit.read(start, count, table)
    except BusyError:
        raise
    except RefusalError as error:
        return str(error).partition(" from ")[0]
    return ""
