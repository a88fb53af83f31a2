"""From an experiment's bench to twins, tubes, wires and the ports at which they are served."""

import sys
from collections.abc import Mapping
from contextlib import suppress

from drivers import Bus
from drivers.ports import parse_port
from hil.emulation.culture import TrueCulture
from hil.errors import InputError
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import Instruments
from plant_emulator.outlet import Outlet, TcpOutlet
from plant_emulator.registry import twin_class
from plant_emulator.twin import Mount, Twin
from plant_emulator.vessel import Tube, Vessel
from plant_emulator.wire import Wire
from plant_emulator.world import World

_HEADROOM = 1.25  # the brim, as a multiple of the greatest volume allowed


def make_twins(experiment: Experiment, bench: Instruments, world: World) -> dict[str, Twin]:
    twins = {}
    for name, device in experiment.file.devices.items():
        if (kind := twin_class(device.driver)) is None:
            raise InputError(
                f'{experiment.path}: devices.{name}.driver: "{device.driver}" has no emulated twin; '
                "its package can register one under the entry point hil.twins"
            )
        settings = bench.devices[name].settings.model_dump(by_alias=True)
        modbus_tcp = parse_port(bench.buses[device.bus].port).kind == "tcp"
        twins[name] = kind(Mount(world, name, settings, modbus_tcp, given=device.settings))
    return twins


def make_vessel(
    experiment: Experiment, twins: Mapping[str, Twin], world: World, culture: TrueCulture | None
) -> Vessel:
    file = experiment.file
    volume_ml, highest_ml = (file.vessel.volume_ml, file.vessel.highest_ml) if file.vessel else (1e3, 1e3)
    tubes = {}
    for name, pump in file.pumps.items():
        device, channel = split_source(pump.source)
        feeds = name in experiment.feed_pumps
        bottle_ml = (file.bottles[name].volume_ml if feeds else 0.0) if name in file.bottles else None
        gain = file.emulator.pumps.get(name, pump.factor)
        tubes[name] = Tube(twins[device].motors[channel], feeds, gain, bottle_ml)
        if file.vessel and file.vessel.harvest == "dip-tube":
            tubes[name].reach_ml = volume_ml
    return Vessel(
        world, volume_ml, _HEADROOM * highest_ml, tubes, culture, culture.initial if culture else ()
    )


def make_wire(experiment: Experiment, name: str, bus: Bus, twins: Mapping[str, Twin], world: World) -> Wire:
    on_it = [twins[key] for key, device in experiment.file.devices.items() if device.bus == name]
    late_s = bus.timeout_s + (bus.max_delay_s - bus.timeout_s) / 3
    return Wire(world, name, on_it, bus.line.baud, late_s)


def make_outlet(name: str, bus: Bus, *, keep_port: bool) -> Outlet:
    """A port of the bus's kind. With `keep_port`, the very one if it is on this PC's loopback and free."""
    port = parse_port(bus.port)
    if port.networked:
        if keep_port and port.name in ("localhost", "127.0.0.1"):
            with suppress(OSError):
                return TcpOutlet(port.kind, port.number)
        return TcpOutlet(port.kind)
    if sys.platform == "win32":
        return TcpOutlet("rtu+tcp")
    else:  # noqa: RET505  (mypy follows the platform only through an else)
        from plant_emulator.pseudo_terminal import TerminalOutlet

        return TerminalOutlet(name.replace(" ", "-"))
