"""What the commands that read recorded runs share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.arguments import parse_duration
from hil.errors import InputError
from hil.text import printable

if TYPE_CHECKING:
    from hil.analysis.recorded.recordings import Recording
    from hil.experiment.schema import Experiment

ObserversOption = Annotated[
    list[str] | None,
    typer.Option(
        "--observer", metavar="NAME", help="One of the file's observers, or any method. May be repeated."
    ),
]
EveryOption = Annotated[
    str | None,
    typer.Option("--every", metavar="TIME", help="Sample the tables this often, as a live run would."),
]
StartOption = Annotated[
    str | None,
    typer.Option("--start", metavar="TIME", help="The date or elapsed time at which the run began."),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option(
        "--where", metavar="COLUMN=VALUE", help="Read only such rows of a long table. May be repeated."
    ),
]


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line))


def parse_where(conditions: list[str] | None) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for condition in conditions or ():
        column, equals, value = condition.partition("=")
        if not (column and equals):
            raise InputError(f'--where: "{condition}" should look like Reactor=R2')
        where.setdefault(column, []).append(value)
    return where


def parse_every(text: str) -> float:
    if (every_s := parse_duration("--every", text)) == 0:
        raise InputError("--every: must be longer than zero")
    return every_s


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """A bar on the terminal, if there is one, and the function that advances it."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


def files_read(experiment: "Experiment", recordings: Iterable["Recording"]) -> list[Path]:
    return [experiment.path, *experiment.files.used.values(), *(f for run in recordings for f in run.files)]
