"""The names of ports and the settings of a serial line. No I/O."""

import re
from dataclasses import dataclass
from typing import Literal

from drivers.errors import SettingsError

_NETWORK = re.compile(r"(tcp|rtu\+tcp)://(\[[0-9a-f:]+\]|[\w.-]+)(?::([0-9]{1,5}))?/?", re.IGNORECASE)
_DEVICE = re.compile(r"(\.{0,2}/[^\x00-\x1f]+|(\\\\\.\\)?COM[0-9]+)", re.IGNORECASE)
_MODBUS_PORT = 502


@dataclass(frozen=True)
class Port:
    """A parsed port. `name` is a device's path, an adapter's serial number, or a host."""

    kind: Literal["serial", "usb", "tcp", "rtu+tcp"]
    name: str
    number: int = 0

    @property
    def networked(self) -> bool:
        return self.kind in ("tcp", "rtu+tcp")


@dataclass(frozen=True)
class Line:
    """A serial line's speed, and its format: data bits, parity and stop bits."""

    baud: int = 9600
    format: str = "8N1"

    def __str__(self) -> str:
        return f"{self.baud} {self.format}"

    @property
    def character_s(self) -> float:
        return 11 / self.baud

    @property
    def frame_gap_s(self) -> float:
        """The silence that Modbus RTU demands between frames."""
        return max(3.5 * self.character_s, 0.00175)


def parse_port(text: str) -> Port:
    """Raises SettingsError if the text names no port."""
    if _DEVICE.fullmatch(text):
        return Port("serial", text)
    if text.lower().startswith("usb:") and text[4:].strip():
        return Port("usb", text[4:].strip())
    if match := _NETWORK.fullmatch(text):
        host, number = match[2].strip("[]"), int(match[3] or _MODBUS_PORT)
        if not 1 <= number <= 65535:
            raise SettingsError([(("port",), f"{number} is no TCP port; they run from 1 to 65535")])
        return Port("tcp" if match[1].lower() == "tcp" else "rtu+tcp", host, number)
    forms = '"/dev/ttyUSB0", "COM3", "usb:SERIAL", "tcp://host:502" or "rtu+tcp://host:4001"'
    raise SettingsError([(("port",), f'"{text}" is not a port; write it like {forms}; hil scan lists them')])
