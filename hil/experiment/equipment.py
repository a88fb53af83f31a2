"""The bench: buses, the devices on them, and which channel plays which part."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ConfigDict, Field

import drivers
from drivers.registry import create_instrument
from hil.errors import suggest
from hil.experiment.calibration import Curve, PumpCalibration, SensorCalibration
from hil.experiment.derived import DeriveSection, check_derived
from hil.experiment.safety import Action
from hil.experiment.section import Place, Problem, Section
from hil.experiment.units import Duration

if TYPE_CHECKING:
    from drivers.instrument import Instrument
    from hil.experiment.schema import Experiment, ExperimentFile


class BusSection(Section):
    port: str
    """`/dev/ttyUSB0`, `COM3`, `usb:SERIAL`, `tcp://host:502` or `rtu+tcp://host:4001`."""
    baud: int | None = Field(None, gt=0)
    """By default, the factory setting of the devices on the bus."""
    format: str | None = None
    """Data bits, parity and stop bits, such as `8N2`. By default, the factory setting."""
    timeout_s: Duration | None = Field(None, alias="timeout")
    """How long to wait for a reply."""
    max_delay_s: Duration | None = Field(None, alias="max_delay")
    """The latest that a reply can ever come. After a time-out the line is drained until then."""
    echo: bool = False
    """Whether the adapter hears its own requests, as some RS-485 adapters do."""


class DeviceSection(Section):
    """Any further keys are the driver's settings."""

    model_config = ConfigDict(extra="allow")

    driver: str
    """The name of a driver."""
    bus: str
    """The bus that it is wired to."""

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class NoiseSection(Section):
    relative: float = Field(default=0.0, ge=0)
    """The standard deviation as a share of the value."""
    floor: float = Field(default=0.0, ge=0)
    """The least standard deviation, in the variable's unit."""
    bound: float | None = Field(default=None, ge=0)
    """An error that is never exceeded. Guaranteed bounds need it."""


class SensorSection(Section):
    """A sensor named after a symbol of the model feeds the observers. Any other is recorded and shown."""

    source: str | None = None
    """`device.channel`. Leave it out for a variable that comes only from files or lab samples."""
    derive: DeriveSection | None = None
    """In place of `source`: a gas exchange rate, worked out from other sensors."""
    calibration: SensorCalibration = Curve()
    """How a reading becomes the value, or the name of a file from `hil calibrate`."""
    unit: str | None = None
    """The unit after calibration. By default the model's, or else the channel's."""
    noise: NoiseSection = NoiseSection()
    """The error of the calibrated value."""
    range: tuple[float, float] | None = None
    """A value outside `[lowest, highest]` is a bad reading."""
    stale_after_s: Duration | None = Field(None, alias="stale_after")
    """The sensor is at fault after this long without a good reading. By default three cycles."""
    frozen_after_s: Duration | None = Field(None, alias="frozen_after")
    """The sensor is at fault when its reading stays exactly the same this long. By default never."""
    on_fault: Action = "warn"
    """What to do while it is stale or frozen. By default `warn`, but `pause` for the vessel's own sensor."""

    @property
    def live(self) -> bool:
        """Whether a run gets a reading of it in every cycle."""
        return self.source is not None or self.derive is not None


class PumpSection(Section):
    source: str
    """`device.pump`, such as `pump.1` for a device's first channel."""
    role: Literal["feed", "harvest"] | None = None
    """By default `harvest` if the pump's name starts with that word, and otherwise `feed`."""
    calibration: PumpCalibration = 1.0
    """The mL really delivered for each mL that the pump is told, or a file from `hil calibrate`."""
    medium: dict[str, float] = Field(default_factory=dict)
    """The model's inputs in this pump's bottle, such as `{ S_in = 200 }`, where feeds differ."""

    @property
    def factor(self) -> float:
        return self.calibration


def split_source(source: str) -> tuple[str, str]:
    """The device and the channel that a `source` names."""
    device, _, channel = source.partition(".")
    return device, channel


def wiring(file: "ExperimentFile", ports: Mapping[str, str]) -> dict[str, Any]:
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
class Bench:
    buses: dict[str, drivers.Bus]
    devices: dict[str, "Instrument[Any]"]


def assemble(file: "ExperimentFile", ports: Mapping[str, str] | None = None) -> Bench:
    """The buses and devices of a checked file, none of them opened. `ports` replace the file's."""
    buses = {name: drivers.Bus(**bus) for name, bus in wiring(file, ports or {})["buses"].items()}
    devices = file.devices.items()
    return Bench(buses, {name: create_instrument(d.driver, buses[d.bus], d.settings) for name, d in devices})


def sensor_units(experiment: "Experiment") -> dict[str, str]:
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


def check_derived_sensors(experiment: "Experiment") -> Iterator[Problem]:
    try:
        units = sensor_units(experiment)
    except (drivers.SettingsError, KeyError):
        units = {}  # check_equipment reports why
    return check_derived(experiment.file, units)


def check_equipment(file: "ExperimentFile") -> Iterator[Problem]:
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
            devices[name] = drivers.create_device(device.driver, line, device.settings)
        except drivers.SettingsError as error:
            yield from (Problem(("devices", name, *key), message) for key, message in error.problems)
    for name, sensor in file.sensors.items():
        if sensor.source is not None:
            offered = {key: list(device.channels) for key, device in devices.items()}
            yield from _check_source(file, ("sensors", name, "source"), sensor.source, offered)
        if sensor.range and sensor.range[0] >= sensor.range[1]:
            yield Problem(("sensors", name, "range"), "write the lowest value first")
    for name, pump in file.pumps.items():
        offered = {key: list(device.pumps) for key, device in devices.items()}
        yield from _check_source(file, ("pumps", name, "source"), pump.source, offered)
        if (first := next(n for n, other in file.pumps.items() if other.source == pump.source)) != name:
            yield Problem(("pumps", name, "source"), f'"{first}" uses this channel; each pump needs its own')


def _check_source(
    file: "ExperimentFile", place: Place, source: str, offered: Mapping[str, list[str]]
) -> Iterator[Problem]:
    device, channel = split_source(source)
    if device not in file.devices:
        message = f'there is no device "{device}"; {suggest(device, file.devices)}'
        yield Problem(place, message, ("devices", device))
    elif device in offered and channel not in offered[device]:
        sources = [f"{device}.{name}" for name in offered[device]]
        yield Problem(place, f'there is no "{source}" among the {place[0]}; {suggest(source, sources)}')
