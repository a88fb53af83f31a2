"""Puts a controller together, on the real PC or on an emulated one. Only this module chooses which."""

import json
import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from hil.alerts.outlets import open_outlets
from hil.bench.client import BenchClient
from hil.bench.messages import Attach
from hil.control.setup import Setup
from hil.control.state import ControlState
from hil.experiment.places import mistakes
from hil.experiment.schema import Experiment
from hil.record import commands
from hil.record.directory import RunDirectory, write_atomically
from hil.record.entries import Event
from hil.record.journal import Journal
from hil.record.status import Manifest, Status
from hil.record.trace import WireTrace
from hil.run.controller import Controller, Listener
from hil.run.scheduler import Scheduler
from hil.run.supervisor import Supervisor
from hil.run.surroundings import Surroundings
from hil.section import Problem

Playback = dict[str, tuple[list[float], list[float]]]
Listeners = Callable[[Manifest], Sequence[Listener]]


@contextmanager
def surroundings(
    experiment: Experiment, manifest: Manifest, playback: Playback | None, given: Surroundings | None
) -> Iterator[Surroundings]:
    options = manifest["options"]
    if given or not options["emulate"]:
        yield given or Surroundings()
        return
    from hil.emulation.lab import EmulatedLab
    from hil.emulation.rig import Rig
    from hil.run.emulated import EmulatedSurroundings

    rig = Rig(experiment, seed=options["seed"], playback=playback)
    with EmulatedLab(rig, manifest["started_utc"]) as lab:
        (vessel,) = rig.vessels.values()
        yield EmulatedSurroundings(lab, vessel, options["speed"], attended=True)


class _Complaints:
    """Of the outlets, which come from their own threads."""

    def __init__(self) -> None:
        self.texts: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.log: Callable[[str], None] = lambda text: None

    def event(self, event: Event) -> None: ...

    def status(self, status: Status) -> None:
        while not self.texts.empty():
            self.log(self.texts.get())


@dataclass
class Connections:
    """All that a controller needs but its run directory, which is made only once the devices answer."""

    around: Surroundings
    bench: BenchClient
    terms: Attach
    listeners: Sequence[Listener]
    complaints: _Complaints


@contextmanager
def connected(
    experiment: Experiment,
    manifest: Manifest,
    folder: Path,
    around: Surroundings,
    listeners: Sequence[Listener],
    identities: dict[str, str],
) -> Iterator[Connections]:
    """Raises InputError if another run has one of its outputs, or sets up a device otherwise."""
    with ExitStack() as stack:
        complaints, tracing = _Complaints(), manifest["options"]["trace"]
        outlets = open_outlets(experiment, manifest, complaints.texts.put)
        listeners = [*listeners, *(stack.enter_context(closing(outlet)) for outlet in outlets), complaints]
        trace = stack.enter_context(closing(WireTrace(folder / "wire.log"))) if tracing else None
        bench = stack.enter_context(BenchClient(around.host, around.dial, trace))
        holder, timeout_s = (
            f'the run "{manifest["name"]}" in {folder.resolve()}',
            experiment.file.safety.guard_timeout_s,
        )
        terms = Attach(
            holder, manifest["wiring"], str(folder.resolve()), timeout_s, identities, trace=tracing
        )
        if problems := bench.attach(terms, around.zero_s or 0.0):
            raise mistakes(
                experiment.path, experiment.text, [Problem(tuple(at), why) for at, why in problems]
            )
        yield Connections(around, bench, terms, listeners, complaints)


@contextmanager
def assembled(
    setup: Setup, state: ControlState, run: RunDirectory, links: Connections, journal: Journal
) -> Iterator[Scheduler]:
    commands.clear(run)
    with closing(Supervisor(run, setup.file.observers, setup.file.safety.observer_timeout_s)) as worker:
        controller = Controller(setup, state, run, links.around, links.bench, links.terms, journal, worker)
        controller.listeners = links.listeners
        links.complaints.log = lambda text: controller.log("device", "warning", "notify", text)
        try:
            yield Scheduler(controller)
        finally:
            if journal.is_behind:  # an emulated kill loses no more than a real one
                controller.has_unheard_sample = False
                controller.commit(at_once=True)


def store_playback(run: RunDirectory, playback: Playback) -> None:
    write_atomically(run.path / "playback.json", json.dumps(playback).encode(), durable=True)


def stored_playback(run: RunDirectory) -> Playback | None:
    is_played = run.manifest()["options"]["playback"]
    return json.loads((run.path / "playback.json").read_text()) if is_played else None
