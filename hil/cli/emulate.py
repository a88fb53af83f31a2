"""`hil emulate`: the emulator alone, by the real clock."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.arguments import parse_speed
from hil.errors import InputError
from hil.text import printable


def emulate(
    experiment: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[EXPERIMENT]...",
            help="An experiment file, or the name of a shipped example. Several share one bench.",
        ),
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="DRIVER", help="Emulate one instrument at its factory settings.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="N", help="Run the plant N times faster than real time.")
    ] = "1",
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the noise.")] = 0,
    playback: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Make the sensors serve this recording.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to write the experiment with the emulator's ports."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the true state and every dose in a JSON file.")
    ] = None,
) -> None:
    """Run the emulator alone, for `hil run` or any other program to connect to."""
    from hil.emulation import standalone
    from hil.emulation.rig import Rig, vessel_name
    from hil.experiment.load import load_experiment
    from hil.interruption import Interruption

    if bool(experiment) == (device is not None):
        raise InputError("give either an experiment or --device, as in `hil emulate droop-chemostat`")
    if device and (playback or out):
        raise InputError("--playback and --out need an experiment, not --device")
    if len(experiment or ()) > 1 and (playback or out):
        raise InputError("--playback and --out take one experiment, not several")
    if (pace := parse_speed(speed)) is None:
        raise InputError(
            "--speed: alone, the emulator follows the real clock; use `hil run --emulate` for max"
        )
    loaded = (
        [standalone.lone_device(device)] if device is not None else [*map(load_experiment, experiment or ())]
    )
    copies = {name: out or Path(f"{name}.emulated.toml") for name in map(vessel_name, loaded) if not device}
    for copy in copies.values():
        standalone.require_replaceable(copy)
    if truth:
        standalone.require_truth_replaceable(truth)
    recording = None
    if playback:
        from hil.analysis.recorded.recordings import read_playback

        recording = read_playback(loaded[0], playback)
    with (
        Interruption() as interruption,
        Rig(loaded, seed=seed, playback=recording, keep_ports=not device) as rig,
    ):
        if truth:
            standalone.write_truth(rig, truth)
        lines = standalone.offer_lone_device(rig, device) if device else standalone.offer_vessels(rig, copies)
        print(*map(printable, lines), "Ctrl-C ends it.", sep="\n", flush=True)
        standalone.serve(rig, pace, truth, interruption)


def register(app: typer.Typer) -> None:
    app.command()(emulate)
