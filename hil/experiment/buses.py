"""A bus: a port, and the manners that its line needs."""

from pydantic import Field

from hil.experiment.outreach import Variable
from hil.section import Section
from hil.units import Duration


class BusSection(Section):
    port: str
    """`/dev/ttyUSB0`, `COM3`, `usb:SERIAL`, `tcp://host:502`, `rtu+tcp://host:4001` or `opc.tcp://host`."""
    baud: int | None = Field(None, gt=0)
    """By default, the factory setting of the devices on the bus."""
    format: str | None = None
    """Data bits, parity and stop bits, such as `8N2`. By default, the factory setting."""
    timeout_s: Duration | None = Field(None, alias="timeout")
    """How long to wait for a reply. By default 0.5 s, or 4 s for OPC UA."""
    max_delay_s: Duration | None = Field(None, alias="max_delay")
    """The latest that a reply can ever come. After a time-out the line is drained until then."""
    gap_s: Duration = Field(0.0, alias="gap")
    """A pause before each request, for a device that misses one that follows its reply too closely."""
    settle_s: Duration = Field(0.0, alias="settle")
    """A pause after opening the port, for a device that is deaf at first."""
    echo: bool = False
    """Whether the adapter hears its own requests, as some RS-485 adapters do."""
    certificate: str | None = None
    """The SHA-256 fingerprint of an OPC UA server's certificate. It turns encryption on."""
    username_env: Variable | None = None
    """The environment variable that holds the user name for an OPC UA server."""
    password_env: Variable | None = None
    """The environment variable that holds the password."""
