"""An experiment's buses and devices, as plain data and as drivers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import drivers
from drivers.instrument import Instrument
from drivers.registry import create_instrument
from hil.errors import InputError, suggest
from hil.experiment.equipment import split_source
from hil.experiment.levels import Output
from hil.experiment.schema import Experiment, ExperimentFile


def wiring(file: ExperimentFile, ports: Mapping[str, str]) -> dict[str, Any]:
    """The bench as plain data, which is enough to make its outputs safe. `ports` replace the file's."""
    sources = [split_source(sensor.source) for sensor in file.sensors.values() if sensor.source]
    return {
        "buses": _buses(file, ports),
        "devices": {
            name: {
                "driver": device.driver,
                "bus": device.bus,
                "settings": device.settings,
                "channels": sorted({channel for source, channel in sources if source == name}),
            }
            for name, device in file.devices.items()
        },
        "pumps": {name: split_source(pump.source) for name, pump in file.pumps.items()},
        "outputs": {
            n: (*split_source(each.section.source), each.safe_values) for n, each in outputs_of(file).items()
        },
    }


def _buses(file: ExperimentFile, ports: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    return {name: bus.model_dump() | {"port": ports.get(name, bus.port)} for name, bus in file.buses.items()}


def outputs_of(file: ExperimentFile) -> dict[str, Output]:
    devices = assemble(file).devices if file.outputs else {}
    sources = {name: split_source(section.source) for name, section in file.outputs.items()}
    return {
        name: Output.of(name, file.outputs[name], devices[at].levels[level])
        for name, (at, level) in sources.items()
    }


@dataclass(frozen=True)
class Instruments:
    buses: dict[str, drivers.Bus]
    devices: dict[str, Instrument[Any]]


def assemble(file: ExperimentFile, ports: Mapping[str, str] | None = None) -> Instruments:
    """The buses and devices of a checked file, none of them opened. `ports` replace the file's."""
    buses = {name: drivers.Bus(**bus) for name, bus in _buses(file, ports or {}).items()}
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
        elif sensor.total:
            units[name] = sensor.unit or "mL"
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
