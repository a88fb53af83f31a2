"""From an experiment's file to its vessel and tubes, and the ports at which its wires are served."""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial

from drivers import Bus
from drivers.ports import parse_port
from hil.emulation.culture import TrueCulture
from hil.emulation.metabolism import Metabolism
from hil.emulation.reactor import Parts
from hil.errors import import_extra
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from plant_emulator.outlet import Outlet, TcpOutlet
from plant_emulator.reactor import Reactor
from plant_emulator.surroundings import Surroundings
from plant_emulator.twin import Twin
from plant_emulator.vessel import Tube, Vessel
from plant_emulator.world import World

_HEADROOM = 1.25  # the brim, as a multiple of the greatest volume allowed


def make_vessel(
    experiment: Experiment,
    twins: Mapping[str, Twin],
    world: World,
    culture: TrueCulture | None,
    parts: Parts,
    prefix: str,
) -> Vessel:
    file = experiment.file
    volume_ml, highest_ml = (file.vessel.volume_ml, file.vessel.highest_ml) if file.vessel else (1e3, 1e3)
    tubes = {}
    for name, pump in file.pumps.items():
        device, channel = split_source(pump.source)
        feeds = name in experiment.inflows
        bottle_ml = (file.bottles[name].volume_ml if feeds else 0.0) if name in file.bottles else None
        gain = file.emulator.pumps.get(name, pump.calibration) * (pump.factor / pump.calibration)
        tubes[name] = Tube(twins[device].motors[channel], feeds, gain, bottle_ml)
        if file.vessel and file.vessel.harvest == "dip-tube" and name in experiment.harvest_pumps:
            tubes[name].reach_ml = volume_ml
    return Vessel(
        world,
        volume_ml,
        _HEADROOM * highest_ml,
        tubes,
        culture,
        prefix=prefix,
        window_s=file.timing.cycle_s,
        evaporation_ml_s=file.emulator.evaporation_ml_s or 0.0,
        surroundings=_surroundings(experiment, twins, world, culture, parts),
    )


def _surroundings(
    experiment: Experiment, twins: Mapping[str, Twin], world: World, culture: TrueCulture | None, parts: Parts
) -> Surroundings | None:
    file, design = experiment.file, parts.design()
    metabolism = Metabolism(experiment, culture, parts) if culture and (design or file.outputs) else None
    names = [*parts.outputs, *(metabolism.levels if metabolism else ())]
    if not (design or names):
        return None
    sources = {name: split_source(file.outputs[name].source) for name in names}
    return Surroundings(
        world,
        {name: (twins[device], level) for name, (device, level) in sources.items()},
        Reactor(world, design) if design else None,
        metabolism,
        evaporates=parts.is_gassed and file.emulator.evaporation_ml_s is None,
    )


def make_outlet(name: str, bus: Bus, twins: Iterable[Twin], *, keep_port: bool) -> Outlet:
    """A port of the bus's kind. With `keep_port`, the very one if it is on this PC's loopback and free."""
    port = parse_port(bus.port)
    if port.networked:
        make: Callable[[int], Outlet] = partial(TcpOutlet, port.kind)
        if port.kind == "opc.tcp":
            import_extra("asyncua", "opcua")
            from plant_emulator.opcua_outlet import OpcUaOutlet

            make = partial(OpcUaOutlet, twins)
        if keep_port and port.name in ("localhost", "127.0.0.1"):
            with suppress(OSError):
                return make(port.number)
        return make(0)
    if sys.platform == "win32":
        return TcpOutlet("rtu+tcp")
    else:  # noqa: RET505  (mypy follows the platform only through an else)
        from plant_emulator.pseudo_terminal import TerminalOutlet

        return TerminalOutlet(name.replace(" ", "-"))
