"""Commands to a run that has been started."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hil.cli import foreground
from hil.cli.arguments import (
    NoUiOption,
    PortsOption,
    RunArgument,
    SpeedOption,
    UntilOption,
    parse_ports,
    parse_speed,
    parse_until,
)
from hil.errors import InputError, at_fault
from hil.record import commands
from hil.record.directory import RunDirectory
from hil.text import printable


def status(
    folder: RunArgument, as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False
) -> None:
    """Say how a run stands."""
    from hil.monitor.plain import describe

    run = RunDirectory.open(folder)
    now = run.status()
    print(json.dumps(now, indent=1) if as_json else describe(now, run.manifest(), run.halted_utc()))


def stop(
    folder: RunArgument,
    all_off: Annotated[
        bool, typer.Option("--all-off", help="Switch every output off, whatever its on_stop.")
    ] = False,
) -> None:
    """Stop every pump and end the run, even if its controller is dead."""
    from hil.run.stop import stop_run

    print(*stop_run(RunDirectory.open(folder), all_off=all_off), sep="\n")


def pause(folder: RunArgument) -> None:
    """Stop the pumps and the profile's clock, but go on recording."""
    _send(folder, "pause")


def resume(
    folder: RunArgument,
    auto: Annotated[
        bool, typer.Option("--auto", help="For use at boot: lift neither a stop nor a pause.")
    ] = False,
    apply: Annotated[bool, typer.Option("--apply", help="Take on the edits to DIR/experiment.toml.")] = False,
    step: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="With --apply: go on in this step of the edited profile."),
    ] = None,
    until: UntilOption = None,
    speed: SpeedOption = None,
    port: PortsOption = None,
    no_ui: NoUiOption = False,
) -> None:
    """Continue a run after a pause, a stop, a crash or a power cut."""
    from hil.run.stop import await_exit, has_ended, make_safe

    run = RunDirectory.open(folder)
    if step is not None and not apply:
        raise InputError("--step: goes with --apply; to leave a step of a live run, use `hil set --skip`")
    options: dict[str, Any] = {"ports": parse_ports(port)} if port else {}
    options |= {"until_s": parse_until(until)} if until else {}
    options |= {"speed": parse_speed(speed)} if speed else {}
    if has_ended(run):
        await_exit(run)
    if run.is_alive():
        if auto or apply or options:
            raise InputError(f"{folder}: a controller is running it; to start anew, `hil stop` it first")
        _send(folder, "resume")
    elif auto and (cause := run.stop_cause()):
        make_safe(run)
        print(printable(f"The run stays stopped ({cause}); only `hil resume` without --auto lifts that."))
    elif run.written_status()["finished"] and not (apply or until):
        print("The run is finished. To go on, give a later --until, or add a step and use --apply.")
    elif no_ui or not foreground.has_terminal():
        from hil.run.resume import Request, resume_run

        go_on: Callable[..., RunDirectory] = resume_run
        if run.manifest()["options"]["emulate"] and run.experiment().file.emulator.script:
            from hil.run.script import resume_scripted as go_on
        request = Request(auto, apply, options, step)
        foreground.with_plain_lines(lambda listeners: go_on(run, request, listeners))
    else:
        given = foreground.flags(auto=auto, apply=apply, step=step, until=until, speed=speed, port=port)
        foreground.with_monitor(run, ["resume", str(folder.resolve()), *given])
        foreground.conclude(run)


def note(folder: RunArgument, text: Annotated[list[str], typer.Argument(metavar="TEXT")]) -> None:
    """Add a note to the run's log."""
    from hil.record.notes import add_note

    print(add_note(RunDirectory.open(folder), " ".join(text)))


def refill(
    folder: RunArgument,
    bottle: Annotated[str, typer.Argument(metavar="BOTTLE", help='The name of its pump, or "vessel".')],
    volume: Annotated[
        str | None,
        typer.Option(
            "--volume", metavar="VOLUME", help="What it holds or has room for, if not as when fresh."
        ),
    ] = None,
) -> None:
    """Say that a bottle was changed, or what the vessel really holds."""
    from hil.units import VOLUME

    with at_fault("--volume"):
        volume_ml = None if volume is None else VOLUME.parse(volume)
    _send(folder, "refill", bottle=bottle, volume_ml=volume_ml)


def acknowledge(
    folder: RunArgument,
    alarm: Annotated[str | None, typer.Argument(metavar="[ALARM]", help="By default all of them.")] = None,
) -> None:
    """Say that an alarm has been seen. It stays listed until it is over too."""
    _send(folder, "acknowledge", key=alarm)


def backup(
    folder: RunArgument, out: Annotated[Path, typer.Option(metavar="DIR", help="The copy to make.")]
) -> None:
    """Copy a run directory safely, also while it runs."""
    from hil.record.backup import back_up

    back_up(RunDirectory.open(folder), out)
    print(printable(f"Copied to {out}"))


def _send(folder: Path, name: commands.Name, **arguments: Any) -> None:
    from hil.run.saved import command

    print(printable(command(RunDirectory.open(folder), name, **arguments)))


def register(app: typer.Typer) -> None:
    for command in (status, stop, pause, resume, note, refill, acknowledge, backup):
        app.command()(command)
