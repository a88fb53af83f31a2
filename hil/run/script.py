"""Plays `emulator.script`: each life of the controller is a task of the emulated PC, and so is each entry."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import tomlkit

from hil.analysis.lab import enter_withdrawal
from hil.bench.messages import Renew
from hil.emulation.lab import EmulatedLab
from hil.emulation.rig import Rig
from hil.emulation.view import VesselView
from hil.errors import HilError, InputError
from hil.experiment.schema import Experiment
from hil.experiment.script import ScriptSection
from hil.experiment.steps import parse_pace
from hil.record.commands import Name
from hil.record.directory import RunDirectory
from hil.record.status import Options, Status
from hil.run import saved
from hil.run.assembly import Listeners, stored_playback
from hil.run.emulated import EmulatedSurroundings
from hil.run.resume import Request, resumed_run
from hil.run.scheduler import Scheduler
from hil.run.start import new_run, read_playback
from hil.units import VOLUME

_OUTAGE_S = 60.0  # where an entry gives no time
_LOOK_EVERY_S = 1.0
_TRIES_TO_RESUME = 30
_Opening = Callable[[EmulatedSurroundings], AbstractContextManager[tuple[Scheduler, str]]]


class Witness(Protocol):
    def cycle(self, status: Callable[[], Status]) -> None:
        """The controller has just decided."""

    def deed(self, what: str, target: str = "", value: Any = None) -> None:
        """A deed of the script has been done; or the controller is now `down` or `up`."""


class ScriptedRun:
    """A run on a lab that others may share. With a `witness` it takes no real time, and heeds no signal."""

    def __init__(
        self,
        lab: EmulatedLab,
        vessel: VesselView,
        folder: Path,
        listeners: Listeners,
        witness: Witness | None = None,
    ) -> None:
        self.run, self.on_this_pc = RunDirectory(folder), [self]
        self._lab, self._pc, self._vessel = lab, lab.pc, vessel
        self._listeners, self._witness = listeners, witness
        self._speed: float | None = None
        self._scheduler: Scheduler | None = None
        self._life: EmulatedSurroundings | None = None
        self._over = lab.pc.flag()
        self._is_expected_back = self._is_by_hand = False
        self._to_come: list[ScriptSection] | None = None

    def start(self, options: Options) -> None:
        @contextmanager
        def opening(around: EmulatedSurroundings) -> Iterator[tuple[Scheduler, str]]:
            with new_run(self._vessel.experiment, options, self.run.path, self._listeners, around) as new:
                yield new, ""

        self._speed = options["speed"]
        self._bring_to_life(opening, f"started by the operator, recording to {self.run.path}")

    def resume(self, request: Request) -> None:
        self._speed = request.options.get("speed", self.run.manifest()["options"]["speed"])
        self._is_by_hand = not request.automatic
        cause = "resumed automatically" if request.automatic else "resumed by the operator"
        self._bring_to_life(partial(resumed_run, self.run, request, self._listeners), cause)

    def wait(self) -> None:
        """Until the run has ended, and the script will not resume it."""
        self._over.wait()

    def _bring_to_life(self, opening: _Opening, cause: str) -> None:
        around = EmulatedSurroundings(self._lab, self._vessel, self._speed)
        self._life, self._is_expected_back = around, False
        self._pc.simulation.spawn(lambda: self._live(around, opening, cause), around)

    def _live(self, around: EmulatedSurroundings, opening: _Opening, cause: str) -> None:
        with ExitStack() as stack:
            if not (opened := self._open(stack, around, opening)):
                self._life = None
                self._over.set()
                return
            scheduler, outage = opened
            self._scheduler = scheduler
            if self._to_come is None:
                script = self._vessel.experiment.file.emulator.script
                self._to_come = [each for each in script if not outage or each.at_s > around.now()]
                for entry in self._to_come:
                    self._pc.simulation.spawn(partial(self._play, entry), self)
            if self._witness is None:
                scheduler.run(cause, outage)
            else:
                scheduler.begin(cause, outage)
                self._witness.deed("up")
                while scheduler.next_cycle():
                    self._witness.cycle(scheduler.controller.status)
                scheduler.end()
        self._scheduler = self._life = None
        self._note("down")
        is_rescued = any(entry.do == "resume" for entry in self._to_come)
        if not (self._is_expected_back or (is_rescued and self.run.written_status()["state"] == "faulted")):
            self._over.set()

    def _open(
        self, stack: ExitStack, around: EmulatedSurroundings, opening: _Opening
    ) -> tuple[Scheduler, str] | None:
        """The script's operator tries again for a while when a resume is refused, as for a busy port."""
        for tries_left in reversed(range(_TRIES_TO_RESUME)):
            try:
                return stack.enter_context(opening(around))
            except HilError as error:
                is_scripted = self._to_come is not None and self._is_by_hand
                if isinstance(error, InputError) or not is_scripted or not (tries_left or self._witness):
                    raise
            self._pc.sleep(_OUTAGE_S)
        return None

    def _note(self, what: str, target: str = "", value: Any = None) -> None:
        if self._witness:
            self._witness.deed(what, target, value)

    def _play(self, entry: ScriptSection) -> None:
        self._await_controller()
        self._pc.sleep(entry.at_s - self._pc.plant_s)
        self._await_controller()
        assert self._to_come is not None
        self._to_come.remove(entry)
        if not self._over.wait(0.0) and (self._life or entry.do in ("resume", "refill", "set", "sample")):
            getattr(self, f"_{entry.do.replace('-', '_')}")(entry)

    def _await_controller(self) -> None:
        """Until it takes commands, or is down with nothing about to bring it back."""
        while self._is_expected_back or (self._life and not self._takes_commands(self._life)):
            self._pc.sleep(_LOOK_EVERY_S)

    def _takes_commands(self, life: EmulatedSurroundings) -> bool:
        is_up = self._scheduler is not None and self._scheduler.controller.state.mode in ("running", "paused")
        return is_up and life.hung_until_s < self._pc.now()

    def _command(self, name: Name, /, **arguments: Any) -> bool:
        """Whether it was carried out. A refusal goes into the log, as there is nobody to read it."""
        self._await_controller()
        self._pc.catch_up()
        try:
            if self._scheduler is None:
                saved.command(self.run, name, **arguments)
                return True
            self._scheduler.command(name, **arguments)
            self._scheduler.controller.bench.arrived.set()
        except HilError as error:
            if self._scheduler:
                self._scheduler.controller.log(
                    "operator", "warning", "script", f"{name} was refused: {error}"
                )
            return False
        return True

    def _die(self) -> None:
        self._pc.catch_up()
        if self._scheduler:
            self._scheduler.publish()
        life, self._life, self._scheduler, self._is_expected_back = self._life, None, None, True
        self._pc.simulation.kill(lambda owner: owner is life)
        self._note("down")

    def _boot(self) -> None:
        if self.run.stop_cause() is None and not self.run.written_status()["finished"]:
            self.resume(Request(automatic=True))
        else:
            self._over.set()

    def _kill(self, entry: ScriptSection) -> None:
        self._note("kill")
        self._die()
        self._pc.sleep(entry.for_s or _OUTAGE_S)
        self._boot()

    def _kill_service(self, entry: ScriptSection) -> None:
        for each in self.on_this_pc:
            each._note("kill-service")
        self._lab.kill_service()

    def _hang(self, entry: ScriptSection) -> None:
        assert self._life is not None
        assert self._scheduler is not None
        life, lasts_s = self._life, entry.for_s or _OUTAGE_S
        life.hung_until_s = self._pc.now() + lasts_s
        self._scheduler.controller.bench.send(Renew(0.0))  # it had said how long it meant to sleep
        self._note("hang")
        self._note("down")
        self._pc.sleep(lasts_s)
        if self._life is life:
            self._note("up")

    def _pc_off(self, entry: ScriptSection) -> None:
        lasts_s, runs = entry.for_s or _OUTAGE_S, [each for each in self.on_this_pc if each._life]
        self._pc.catch_up()
        self._lab.kill_service(unnoticed=True)
        for each in runs:
            each._note(entry.do)
            each._die()
            for device in each._vessel.twins if entry.do == "power-cut" else ():
                each._vessel.inject("power-off", device, lasts_s)
        self._pc.sleep(lasts_s)
        for each in runs:
            each._boot()

    _power_cut = _pc_off

    def _pause(self, entry: ScriptSection) -> None:
        if self._command("pause"):
            self._note("pause")
        if entry.for_s:
            self._pc.sleep(entry.for_s)
            self._resume(entry)

    def _resume(self, entry: ScriptSection) -> None:
        self._await_controller()
        if self._life:
            self._command("resume")
        elif not self._over.wait(0.0):
            self.resume(Request())
        self._note("resume")

    def _halt(self) -> None:
        assert self._scheduler is not None
        self._is_expected_back = True
        self.run.latch_stop("stopped by the operator", synced=False)
        self._scheduler.stop("stopped by the operator")
        self._note("stop")
        while self._life:
            self._pc.sleep(_LOOK_EVERY_S)

    def _stop(self, entry: ScriptSection) -> None:
        self._halt()
        self._is_expected_back = bool(entry.for_s)
        if entry.for_s:
            self._pc.sleep(entry.for_s)
            self.resume(Request())
            self._note("resume")
        elif not any(each.do == "resume" for each in self._to_come or ()):
            self._over.set()

    def _edit(self, entry: ScriptSection) -> None:
        self._halt()
        path = self.run.editable_experiment
        path.write_text(_edited(path.read_text("utf-8"), entry.target, entry.value), "utf-8")
        self._pc.sleep(entry.for_s or _OUTAGE_S)
        self.resume(Request(apply=True))
        self._note("resume")
        self._note("edit", entry.target, entry.value)

    def _set(self, entry: ScriptSection) -> None:
        arguments: dict[str, Any] = {"name": entry.target, "value": str(entry.value)}
        release: dict[str, Any] = {"name": entry.target, "value": None}
        if not entry.target:
            pace = parse_pace(entry.value)
            arguments = {"flow_ml_s" if pace.is_flow else "rate_per_s": pace.per_s}
            release = {"release": True}
        if self._command("set", **arguments):
            self._note("set", entry.target, entry.value)
            if entry.for_s:
                self._pc.sleep(entry.for_s)
                if self._command("set", **release):
                    self._note("set", entry.target)

    def _sample(self, entry: ScriptSection) -> None:
        self._pc.catch_up()
        drawn_s, volume_ml = self._pc.plant_s, VOLUME.parse(entry.value)
        self._vessel.inject("withdraw", "vessel", volume_ml=volume_ml)
        self._note("sample", value=volume_ml)
        self._pc.sleep(entry.for_s or 0.0)
        self._await_controller()
        enter_withdrawal(self.run, drawn_s, volume_ml)
        if self._life:
            self._command("rewind")
        self._note("typed", value=volume_ml)

    def _refill(self, entry: ScriptSection) -> None:
        """A bottle is changed by hand. Of the vessel, the operator reads the volume off its scale."""
        self._pc.catch_up()
        if entry.target != "vessel":
            self._vessel.inject("refill", entry.target, takes_s=entry.for_s or 0.0)
            self._note("lift", entry.target)
        self._pc.sleep(entry.for_s or 0.0)
        self._await_controller()
        self._pc.catch_up()
        volume_ml = self._vessel.vessel.volume_ml if entry.target == "vessel" else None
        if self._command("refill", bottle=entry.target, volume_ml=volume_ml):
            self._note("refill", entry.target)


