"""Where alarms and live values are sent.

The experiment file is copied into every run, so it names environment variables and holds no secret.
No message here repeats a value that it refuses, since that value may be one.
"""

import re
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, model_validator

from hil.experiment.files import NamedFile
from hil.section import Section
from hil.units import Duration

_LEVEL = r"[\w.-]{1,80}"


def _check_variable(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Z_][A-Z0-9_]{0,63}", name)):
        raise ValueError(
            'give the name of an environment variable, in capitals, such as "HIL_SECRET", and put the value'
            " in that variable: this file is copied into the run"
        )
    return name


Variable = Annotated[str, BeforeValidator(_check_variable)]


@dataclass(frozen=True)
class Broker:
    """The parts of `mqtts://host:port/prefix`."""

    host: str
    port: int
    tls: bool
    prefix: str

    @classmethod
    def parse(cls, url: object) -> Self:
        if isinstance(url, str) and "@" in url:
            raise ValueError("credentials do not belong in the address; they come from the environment")
        wrong = ValueError('a broker looks like "mqtt://host", or with TLS like "mqtts://host:8883/lab2"')
        try:
            parts = urlsplit(str(url).strip())
            host, port, tls = parts.hostname or "", parts.port, parts.scheme == "mqtts"
            host.encode("idna")
        except ValueError:
            raise wrong from None
        prefix = parts.path.strip("/") or "hil"
        if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or re.search("[?#]", str(url)):
            raise wrong
        if not re.fullmatch(f"{_LEVEL}(/{_LEVEL}){{0,9}}", prefix):
            raise ValueError("a topic has only letters, digits, _, . and - between its slashes")
        return cls(host, port or (8883 if tls else 1883), tls, prefix)


def _check_url(url: object) -> object:
    Broker.parse(url)
    return url


def _check_reactor(name: object) -> object:
    if not (isinstance(name, str) and re.fullmatch(_LEVEL, name)):
        raise ValueError("a reactor's name has at most 80 letters, digits, _, . and -")
    return name


class NotifySection(Section):
    urls_env: Variable | None = None
    """The environment variable that holds Apprise URLs, separated by spaces."""
    least_severity: Literal["warning", "critical"] = "warning"
    """Which alarms are sent. With "warning", each start, pause and end of the run is sent too."""
    heartbeat_env: Variable | None = None
    """The environment variable that holds a URL to fetch for as long as the controller works."""
    heartbeat_every_s: Duration = Field(60.0, alias="heartbeat_every", ge=1)
    """How often to fetch it."""

    @model_validator(mode="after")
    def _sends_something(self) -> Self:
        if not (self.urls_env or self.heartbeat_env):
            raise ValueError('this sends nothing; add urls_env = "HIL_NOTIFY", or heartbeat_env')
        return self


class MqttSection(Section):
    url: Annotated[str, BeforeValidator(_check_url)]
    """The broker: "mqtt://host", or "mqtts://host" for TLS. A path replaces "hil" in the topics."""
    reactor: Annotated[str, BeforeValidator(_check_reactor)] | None = None
    """Its name in the topics. By default, the names of the PC and of the experiment."""
    username_env: Variable | None = None
    """The environment variable that holds the user name."""
    password_env: Variable | None = None
    """The environment variable that holds the password."""
    ca_file: NamedFile | None = None
    """The certificate that signed the broker's, if the system does not trust it already."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_env and not self.username_env:
            raise ValueError("a password needs a user name; add username_env")
        if self.ca_file and not Broker.parse(self.url).tls:
            raise ValueError('ca_file is for TLS; begin the url with "mqtts://"')
        return self
