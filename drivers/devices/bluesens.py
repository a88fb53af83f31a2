"""BlueSens gas instruments, as register maps that an experiment file can replace. Experimental.

The maps come from one laboratory's logger (github.com/jonasoh/gasmix). No status register is known,
so only its range shows whether a reading is valid.
"""

from typing import Any

from pydantic import Field

from drivers.devices.modbus import ModbusDevice
from drivers.modbus.layout import Channel, ModbusSettings
from drivers.modbus.registers import Order
from drivers.ports import Line


def _floats(**channels: dict[str, Any]) -> dict[str, Channel]:
    return {name: Channel.model_validate({"type": "float32", **keys}) for name, keys in channels.items()}


class BlueVarySettings(ModbusSettings):
    order: Order = "CDAB"
    """The order of the bytes in its numbers."""
    channels: dict[str, Channel] = Field(
        default_factory=lambda: _floats(
            co2={"address": 2, "register": 0, "unit": "%", "min": -1, "max": 100},
            second_gas={"address": 3, "register": 0, "unit": "%", "min": -1, "max": 100},
            humidity={"address": 4, "register": 0},
        )
    )
    """A register map to use in place of the built-in one."""


class BlueVCountSettings(ModbusSettings):
    order: Order = "DCBA"
    """The order of the bytes in its numbers."""
    channels: dict[str, Channel] = Field(
        default_factory=lambda: _floats(
            volume={"register": 1, "unit": "mL", "min": 0},
            pressure={"register": 5},
            temperature={"register": 9},
        )
    )
    """A register map to use in place of the built-in one."""


class BlueVary(ModbusDevice):
    """BlueSens BlueVary gas analyser over Modbus TCP."""

    settings_model = BlueVarySettings
    model = "BlueSens BlueVary"


class BlueVCount(ModbusDevice):
    """BlueSens BlueVCount gas volume counter."""

    settings_model = BlueVCountSettings
    factory_line = Line(38400, "8N2")
    model = "BlueSens BlueVCount"
