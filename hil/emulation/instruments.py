"""The lines and twins of one or several experiment files. What they name alike is made once."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from drivers import Bus, SettingsError
from drivers.ports import parse_port
from drivers.registry import create_instrument
from hil.errors import InputError
from hil.experiment.equipment import split_source
from hil.experiment.levels import Output
from hil.experiment.schema import Experiment
from hil.experiment.wiring import assemble, outputs_of, wiring
from plant_emulator.registry import twin_class
from plant_emulator.twin import Mount, Twin
from plant_emulator.wire import Wire
from plant_emulator.world import World


@dataclass
class Names:
    """What the plant calls one file's things. Those that it cannot share have its `prefix`."""

    prefix: str
    buses: dict[str, str] = field(default_factory=dict)
    devices: dict[str, str] = field(default_factory=dict)

    def of(self, kind: str, name: str) -> str:
        """`kind` is a fault's kind of target."""
        if "bus" in kind and name in self.buses:
            return self.buses[name]
        if "device" in kind and name in self.devices:
            return self.devices[name]
        return self.prefix + name


@dataclass
class _Device:
    name: str
    place: str
    driver: str
    bus: str
    settings: dict[str, Any]
    highest: dict[str, float] = field(default_factory=dict)


class SharedInstruments:
    """Buses with one port are one line, and devices of one driver and address on it are one twin.

    `experiments` are by their prefixes. A shared thing is called after the first file that has it.
    """

    def __init__(self, experiments: Mapping[str, Experiment], world: World) -> None:
        self.buses: dict[str, Bus] = {}
        self._lines: dict[Hashable, tuple[str, Bus, str]] = {}
        self._devices: dict[Hashable, _Device] = {}
        self.names = {prefix: self._add(each, Names(prefix)) for prefix, each in experiments.items()}
        self.twins = {device.name: self._twin(device, world) for device in self._devices.values()}
        self.wires = {name: self._wire(name, bus, world) for name, bus in self.buses.items()}

    def _add(self, experiment: Experiment, names: Names) -> Names:
        bench, outputs = assemble(experiment.file), outputs_of(experiment.file)
        for name, table in wiring(experiment.file, {})["buses"].items():
            bus, place = bench.buses[name], f"{experiment.path}: buses.{name}"
            port = parse_port(bus.port)
            called, first, where = self._lines.setdefault(port, (names.prefix + name, bus, place))
            if first.line != bus.line and not port.networked:
                raise InputError(
                    f"{place}: {bus.port} runs at {bus.line}, but at {first.line} in {where}; "
                    "give both the same baud and format"
                )
            names.buses[name] = called
            self.buses.setdefault(called, Bus(**table))
        for name, given in experiment.file.devices.items():
            place, line = f"{experiment.path}: devices.{name}", names.buses[given.bus]
            key = (line, given.driver, *bench.devices[name].addresses)
            device = self._devices.setdefault(
                key, _Device(names.prefix + name, place, given.driver, line, {})
            )
            device.settings = _merged(device.settings, given.settings, place, device.place)
            names.devices[name] = device.name
            for output in outputs.values():
                owner, level = split_source(output.section.source)
                if owner == name:
                    device.highest[level] = max(device.highest.get(level, 0.0), _highest(output))
        return names

    def _twin(self, device: _Device, world: World) -> Twin:
        if (kind := twin_class(device.driver)) is None:
            raise InputError(
                f'{device.place}.driver: "{device.driver}" has no emulated twin; '
                "its package can register one under the entry point hil.twins"
            )
        bus = self.buses[device.bus]
        try:
            settings = create_instrument(device.driver, bus, device.settings).settings
        except SettingsError as error:
            shared = f"{device.place}: another file uses {bus.port} too"
            raise InputError(*(f"{shared}, and {message}" for _, message in error.problems)) from None
        modbus_tcp = parse_port(bus.port).kind == "tcp"
        filled = settings.model_dump(by_alias=True)
        return kind(Mount(world, device.name, filled, modbus_tcp, device.settings, device.highest))

    def _wire(self, name: str, bus: Bus, world: World) -> Wire:
        on_it = [self.twins[device.name] for device in self._devices.values() if device.bus == name]
        late_s = bus.timeout_s + (bus.max_delay_s - bus.timeout_s) / 3
        return Wire(world, name, on_it, bus.line.baud, late_s)


def _highest(output: Output) -> float:
    if output.section.range:
        return output.range[1]
    value = "off" if output.section.value is None else output.value(output.section.value)
    return 0.0 if value == "off" else value


def _merged(ours: Mapping[str, Any], theirs: Mapping[str, Any], place: str, first: str) -> dict[str, Any]:
    """Each file may describe only the channels that it uses."""
    merged = dict(ours)
    for key, value in theirs.items():
        known = merged.setdefault(key, value)
        if isinstance(known, dict) and isinstance(value, dict):
            merged[key] = _merged(known, value, f"{place}.{key}", first)
        elif isinstance(known, list) and isinstance(value, list):
            merged[key] = known + [each for each in value if each not in known]
        elif known != value:
            raise InputError(
                f"{place}.{key}: is {value!r}, but {known!r} in {first}; one instrument has one value"
            )
    return merged
