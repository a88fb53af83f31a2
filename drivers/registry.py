"""Drivers by name. Each is imported only when it is asked for."""

import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from drivers.bus import Bus
from drivers.errors import SettingsError, nearest
from drivers.interface import Device

if TYPE_CHECKING:
    from drivers.instrument import Instrument

ENTRY_POINT_GROUP = "hil.drivers"

SHIPPED = {
    "modbus": "modbus:ModbusDevice",
    "opc-ua": "opc_ua:OpcUa",
    "hamilton-dencytee": "hamilton:Dencytee",
    "hamilton-ph": "hamilton:ArcPh",
    "hamilton-do": "hamilton:VisiFerm",
    "ismatec-reglo-icc": "reglo:RegloIcc",
    "atlas-ezo-ph": "atlas:EzoPh",
    "atlas-ezo-do": "atlas:EzoDo",
    "atlas-ezo-rtd": "atlas:EzoRtd",
    "atlas-ezo-co2": "atlas:EzoCo2",
    "atlas-ezo-pmp": "atlas_pump:EzoPump",
    "new-era-ne1000": "new_era:NewEra",
    "masterflex": "masterflex:Masterflex",
    "masterflex-usb": "masterflex_usb:MasterflexUsb",
    "watson-marlow": "watson_marlow:WatsonMarlow",
    "longer": "longer:Longer",
    "alicat": "alicat:Alicat",
    "alicat-modbus": "alicat:AlicatModbus",
    "bluesens-bluevary": "bluesens:BlueVary",
    "bluesens-bluevcount": "bluesens:BlueVCount",
    "mettler-sics": "balances:MettlerSics",
    "sartorius-sbi": "balances:SartoriusSbi",
    "waveshare-ao": "waveshare:WaveshareOutput",
    "waveshare-ai": "waveshare:WaveshareInput",
    "waveshare-relay": "relay:WaveshareRelay",
    "ika": "ika:Ika",
    "heidolph-hotplate": "heidolph:HeidolphHotplate",
    "heidolph-overhead": "heidolph:HeidolphOverhead",
    "julabo": "circulators:Julabo",
    "lauda": "circulators:Lauda",
    "huber": "circulators:Huber",
}


def _plug_ins() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)}


def driver_names() -> list[str]:
    """The shipped drivers, and those that other installed packages register."""
    return sorted({*SHIPPED, *_plug_ins()})


def driver_class(driver: str) -> "type[Instrument[Any]]":
    """Raises SettingsError if there is no such driver, or it cannot be imported."""
    target = f"drivers.devices.{SHIPPED[driver]}" if driver in SHIPPED else _plug_ins().get(driver)
    if target is None:
        raise SettingsError([(("driver",), f'unknown driver "{driver}"; {nearest(driver, driver_names())}')])
    from drivers.instrument import Instrument

    try:
        found: type[Instrument[Any]] = pkgutil.resolve_name(target)
        if not issubclass(found, Instrument):
            raise TypeError("it is no subclass of drivers.toolkit.Instrument")
    except Exception as error:  # another package's code can fail in any way
        message = f'the driver "{driver}" ({target}) failed to load: {error!r}; reinstall its package'
        raise SettingsError([(("driver",), message)]) from error
    return found


def create_device(driver: str, bus: Bus, settings: Mapping[str, Any]) -> Device:
    """Put a device on a bus, sending nothing. Raises SettingsError with all that is wrong."""
    return create_instrument(driver, bus, settings)


def create_instrument(driver: str, bus: Bus, settings: Mapping[str, Any]) -> "Instrument[Any]":
    """`create_device` for the bench tools, which need more of a device than the controller does."""
    from drivers.settings import validate

    kind = driver_class(driver)
    device = kind(bus, validate(kind.settings_model, settings))
    device.link.join(driver, device.factory_line, device.addresses)
    return device
