"""A vessel and its instruments behind real ports.

The culture's equations are handed in as a function. Nothing here is shared with the drivers, so that
a mistake in one is not hidden by the same mistake in the other. The names below are what a twin of
a third party's instrument is built from.
"""

from plant_emulator.modbus import ModbusError, ModbusTwin
from plant_emulator.motor import Motor
from plant_emulator.twin import Mount, Twin

__all__ = ["ModbusError", "ModbusTwin", "Motor", "Mount", "Twin"]
