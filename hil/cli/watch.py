"""Commands that watch runs."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def monitor(
    directories: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run directories.")],
    read_only: Annotated[bool, typer.Option("--read-only", help="Look, but send no command.")] = False,
) -> None:
    """Watch runs, live or ended. Leaving the monitor leaves them running."""
    if sys.stdin.isatty() and sys.stdout.isatty():
        from hil.monitor.app import watch

        watch(directories, read_only=read_only)
    else:
        from hil.monitor.follow import follow
        from hil.monitor.reactors import LocalReactor

        follow([LocalReactor(path) for path in directories])


def register(app: typer.Typer) -> None:
    app.command()(monitor)
