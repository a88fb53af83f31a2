"""Continues a run in this process, after a stop, a crash or a power cut."""

import difflib
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import drivers
from hil.control.alarms import Condition
from hil.control.controller import Controller
from hil.control.events import Listener
from hil.control.states import has_ended
from hil.errors import HilError, InputError
from hil.experiment.files import read_text
from hil.experiment.load import parse_experiment
from hil.experiment.profile.consumption import refuse_impossible
from hil.experiment.schema import Experiment
from hil.experiment.wiring import check_ports
from hil.record import lock, schema
from hil.record.directory import RunDirectory
from hil.record.journal import Journal
from hil.record.status import Manifest, Status
from hil.run.assembly import Surroundings, assembled, stored_playback, surroundings
from hil.run.manifest import describe_run
from hil.run.stop import pumps_may_run, stop_pumps_directly, unstopped_message
from hil.text import printable

_GUARD_PATIENCE_S = 120.0


@dataclass(frozen=True)
class Request:
    """An `automatic` resume lifts neither a stop nor a pause. `options` replace those of the start."""

    automatic: bool = False
    apply: bool = False
    options: dict[str, Any] = field(default_factory=dict)


def resume_run(
    run: RunDirectory, request: Request, listeners: Callable[[Manifest], Sequence[Listener]]
) -> RunDirectory:
    """Returns when the run has ended again."""
    with lock.hold(run.lock_file), _starting(run, request) as last:
        schema.check(run.database)
        before = run.experiment()
        experiment = _edited(run, before) if request.apply else before
        manifest = _renewed(run.manifest(), experiment, request)
        with closing(Journal(run, durable=not manifest["options"]["emulate"])) as journal:
            state = journal.checkpoint()
            playback, clock_state = stored_playback(run), state and state["clock"]
            with surroundings(
                experiment, manifest, run.path, listeners(manifest), playback, clock_state
            ) as around:
                _reconnect(around, {} if request.apply or not state else state["identities"])
                _adopt(run, manifest, before, experiment, around)
                with assembled(experiment, run, around, journal) as (controller, scheduler):
                    if state:
                        _restore(controller, run, state, request, last)
                    run.forget_halted()
                    scheduler.run("resumed automatically" if request.automatic else "resumed by the operator")
    return run


@contextmanager
def _starting(run: RunDirectory, request: Request) -> Iterator[Status]:
    """Stop the pumps before anything can fail, and give the last controller's last status."""
    latched, last, unsafe = run.stop_cause(), run.written_status(), pumps_may_run(run)
    if not request.automatic:
        run.lift_stop()  # now, so that a new stop given while we start is not lifted with it
    run.write_status(last | {"state": "idle", "cause": "resuming", "finished": False, "pid": os.getpid()})
    try:
        with lock.hold(run.guard_lock_file, _GUARD_PATIENCE_S):  # once the last guard has left the ports
            failures = stop_pumps_directly(run, request.options.get("ports")) if unsafe else {}
        for pump, why in failures.items():
            print(printable(unstopped_message(pump, why)), file=sys.stderr)
        yield last
    finally:
        if run.written_status()["state"] == "idle":  # it never got under way
            run.write_status(last)
            if latched:
                run.latch_stop(latched)


def _edited(run: RunDirectory, before: Experiment) -> Experiment:
    """A file put in the run directory takes the place of the run's copy of that name."""
    path = run.editable_experiment
    copies = {name: copy for name, copy in run.copies().items() if not (run.path / name).is_file()}
    edited = parse_experiment(read_text(path), path, copies)
    if edited.time_unit != before.time_unit:
        raise InputError(f"{path}: the model's time unit cannot change within a run; keep {before.time_unit}")
    refuse_impossible(edited)
    return edited


def _renewed(manifest: Manifest, experiment: Experiment, request: Request) -> Manifest:
    options: Any = manifest["options"] | request.options
    if "speed" in request.options and not options["emulate"]:
        raise InputError("--speed: applies only to the emulator, and this run is not emulated")
    check_ports(experiment, request.options.get("ports", {}))
    options["ports"] = manifest["options"]["ports"] | options["ports"]
    renewed = describe_run(experiment, options, manifest["started_utc"], manifest["revision"] + request.apply)
    return renewed | {"name": experiment.file.name or manifest["name"]}


def _reconnect(around: Surroundings, identities: dict[str, str]) -> None:
    """After a power cut some devices wake later than the PC, so only a port in other hands is fatal."""
    for name, station in around.bench.stations.items():
        station.status["identity"] = identities.get(name, "")
        try:
            around.bench.wired.buses[station.bus].open()
        except drivers.PortBusyError as error:
            raise HilError(str(error)) from None
        except drivers.DeviceError:
            continue
    around.bench.connect()


def _adopt(
    run: RunDirectory, manifest: Manifest, before: Experiment, experiment: Experiment, around: Surroundings
) -> None:
    if experiment is not before:
        run.store_experiment(experiment, manifest["revision"])
        difference = difflib.ndiff(before.text.splitlines(), experiment.text.splitlines())
        changes = "; ".join(line for line in difference if line[0] in "+-") or "no change to its text"
        message = f"applied revision {manifest['revision']} of the experiment: {changes}"
        around.log("operator", "warning", "apply", message)
    elif run.editable_experiment.is_file() and read_text(run.editable_experiment) != before.text:
        message = "experiment.toml has been edited, but is applied only by `hil resume --apply`"
        around.log("operator", "warning", "apply", message)
    run.write_manifest(manifest)


def _restore(
    controller: Controller, run: RunDirectory, state: dict[str, Any], request: Request, last: Status
) -> None:
    now_s = controller.clock.now()
    if run.manifest()["options"]["emulate"]:  # its plant went down with it
        halted_s = dict.fromkeys(controller.dosing.accounts, now_s)
    else:
        halted_s = {pump: now_s - max(0.0, time.time() - utc) for pump, utc in run.halted_utc().items()}
    controller.restore(state, halted_s)
    controller.position.paused_by_operator &= request.automatic
    if not request.automatic:
        controller.gauges.retry()
    # The status outlasts a full disk. An emulated plant goes back with its log, and so loses nothing.
    if (lost := last["cycle"] - controller.position.cycle) > 1 and not last["emulated"]:
        controller.position.paused_by_operator = True
        message = (
            f"the last {lost} cycles never reached the disk, so the profile and the volumes have gone back; "
            "check them, then `hil resume` again"
        )
        controller.alarms.sound(Condition("gap", message, critical=True), now_s)
    cause = last["cause"] if has_ended(last["state"]) else "the controller died"
    controller.note_gap(now_s, f"the run was down ({cause})")
    controller.commit(at_once=True)
