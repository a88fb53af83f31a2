"""What a driver in another package is built from. See docs/extending/writing-a-driver.md."""

from drivers.bus import Request
from drivers.dialogue import Dialogue
from drivers.dosing import Head, digits, every
from drivers.errors import ProtocolError, RefusalError
from drivers.instrument import Instrument, reading
from drivers.modbus.unit import ModbusUnit
from drivers.ports import Line
from drivers.settings import Settings
from drivers.text import corroborated

__all__ = [
    "Dialogue",
    "Head",
    "Instrument",
    "Line",
    "ModbusUnit",
    "ProtocolError",
    "RefusalError",
    "Request",
    "Settings",
    "corroborated",
    "digits",
    "every",
    "reading",
]
