"""Continues a run in this process, after a stop, a crash or a power cut."""

import difflib
import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

from hil.bench import messages
from hil.control import checkpoint, commands, continuity, reports
from hil.control.alarms import Condition
from hil.control.edits.apply import take_on_edit
from hil.control.lifecycle import has_ended
from hil.control.setup import Setup
from hil.control.state import ControlState
from hil.control.turn import Now, Turn
from hil.errors import HilError, InputError
from hil.experiment.files import read_text
from hil.experiment.load import parse_experiment
from hil.experiment.profile.consumption import refuse_impossible_edit
from hil.experiment.schema import Experiment
from hil.experiment.wiring import check_ports
from hil.record import lock, schema
from hil.record.directory import RunDirectory
from hil.record.entries import Entry
from hil.record.journal import Journal
from hil.record.status import Manifest, Status
from hil.run.assembly import Connections, Listeners, assembled, connected, stored_playback, surroundings
from hil.run.controller import Controller, left_reports
from hil.run.manifest import describe_run
from hil.run.scheduler import Scheduler
from hil.run.stop import outputs_may_be_on, revoke
from hil.run.surroundings import Surroundings
from hil.text import printable, unstopped_message

_PORTS_OPEN_WITHIN_S = 0.3


@dataclass(frozen=True)
class Request:
    """An `automatic` resume lifts neither a stop nor a pause. `options` replace those of the start.

    `step` says where to go on in a profile that is applied.
    """

    automatic: bool = False
    apply: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    step: int | None = None


def resume_run(
    run: RunDirectory, request: Request, listeners: Listeners, around: Surroundings | None = None
) -> RunDirectory:
    """Returns when the run has ended again."""
    with resumed_run(run, request, listeners, around) as (scheduler, outage):
        scheduler.run("resumed automatically" if request.automatic else "resumed by the operator", outage)
    return run


@contextmanager
def resumed_run(
    run: RunDirectory, request: Request, listeners: Listeners, given: Surroundings | None
) -> Iterator[tuple[Scheduler, str]]:
    """A run that is ready for its next cycle, and why it was down."""
    with lock.hold(run.lock_file), _starting(run, request) as last:
        if is_checked := schema.is_quick_to_check(run.database):
            schema.check(run.database)
        stored, earlier = run.manifest(), run.experiment()
        experiment = _edited(run, earlier) if request.apply else earlier
        options = _options(stored, experiment, request)
        setup = Setup(experiment, options["until_s"])
        before = Setup(earlier) if request.apply else setup
        manifest = describe_run(setup, options, stored["started_utc"], stored["revision"] + request.apply)
        manifest["name"] = experiment.file.name or stored["name"]
        with (
            closing(Journal(run, durable=not options["emulate"])) as journal,
            surroundings(experiment, manifest, stored_playback(run), given) as around,
        ):
            if not is_checked:  # the culture does not wait while months of records are read
                journal.check_meanwhile()
            if saved := journal.checkpoint():
                around.resume_clock(saved["clock"])
            state = checkpoint.load(before, saved) if saved else setup.fit()
            turn = (
                _recover(run, before, setup, state, around, request)
                if saved
                else Turn(setup, state, 0.0, 0.0)
            )
            known = {name: device.identity for name, device in turn.state.devices.items()}
            with connected(experiment, manifest, run.path, around, listeners(manifest), known) as links:
                heard = _refuse_busy_ports(setup, links, request)
                if request.apply:
                    run.store_experiment(experiment, manifest["revision"])
                run.write_manifest(manifest)
                with assembled(setup, turn.state, run, links, journal) as scheduler:
                    controller = scheduler.controller
                    journal.add(*turn.entries)
                    _tell_of_edits(controller, earlier, turn.answer)
                    if saved:
                        _restore(controller, saved, last)
                    controller.hear(heard)
                    cause = last["cause"] if has_ended(last["state"]) else "the controller died"
                    yield scheduler, cause if saved else ""


