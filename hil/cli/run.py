"""`hil demo` and `hil run`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from hil.cli import foreground
from hil.cli.arguments import (
    ExperimentArgument,
    NoUiOption,
    PortsOption,
    SpeedOption,
    UntilOption,
    parse_ports,
    parse_speed,
    parse_until,
)
from hil.errors import InputError

_DEMO_SPEED = "55000"  # 33.5 days in under a minute

OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run directory to make. By default a new one under runs."),
]


def demo(speed: SpeedOption = _DEMO_SPEED, out: OutOption = None, no_ui: NoUiOption = False) -> None:
    """Watch a 33.5-day algal chemostat run on the emulator, in about a minute."""
    if no_ui or not foreground.has_terminal():
        run("droop-chemostat", emulate=True, speed=speed, out=out, no_ui=True)
        return
    from hil.monitor.app import watch
    from hil.record.directory import RunDirectory, new_folder
    from hil.run.launch import run_detached
    from hil.run.stop import await_exit, stop_run

    directory = RunDirectory(out or new_folder("droop-chemostat"))
    arguments = ["run", "droop-chemostat", *foreground.flags(emulate=True, speed=speed, out=directory.path)]
    run_detached(directory, arguments)
    try:
        watch([directory.path], leave_when_ended=True)
    finally:
        if not directory.status()["finished"]:  # a demo leaves nothing running behind
            stop_run(directory, "the demo was left")
    await_exit(directory)
    foreground.conclude(directory)


def run(
    experiment: ExperimentArgument,
    emulate: Annotated[bool, typer.Option("--emulate", help="Use emulated instruments and culture.")] = False,
    speed: SpeedOption = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Seeds the emulator's noise.")] = None,
    playback: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Have the emulated sensors serve a recording.")
    ] = None,
    until: UntilOption = None,
    out: OutOption = None,
    port: PortsOption = None,
    trace: Annotated[bool, typer.Option("--trace", help="Keep the latest traffic in wire.log.")] = False,
    no_ui: NoUiOption = False,
) -> None:
    """Run an experiment, and watch it. Leaving the monitor leaves it running."""
    from hil.experiment.load import load_experiment
    from hil.record.directory import RunDirectory, new_folder
    from hil.record.status import Options

    for flag, value in (("--speed", speed), ("--seed", seed), ("--playback", playback)):
        if value is not None and not emulate:
            raise InputError(f"{flag}: applies only to the emulator; add --emulate")
    loaded = load_experiment(experiment)
    options = Options(
        emulate=emulate,
        speed=_default_speed(loaded.file.timing.cycle_s) if speed is None else parse_speed(speed),
        seed=seed or 0,
        playback=str(playback) if playback else None,
        until_s=None if until is None else parse_until(until),
        ports=parse_ports(port),
        trace=trace,
    )
    folder = out or new_folder(loaded.path.stem)
    if no_ui or not foreground.has_terminal():
        from hil.run.start import start_run

        start: Callable[..., RunDirectory] = start_run
        if emulate and loaded.file.emulator.script:
            from hil.run.script import start_scripted as start
        foreground.with_plain_lines(lambda listeners: start(loaded, options, folder, listeners))
        return
    given = foreground.flags(
        emulate=emulate,
        speed=speed,
        seed=seed,
        playback=playback,
        until=until,
        out=folder,
        port=port,
        trace=trace,
    )
    foreground.with_monitor(RunDirectory(folder), ["run", experiment, *given])
    foreground.conclude(RunDirectory(folder))


def _default_speed(cycle_s: float) -> float:
    """Twenty cycles a second: quick, and still easy to follow."""
    return max(1.0, 20 * cycle_s)


def register(app: typer.Typer) -> None:
    app.command()(demo)
    app.command()(run)
