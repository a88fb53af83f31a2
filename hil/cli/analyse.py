"""`hil replay` and `hil export`: tables out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, RunArgument, parse_duration
from hil.errors import InputError
from hil.text import printable

OutOption = Annotated[Path, typer.Option("--out", metavar="FILE", help="The table to write: .csv or .xlsx.")]
ObserversOption = Annotated[
    list[str] | None, typer.Option("--observer", metavar="NAME", help="Only this observer. May be repeated.")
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


class Kind(StrEnum):
    CYCLES = "cycles"
    READINGS = "readings"
    DOSES = "doses"
    EVENTS = "events"


def register(app: typer.Typer) -> None:
    app.command()(replay)
    app.command()(export)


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


def replay(
    experiment: ExperimentArgument,
    data: Annotated[
        list[str],
        typer.Argument(metavar="DATA...", help="A run's tables, its directory, or its name in [data.runs]."),
    ],
    out: OutOption,
    observer: ObserversOption = None,
    every: EveryOption = None,
    start: StartOption = None,
    where: WhereOption = None,
) -> None:
    """Run the observers over recorded tables or a run directory."""
    from hil.analysis.recordings import read_recording, run_directory
    from hil.analysis.replay import chosen_observers, replay_recording, replay_run
    from hil.analysis.tables.writer import check_output, rows_of, write_tables
    from hil.experiment.load import load_experiment

    loaded = load_experiment(experiment)
    names = chosen_observers(loaded, observer)
    recording = read_recording(loaded, data, start, parse_where(where))
    check_output(out, [*recording.files, loaded.path, *loaded.files.used.values()])
    run = run_directory(data)
    if every and run:
        raise InputError("--every: is for tables; a run directory is sampled as it was when live")
    if every:
        recording = recording.thinned(parse_every(every) / loaded.seconds_per_unit)
    say(recording.notes)
    with progress("Replaying", len(names)) as advance:
        result = (
            replay_run(loaded, run, names, advance)
            if run
            else replay_recording(loaded, recording, names, advance)
        )
    write_tables(out, {"replay": rows_of(result.columns)})
    for name, statuses in result.statuses.items():
        say([f"{name}: " + ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())])
    say([f"Wrote {len(result.columns['time']):,} rows to {out}"])


def export(
    directory: RunArgument,
    out: OutOption,
    table: Annotated[
        Kind | None, typer.Option(help="By default a CSV file gets the cycles, and a workbook gets them all.")
    ] = None,
) -> None:
    """Write a run's measurements and estimates, or its raw records, as a table."""
    from hil.analysis.recordings import is_part_of_run
    from hil.analysis.tables.writer import check_output, rows_of, write_tables
    from hil.record.directory import RunDirectory
    from hil.record.export import RunTables, open_log

    run = RunDirectory.open(directory)
    check_output(out, [path for path in run.path.rglob("*") if is_part_of_run(run, path)])
    kinds = [table] if table else list(Kind) if out.suffix.lower() == ".xlsx" else [Kind.CYCLES]
    with open_log(run) as connection:
        log = RunTables(connection, run.manifest())
        write_tables(
            out,
            {
                k.value: rows_of(log.cycles(run.experiment().model))
                if k is Kind.CYCLES
                else getattr(log, k)()
                for k in kinds
            },
        )
    say([f"Wrote {', '.join(kinds)} to {out}"])
