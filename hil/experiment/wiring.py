"""An experiment's buses and devices, as plain data and as drivers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import drivers
from drivers.instrument import Instrument
from drivers.registry import create_instrument
from hil.errors import InputError, suggest
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment, ExperimentFile


def wiring(file: ExperimentFile, ports: Mapping[str, str]) -> dict[str, Any]:
    """The bench as plain data, which is enough to stop its pumps. `ports` replace the file's."""
    return {
        "buses": {
            name: bus.model_dump() | {"port": ports.get(name, bus.port)} for name, bus in file.buses.items()
        },
        "devices": {
            name: {"driver": device.driver, "bus": device.bus, "settings": device.settings}
            for name, device in file.devices.items()
        },
        "pumps": {name: split_source(pump.source) for name, pump in file.pumps.items()},
    }


@dataclass(frozen=True)
class Instruments:
    buses: dict[str, drivers.Bus]
    devices: dict[str, Instrument[Any]]


def assemble(file: ExperimentFile, ports: Mapping[str, str] | None = None) -> Instruments:
    """The buses and devices of a checked file, none of them opened. `ports` replace the file's."""
    buses = {name: drivers.Bus(**bus) for name, bus in wiring(file, ports or {})["buses"].items()}
    devices = file.devices.items()
    return Instruments(
        buses, {name: create_instrument(d.driver, buses[d.bus], d.settings) for name, d in devices}
    )


def sensor_units(experiment: Experiment) -> dict[str, str]:
    """The unit of each live sensor's calibrated value."""
    file, model, units = experiment.file, experiment.model, {}
    symbols: dict[str, Any] = {**model.inputs, **model.states, **model.outputs} if model else {}
    devices = assemble(file).devices
    for name, sensor in file.sensors.items():
        if sensor.source:
            device, channel = split_source(sensor.source)
            units[name] = sensor.unit or devices[device].channels[channel]
        elif sensor.derive:
            units[name] = sensor.unit or sensor.derive.unit
    return {name: symbols[name].unit if name in symbols else unit for name, unit in units.items()}


def check_ports(experiment: Experiment, ports: dict[str, str]) -> None:
    for bus, port in ports.items():
        if bus not in experiment.file.buses:
            raise InputError(f'--port: there is no bus "{bus}"; {suggest(bus, experiment.file.buses)}')
        try:
            drivers.Bus(port)
        except drivers.SettingsError as error:
            raise InputError(*(f"--port: {message}" for _, message in error.problems)) from None
