"""What `hil check` and `hil scan` ask of devices, which runs may be using meanwhile. Moves nothing."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import drivers
from drivers.host import Host
from drivers.registry import create_instrument
from hil.bench.device import SharedDevice, measurements
from hil.bench.messages import Searched, Survey, Surveyed
from hil.bench.output import explain
from hil.bench.sharing import SharedPort

MODBUS_ANY = {"channels": {"value": {"register": 0}}}
MODBUS_DRIVERS: dict[str, dict[str, Any]] = {
    "hamilton-dencytee": {},
    "hamilton-ph": {},
    "hamilton-do": {},
    "alicat-modbus": {"unit": "SCCM"},
    "waveshare-relay": {},
    "waveshare-ai": {},
    "waveshare-ao": {"signal": "4-20mA", "pumps": {"1": {"max_rate_ml_min": 1}}},
}
"""Those that can tell their own instrument, with the settings that they need to try."""


def survey(device: SharedDevice, order: Survey) -> Surveyed:
    """In the device's own task."""
    instrument, bus = device.instrument, device.instrument.link.bus
    try:
        bus.open()
    except drivers.DeviceError as error:
        return Surveyed(order.device, port_error=explain(error))
    try:
        identity = device.identity if device.is_ready and device.identity else instrument.survey()
        readings = instrument.read(order.channels or list(instrument.channels)[:1])
        advice, limits = instrument.advise() if order.advise else [], {}
        for channel, pump in instrument.pumps.items():
            with suppress(drivers.DeviceError):  # this model lacks it
                limits[channel] = asdict(pump.limits)
    except Exception as error:  # a third party's driver can fail in any way
        return Surveyed(order.device, explain(error), line=str(bus.line), echoes=bus.echoes)
    outputs = list(device.outputs.items())
    holders = {channel: each.lease.terms.holder for (_, channel), each in outputs if not each.lease.is_over}
    found = asdict(identity), measurements(readings), limits, holders, advice
    return Surveyed(order.device, "", "", str(bus.line), bus.echoes, *found)


def search(port: SharedPort, addresses: Sequence[int], host: Host) -> Searched:
    """The devices that runs use, and on a Modbus line any other that answers. No other protocol is tried."""
    devices = list(port.devices)
    found = [
        {**device.table, "identity": asdict(device.identity or drivers.Identity("not answering"))}
        for device in devices
    ]
    if any(_speaks_modbus(device) for device in devices):
        found += [each for address in addresses for each in _ask(port, address, host)]
    return Searched({**asdict(port.bus.line), "echo": port.bus.echoes}, found)


def _speaks_modbus(device: SharedDevice) -> bool:
    driver = device.table["driver"]
    return driver == "modbus" or driver in MODBUS_DRIVERS or driver.startswith(("waveshare", "bluesens"))


def _ask(port: SharedPort, address: int, host: Host) -> Iterator[dict[str, Any]]:
    if anyone := _identify(port, "modbus", address, MODBUS_ANY, host):
        known = (_identify(port, driver, address, needs, host) for driver, needs in MODBUS_DRIVERS.items())
        yield next(filter(None, known), anyone)


def _identify(
    port: SharedPort, driver: str, address: int, assumed: dict[str, Any], host: Host
) -> dict[str, Any] | None:
    try:
        instrument = create_instrument(driver, port.bus, {"address": address} | assumed)
    except drivers.SettingsError:  # a run has this address, or this kind of device cannot
        return None
    instrument.link.silent = True  # so that silence is not asked again
    try:
        if not getattr(instrument, "ranges", lambda: True)():
            return None  # many devices have eight input registers, but only an analog input has their ranges
        identity = asdict(instrument.identify())
    except drivers.DeviceError:
        identity = None
    finally:
        instrument.link.leave(instrument.addresses)
    if identity is None:
        host.sleep(port.bus.timeout_s)  # the runs have the line for at least half of the time
        return None
    return {"driver": driver, "settings": {"address": address}, "assumed": assumed, "identity": identity}
