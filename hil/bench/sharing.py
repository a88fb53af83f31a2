"""Which ports are open, who is on each, and whether a newcomer fits in with them."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import drivers
from drivers.host import THIS_PC, Host
from drivers.instrument import Instrument
from drivers.ports import parse_port
from drivers.registry import create_instrument
from drivers.transports import find_adapter
from hil.bench.device import SharedDevice, describe
from hil.bench.lease import Lease
from hil.bench.messages import Traced

Problem = tuple[list[str], str]
_ACCESS = ("certificate", "username_env")


class Tracers(dict[Lease, str]):
    """Those who want a bus's traffic, and their names for it. While there are none, the bus notes nothing."""

    def __call__(self, line: str) -> None:
        for lease, name in list(self.items()):
            lease.tell(Traced(name, line))


@dataclass
class SharedPort:
    bus: drivers.Bus
    settings: dict[str, Any]
    tracers: Tracers
    environment: dict[str, str]
    devices: list[SharedDevice] = field(default_factory=list)

    @property
    def holder(self) -> str:
        """One of those who use it, or nobody if it is about to be closed."""
        return next((lease.terms.holder for device in self.devices for lease in device.users), "")


@dataclass(frozen=True)
class Wish:
    """One device of a client, made on a bus of its own so that its settings can be compared."""

    name: str
    table: Mapping[str, Any]
    port: str  # the same for all names of one port
    settings: Mapping[str, Any]  # of its bus
    model: Instrument[Any]


def port_key(name: str, host: Host) -> str:
    port = parse_port(name)
    if port.networked:
        return f"{'127.0.0.1' if port.name == 'localhost' else port.name.casefold()}:{port.number}"
    name = port.name
    if port.kind == "usb" and host is THIS_PC:
        with suppress(drivers.DeviceError):
            name = find_adapter(port.name)
    return os.path.realpath(name) if "/" in name else name.removeprefix("\\\\.\\").upper()


def wishes(wiring: Mapping[str, Any], host: Host) -> list[Wish]:
    """Imports the drivers, which takes a while. Raises SettingsError."""
    buses = {name: drivers.Bus(**settings) for name, settings in wiring["buses"].items()}
    return [
        Wish(
            name,
            table,
            port_key(buses[table["bus"]].port, host),
            wiring["buses"][table["bus"]],
            create_instrument(table["driver"], buses[table["bus"]], table["settings"]),
        )
        for name, table in wiring["devices"].items()
    ]


class Ports:
    """Call it with `lock` held."""

    def __init__(self, host: Host, lock: threading.RLock) -> None:
        self._host, self._lock = host, lock
        self.open: dict[str, SharedPort] = {}

    def port(self, key: str, name: str) -> SharedPort | None:
        """By its name too, since an adapter that came back from an unplug may have another path."""
        return self.open.get(key) or next(
            (each for each in self.open.values() if each.bus.port == name), None
        )

    def find(self, wish: Wish) -> SharedDevice | None:
        port = self.port(wish.port, wish.settings["port"])
        for device in port.devices if port else ():
            ours, theirs = wish.model.addresses, device.instrument.addresses
            if not (ours and theirs) or set(ours) & set(theirs):
                return device
        return None

    def conflicts(self, wish: Wish, identity: str) -> Iterator[tuple[Problem, bool]]:
        """Each with whether it lasts, or is only with a port that is about to be closed."""
        if (port := self.port(wish.port, wish.settings["port"])) is None:
            return
        holder, bus, lasts = port.holder or "an earlier run", wish.model.link.bus, bool(port.holder)
        place = ["buses", wish.table["bus"]]
        if "://" not in bus.port and bus.line != port.bus.line:
            message = f"{holder} has this port at {port.bus.line}, not {bus.line}; give both the same"
            yield (place, message), lasts
        elif key := next((key for key in _ACCESS if wish.settings.get(key) != port.settings.get(key)), None):
            yield (place, f"{holder} reaches this server with another {key}; give both the same"), lasts
        elif not lasts and {**wish.settings, "port": ""} != {**port.settings, "port": ""}:
            yield (place, f"{holder} has not let go of this port yet; try again"), False
        if (device := self.find(wish)) is None:
            return
        holder = next((lease.terms.holder for lease in device.users), "")
        place, lasts, holder = ["devices", wish.name], bool(holder), holder or "an earlier run"
        ours, theirs = (
            wish.model.settings.model_dump(by_alias=True),
            device.instrument.settings.model_dump(by_alias=True),
        )
        if wish.table["driver"] != device.table["driver"]:
            yield (place, f"{holder} has a {device.table['driver']} there; check the port and address"), lasts
        elif key := next((key for key in ours if ours[key] != theirs[key]), None):
            cure = "runs that share a device must set it alike"
            yield (place, f"{holder} uses it with {key} = {theirs[key]}, not {ours[key]}; {cure}"), lasts
        elif device.identity and identity and (found := describe(device.identity)) != identity:
            cure = "swap the cables back, or accept it with `hil resume --apply`"
            yield (place, f"{found} answers in place of {identity}; {cure}"), lasts

    def take(self, wish: Wish, logins: Mapping[str, str]) -> tuple[SharedPort, SharedDevice]:
        """Raises SettingsError if it does not fit on the bus."""
        if (port := self.port(wish.port, wish.settings["port"])) is None:
            tracers, environment = Tracers(), dict(os.environ)
            # Given outright, so that a device which leaves the factory with another line may join.
            line = {} if "://" in wish.settings["port"] else asdict(wish.model.link.bus.line)
            bus = drivers.Bus(
                **{**wish.settings, **line}, environment=environment, trace=tracers, host=self._host
            )
            port = SharedPort(bus, dict(wish.settings), tracers, environment)
        port.environment.update(logins)
        own = wish.model.link.bus  # a line that is shared is as patient as the most patient of its users
        port.bus.timeout_s = max(port.bus.timeout_s, own.timeout_s)
        port.bus.max_delay_s = max(port.bus.max_delay_s, own.max_delay_s)
        port.bus.gap_s = max(port.bus.gap_s, own.gap_s)
        port.bus.settle_s = max(port.bus.settle_s, own.settle_s)
        if (device := self.find(wish)) is None:
            instrument = create_instrument(wish.table["driver"], port.bus, wish.table["settings"])
            device = SharedDevice(self._host, self._lock, instrument, wish.table)
            if not any(each is port for each in self.open.values()):
                self.open[wish.port] = port
            port.devices.append(device)
            self._host.spawn(lambda: self._serve(port, device))
        return port, device

    def _serve(self, port: SharedPort, device: SharedDevice) -> None:
        def may_go() -> bool:
            port.devices.remove(device)
            device.instrument.link.leave(device.instrument.addresses)
            return True

        device.serve(may_go)
        if not port.devices:
            port.bus.close()
            with self._lock:
                if not port.devices:
                    self.open = {key: each for key, each in self.open.items() if each is not port}
