"""Drivers for a fermentation lab's instruments: bytes on one side, readings and doses on the other.

Make a `Bus` for each port and `create_device` for each instrument on it. No driver has met real hardware.
"""

from drivers.bus import Bus
from drivers.errors import PortBusyError, SettingsError
from drivers.interface import (
    Device,
    DeviceError,
    Dose,
    Identity,
    Outcome,
    Protection,
    Pump,
    PumpLimits,
    Quality,
    Reading,
)
from drivers.registry import create_device, driver_names

__all__ = [
    "Bus",
    "Device",
    "DeviceError",
    "Dose",
    "Identity",
    "Outcome",
    "PortBusyError",
    "Protection",
    "Pump",
    "PumpLimits",
    "Quality",
    "Reading",
    "SettingsError",
    "create_device",
    "driver_names",
]
