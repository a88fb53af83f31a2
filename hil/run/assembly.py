"""Puts a controller together, on real ports or an emulator's. Only this module knows which."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers import Protection
from hil.alerts.outlets import open_outlets
from hil.control.bench import Bench
from hil.control.clock import Clock, WallClock
from hil.control.controller import Controller
from hil.control.events import EventLog, Listener
from hil.control.guard import Guard
from hil.control.orders import Orders
from hil.control.scheduler import Scheduler
from hil.control.supervisor import Supervisor
from hil.control.wiring import wire
from hil.experiment.schema import Experiment
from hil.experiment.wiring import wiring
from hil.record import commands
from hil.record.directory import RunDirectory
from hil.record.journal import Journal
from hil.record.status import Manifest
from hil.record.trace import WireTrace

Playback = dict[str, tuple[list[float], list[float]]]


@dataclass
class Surroundings:
    """All that a controller needs but its run directory, which is made only once the devices answer."""

    clock: Clock
    bench: Bench
    log: EventLog
    extra_orders: dict[str, Callable[..., str]]


@contextmanager
def surroundings(
    experiment: Experiment,
    manifest: Manifest,
    folder: Path,
    listeners: Sequence[Listener],
    playback: Playback | None,
    clock_state: dict[str, Any] | None = None,
) -> Iterator[Surroundings]:
    options = manifest["options"]
    with ExitStack() as stack:
        clock: Clock = WallClock(None if options["emulate"] else clock_state)
        ports, extra_orders = options["ports"], {}
        if options["emulate"]:
            from hil.emulation.rig import Rig
            from hil.run.emulated_time import EmulatedClock

            rig = stack.enter_context(Rig(experiment, seed=options["seed"], playback=playback))
            clock = EmulatedClock(
                rig, options["speed"], manifest["started_utc"], manifest["cycle_s"], clock_state
            )
            ports, extra_orders = rig.ports, {"inject": clock.inject}
        log = EventLog(clock)
        outlets = open_outlets(experiment, manifest, lambda text: log("device", "warning", "notify", text))
        log.listeners = [*listeners, *(stack.enter_context(closing(outlet)) for outlet in outlets)]
        trace = stack.enter_context(closing(WireTrace(folder / "wire.log"))) if options["trace"] else None
        bench = Bench(experiment, wire(wiring(experiment.file, ports), trace), log)
        yield Surroundings(clock, stack.enter_context(closing(bench)), log, extra_orders)


@contextmanager
def assembled(
    experiment: Experiment, run: RunDirectory, around: Surroundings, journal: Journal
) -> Iterator[tuple[Controller, Scheduler]]:
    manifest, file = run.manifest(), experiment.file
    commands.clear(run)
    with ExitStack() as stack:
        supervisor = stack.enter_context(
            closing(Supervisor(run, file.observers, file.safety.observer_timeout_s))
        )
        units = {name: manifest["variables"][name]["unit"] for name in manifest["sensors"]}
        controller = Controller(
            experiment, around.clock, around.bench, journal, supervisor, around.log, units
        )
        controller.until_s = manifest["options"]["until_s"] or math.inf
        guard = None
        # An emulator's ports vanish with this process, so it would leave a guard nothing to do.
        if _needs_guard(controller) and not manifest["options"]["emulate"]:
            guard = stack.enter_context(closing(Guard(run, file.safety.guard_timeout_s)))
        orders = Orders(controller, around.extra_orders)
        yield controller, Scheduler(controller, run, orders, guard.beat if guard else lambda: None)
        if guard and not controller.dosing.unstopped:
            guard.dismiss()


def _needs_guard(controller: Controller) -> bool:
    pumps = [line.pump for line in controller.dosing.lines.values()]
    return any(pump is None or pump.limits.protection == Protection.NONE for pump in pumps)


def store_playback(run: RunDirectory, playback: Playback) -> None:
    (run.path / "playback.json").write_text(json.dumps(playback))


def stored_playback(run: RunDirectory) -> Playback | None:
    return (
        json.loads((run.path / "playback.json").read_text())
        if run.manifest()["options"]["playback"]
        else None
    )
