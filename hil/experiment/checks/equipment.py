"""Whether the buses, devices, sensors and pumps fit together."""

from collections.abc import Iterator, Mapping

import drivers
from drivers.ports import parse_port
from drivers.registry import create_instrument, driver_class
from hil.errors import suggest
from hil.experiment.equipment import split_source
from hil.experiment.schema import ExperimentFile
from hil.section import Place, Problem


def check_equipment(file: ExperimentFile) -> Iterator[Problem]:
    """Make each bus and device, which sends nothing, and follow each source to its channel."""
    buses, devices = {}, {}
    for name, bus in file.buses.items():
        try:
            buses[name] = drivers.Bus(**bus.model_dump())
        except drivers.SettingsError as error:
            yield from (Problem(("buses", name, *key), message) for key, message in error.problems)
        if (first := next(n for n, other in file.buses.items() if other.port == bus.port)) != name:
            yield Problem(("buses", name, "port"), f'is the port of "{first}" too; use that one bus for both')
    for name, device in file.devices.items():
        if device.bus not in file.buses:
            message = f'there is no bus "{device.bus}"; {suggest(device.bus, file.buses)}'
            yield Problem(("devices", name, "bus"), message, ("buses", device.bus))
        try:
            line = buses.get(device.bus) or drivers.Bus("COM1")
            devices[name] = create_instrument(device.driver, line, device.settings)
        except drivers.SettingsError as error:
            yield from (Problem(("devices", name, *key), message) for key, message in error.problems)
        else:
            if device.bus in buses and (mismatch := _mismatch(device.driver, line)):
                yield Problem(("devices", name, "bus"), mismatch)
    for name, sensor in file.sensors.items():
        if sensor.source is not None:
            offered = {key: list(device.channels) for key, device in devices.items()}
            yield from _check_source(file, ("sensors", name, "source"), sensor.source, offered)
        if sensor.total is not None and (sensor.source or sensor.derive):
            yield Problem(("sensors", name, "total"), 'a sensor has one of "source", "derive" and "total"')
        elif sensor.total is not None and sensor.total not in file.pumps:
            message = f'there is no pump "{sensor.total}"; {suggest(sensor.total, file.pumps)}'
            yield Problem(("sensors", name, "total"), message, ("pumps", sensor.total))
        if sensor.range and sensor.range[0] >= sensor.range[1]:
            yield Problem(("sensors", name, "range"), "write the lowest value first")
    for name, pump in file.pumps.items():
        offered = {key: list(device.pumps) for key, device in devices.items()}
        yield from _check_source(file, ("pumps", name, "source"), pump.source, offered)
        if (first := next(n for n, other in file.pumps.items() if other.source == pump.source)) != name:
            yield Problem(("pumps", name, "source"), f'"{first}" uses this channel; each pump needs its own')
        device_name, channel = split_source(pump.source)
        if channel in offered.get(device_name, ()):
            level = devices[device_name].levels.get(channel)
            if not (level and level.is_timed):
                if pump.flow_ml_s:
                    yield Problem(("pumps", name, "flow"), "is only for a pump on a relay; remove it")
            elif not pump.model_fields_set & {"flow_ml_s", "calibration"}:
                cure = 'add what it gives while it is on, such as flow = "3 mL/min"'
                yield Problem(("pumps", name), f"a relay cannot know its pump; {cure}")
    driven = {n: each.source for n, each in file.pumps.items()} | {
        n: each.source for n, each in file.outputs.items()
    }
    for name, output in file.outputs.items():
        offered = {key: list(device.levels) for key, device in devices.items()}
        yield from _check_source(file, ("outputs", name, "source"), output.source, offered)
        if (first := next(n for n, source in driven.items() if source == output.source)) != name:
            yield Problem(
                ("outputs", name, "source"), f'"{first}" uses this channel; each output needs its own'
            )


def _mismatch(driver: str, bus: drivers.Bus) -> str:
    speaks_opc_ua = driver_class(driver).speaks_opc_ua
    if speaks_opc_ua == (parse_port(bus.port).kind == "opc.tcp"):
        return ""
    cause = 'needs a port like "opc.tcp://host:4840"' if speaks_opc_ua else "does not speak OPC UA"
    return f'the driver "{driver}" {cause}; give it a bus of the right kind'


def _check_source(
    file: ExperimentFile, place: Place, source: str, offered: Mapping[str, list[str]]
) -> Iterator[Problem]:
    device, channel = split_source(source)
    if device not in file.devices:
        message = f'there is no device "{device}"; {suggest(device, file.devices)}'
        yield Problem(place, message, ("devices", device))
    elif device in offered and channel not in offered[device]:
        sources = [f"{device}.{name}" for name in offered[device]]
        yield Problem(place, f'there is no "{source}" among the {place[0]}; {suggest(source, sources)}')
