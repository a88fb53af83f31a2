"""The `hil` command: arguments in, words out. A module with commands registers them itself.

It may import any folder of `hil`, but does so inside the command that needs it, so that `hil stop` and
`hil status` start at once.
"""

import codecs
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from hil.cli import analyse, commission, emulate, operate, prepare, rehearse, run, steer, train, watch
from hil.errors import HilError
from hil.text import look_alike, printable


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"hil {version('hil')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the release.")
    ] = False,
) -> None:
    pass


def _application() -> typer.Typer:
    app = typer.Typer(
        name="hil",
        help="Run a bioreactor from a lab PC, and estimate what no sensor measures. Try `hil demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for module in (run, prepare, commission, rehearse, emulate, watch, operate, steer, analyse, train):
        module.register(app)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input and 1 for any other failure."""
    # The matrices are small: further threads only take the core that the controller needs.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    codecs.register_error("look-alike", look_alike)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="look-alike")
    try:
        _application()(arguments, prog_name="hil")
    except HilError as error:
        for line in str(error).split("\n"):
            print(printable(line), file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        print(printable(f"{error.filename or 'hil'}: {error.strerror or error}"), file=sys.stderr)
        wrong_path = FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError
        sys.exit(2 if isinstance(error, wrong_path) else 1)