def _edited(text: str, key: str, value: Any) -> str:
    """`key` is dotted, and counts the entries of a list from 1."""
    document = tomlkit.parse(text)
    table: Any = document
    *path, last = (int(part) - 1 if part.isdigit() else part for part in key.split("."))
    with suppress(LookupError, TypeError):
        for part in path:
            table = table.setdefault(part, {}) if isinstance(table, dict) else table[part]
        table[last] = value
        return tomlkit.dumps(document)
    raise InputError(f'emulator.script: the file has no "{key}" to edit; write it like "profile.1.hold"')


def start_scripted(
    experiment: Experiment, options: Options, folder: Path, listeners: Listeners
) -> RunDirectory:
    """As `start_run`."""
    rig = Rig(experiment, seed=options["seed"], playback=read_playback(experiment, options))
    with EmulatedLab(rig, time.time()) as lab:
        scripted = ScriptedRun(lab, next(iter(rig.vessels.values())), folder, listeners)
        scripted.start(options)
        scripted.wait()
    return scripted.run


def resume_scripted(run: RunDirectory, request: Request, listeners: Listeners) -> RunDirectory:
    """As `resume_run`. What was under way is forgotten, and the entries that are still to come are played."""
    manifest = run.manifest()
    rig = Rig(run.experiment(), seed=manifest["options"]["seed"], playback=stored_playback(run))
    with EmulatedLab(rig, manifest["started_utc"]) as lab:
        scripted = ScriptedRun(lab, next(iter(rig.vessels.values())), run.path, listeners)
        scripted.resume(request)
        scripted.wait()
    return run
