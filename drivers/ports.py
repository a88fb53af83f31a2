"""The names of ports and the settings of a serial line. No I/O."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from drivers.errors import NotSentError, Problem, SettingsError

_NETWORK = re.compile(r"(tcp|rtu\+tcp)://(\[[0-9a-f:]+\]|[\w.-]+)(?::([0-9]{1,5}))?/?", re.IGNORECASE)
_DEVICE = re.compile(r"(\.{0,2}/[^\x00-\x1f]+|(\\\\\.\\)?COM[0-9]+)", re.IGNORECASE)
_OPC_UA = re.compile(r"opc\.tcp://(\[[0-9a-f:]+\]|[\w.-]+)(?::([0-9]{1,5}))?(/[ -~]*)?", re.IGNORECASE)
_MODBUS_PORT, _OPC_UA_PORT = 502, 4840


@dataclass(frozen=True)
class Access:
    """How to open a session with an OPC UA server. `certificate` is the SHA-256 of the server's, in hex."""

    timeout_s: float = 4.0
    certificate: str | None = None
    username_env: str | None = None
    password_env: str | None = None
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)

    def problems(self, *, is_opc_ua: bool) -> list[Problem]:
        given = [
            key for key in ("certificate", "username_env", "password_env") if getattr(self, key) is not None
        ]
        if not is_opc_ua:
            return [((key,), 'is only for a port like "opc.tcp://host"; leave it out') for key in given]
        problems: list[Problem] = []
        if self.certificate is not None and not re.fullmatch("[0-9a-f]{64}", self.certificate):
            cure = "give the SHA-256 fingerprint of the server's certificate, as `hil scan` prints it"
            problems.append((("certificate",), f"is not 64 hex digits; {cure}"))
        if self.password_env and not self.username_env:
            problems.append((("password_env",), "a password needs a user name; add username_env"))
        return problems

    def login(self) -> tuple[str, str] | None:
        """Raises NotSentError if a variable is not set."""
        for variable in (self.username_env, self.password_env):
            if variable and variable not in self.environment:
                raise NotSentError(f"the variable {variable} is not set; set it, and run the command again")
        if not self.username_env:
            return None
        return self.environment[self.username_env], self.environment.get(self.password_env or "", "")


@dataclass(frozen=True)
class Port:
    """A parsed port. `name` is a device's path, an adapter's serial number, or a host."""

    kind: Literal["serial", "usb", "tcp", "rtu+tcp", "opc.tcp"]
    name: str
    number: int = 0
    path: str = ""
    access: Access = field(default_factory=Access, compare=False)

    @property
    def url(self) -> str:
        host = f"[{self.name}]" if ":" in self.name else self.name
        return f"{self.kind}://{host}:{self.number}{self.path}"

    @property
    def networked(self) -> bool:
        return self.kind in ("tcp", "rtu+tcp", "opc.tcp")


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
        kind: Literal["tcp", "rtu+tcp"] = "tcp" if match[1].lower() == "tcp" else "rtu+tcp"
        return Port(kind, match[2].strip("[]"), _tcp_port(match[3] or _MODBUS_PORT))
    if match := _OPC_UA.fullmatch(text):
        return Port("opc.tcp", match[1].strip("[]"), _tcp_port(match[2] or _OPC_UA_PORT), match[3] or "")
    if "://" in text and "@" in text:  # not repeated, as it may hold a password
        raise SettingsError([(("port",), "a login does not belong here; give username_env and password_env")])
    forms = '"/dev/ttyUSB0", "COM3", "usb:SERIAL", "tcp://host", "rtu+tcp://host:4001" or "opc.tcp://host"'
    raise SettingsError([(("port",), f'"{text}" is not a port; write it like {forms}; hil scan lists them')])


def _tcp_port(number: int | str) -> int:
    if not 1 <= int(number) <= 65535:
        raise SettingsError([(("port",), f"{number} is no TCP port; they run from 1 to 65535")])
    return int(number)