@contextmanager
def _starting(run: RunDirectory, request: Request) -> Iterator[Status]:
    """Gives the last controller's last status.

    If this one never gets under way, the outputs are still made safe.
    """
    latched, last, is_unsafe = run.stop_cause(), run.written_status(), outputs_may_be_on(run)
    if not request.automatic:
        run.lift_stop()  # now, so that a new stop given while we start is not lifted with it
    run.write_status(last | {"state": "idle", "cause": "resuming", "finished": False, "pid": os.getpid()})
    try:
        yield last
    except Exception:
        if is_unsafe and run.written_status()["state"] == "idle":
            for name, why in revoke(run, request.options.get("ports")).failures.items():
                print(printable(unstopped_message(name, why)), file=sys.stderr)
        raise
    finally:
        if run.written_status()["state"] == "idle":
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
    refuse_impossible_edit(edited)
    return edited


def _options(manifest: Manifest, experiment: Experiment, request: Request) -> Any:
    options: Any = manifest["options"] | request.options
    if "speed" in request.options and not options["emulate"]:
        raise InputError("--speed: applies only to the emulator, and this run is not emulated")
    check_ports(experiment, request.options.get("ports", {}))
    options["ports"] = manifest["options"]["ports"] | options["ports"]
    return options


def _recover(
    run: RunDirectory,
    before: Setup,
    setup: Setup,
    state: ControlState,
    around: Surroundings,
    request: Request,
) -> Turn:
    """The saved state, with what has become of its doses since, and fitted to the file that is to run."""
    now, entries = Now(around.now(), around.host.utc()), list[Entry]()
    left = left_reports(run)
    left += [
        messages.Rested(pump, now.time_s - max(0.0, now.utc - utc)) for pump, utc in run.halted_utc().items()
    ]
    turn = continuity.come_back(before, state, now, by_operator=not request.automatic)
    entries += turn.entries
    turn = reports.hear(before, turn.state, now, left)
    if request.apply:
        entries += turn.entries
        turn = take_on_edit(setup, turn.state, now, before, request.step)
    turn.entries[:0] = entries
    return turn


def _refuse_busy_ports(setup: Setup, links: Connections, request: Request) -> list[messages.Report]:
    """Only an output's port in other hands is fatal, as some devices wake later than the PC.

    At boot not even that is: nobody would read the refusal, where an alarm reaches someone.
    """
    links.around.host.sleep(_PORTS_OPEN_WITHIN_S)
    heard = links.bench.receive()
    for report in () if request.automatic else heard:
        if (
            isinstance(report, messages.Polled)
            and report.port == "busy"
            and report.device in setup.device_of.values()
        ):
            raise HilError(report.error)
    return heard


def _tell_of_edits(controller: Controller, before: Experiment, placement: str) -> None:
    run, experiment = controller.run, controller.setup.experiment
    if experiment is not before:
        difference = difflib.ndiff(before.text.splitlines(), experiment.text.splitlines())
        changes = "; ".join(line for line in difference if line[0] in "+-") or "no change to its text"
        message = f"applied revision {controller.manifest['revision']} of the experiment: {changes}"
        controller.log("operator", "warning", "apply", message)
        if placement:
            controller.log("operator", "warning", "apply", placement)
    elif run.editable_experiment.is_file() and read_text(run.editable_experiment) != before.text:
        message = "experiment.toml has been edited, but is applied only by `hil resume --apply`"
        controller.log("operator", "warning", "apply", message)


def _restore(controller: Controller, saved: dict[str, Any], last: Status) -> None:
    kept = saved["estimates"].keys() & controller.setup.file.observers.keys()
    controller.estimates = controller.worker.estimates = {
        name: saved["estimates"][name] for name in sorted(kept)
    }
    controller.apply(commands.carry_out, "rewind", controller.withdrawals())
    controller.has_unheard_sample = True
    # The status outlasts a full disk. An emulated plant goes back with its log, and so loses nothing.
    if (lost := last["cycle"] - controller.state.cycle) > 1 and not last["emulated"]:
        message = (
            f"the last {lost} cycles never reached the disk, so the profile and the volumes have gone back; "
            "check them, then `hil resume` again"
        )
        controller.apply(commands.carry_out, "pause", {})
        controller.apply(continuity.raise_alarms, [Condition("gap", message, critical=True)])
