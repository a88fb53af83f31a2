"""`hil rehearse`."""

from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, parse_duration
from hil.errors import InputError


def rehearse(
    experiment: ExperimentArgument,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When the accidents strike. By default once the feed has begun."),
    ] = None,
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="How long to follow each. By default 300 cycles at most."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many cores to use. By default all.")
    ] = None,
) -> None:
    """Try an experiment against each single accident, on the emulator."""
    from rich.console import Console

    from hil.experiment.load import load_experiment
    from hil.rehearsal import table

    at_s = None if at is None else parse_duration("--at", at)
    length_s = None if length is None else parse_duration("--for", length)
    loaded = load_experiment(experiment)
    if length_s is not None and length_s < 3 * loaded.file.timing.cycle_s:
        raise InputError(f'--for: "{length}" is too short for anything to show; give three cycles or more')
    Console().print(table.rehearse(loaded, at_s, length_s, jobs))


def register(app: typer.Typer) -> None:
    app.command()(rehearse)
