"""Commands to a run that is under way."""

import json
from typing import Annotated

import typer

from hil.cli.arguments import RunArgument
from hil.record.directory import RunDirectory


def status(
    folder: RunArgument, as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False
) -> None:
    """Say how a run stands."""
    from hil.monitor.plain import describe

    run = RunDirectory.open(folder)
    print(json.dumps(run.status(), indent=1) if as_json else describe(run.status(), run.manifest()))


def stop(folder: RunArgument) -> None:
    """Stop every pump and end the run, even if its controller is dead."""
    from hil.control.emergency import stop_run

    print(*stop_run(RunDirectory.open(folder)), sep="\n")


def register(app: typer.Typer) -> None:
    for command in (status, stop):
        app.command()(command)
