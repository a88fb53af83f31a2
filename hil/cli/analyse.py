"""`hil sample`, `replay` and `export`: results in, and tables out. It registers all commands of analysis."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hil.cli import learn, results
from hil.cli.arguments import ExperimentArgument, RunArgument
from hil.cli.recorded import (
    EveryOption,
    ObserversOption,
    StartOption,
    WhereOption,
    files_read,
    parse_every,
    parse_where,
    progress,
    say,
)
from hil.errors import InputError

OutOption = Annotated[Path, typer.Option("--out", metavar="FILE", help="The table to write: .csv or .xlsx.")]


class Kind(StrEnum):
    CYCLES = "cycles"
    READINGS = "readings"
    DOSES = "doses"
    EVENTS = "events"
    SAMPLES = "samples"
    SUPERSEDED = "superseded"
    UNITS = "units"


def register(app: typer.Typer) -> None:
    for command in (sample, replay, learn.fit, learn.evaluate, export, results.summary, results.report):
        app.command()(command)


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
    use_lab: Annotated[
        bool, typer.Option("--use-lab", help="Give the tables' lab results to the observers too.")
    ] = False,
) -> None:
    """Run the observers over recorded tables or a run directory."""
    from hil.analysis.recorded.recordings import read_recording
    from hil.analysis.recorded.runs import run_directory
    from hil.analysis.replay import replay_recording, replay_run, with_observers
    from hil.experiment.load import load_experiment
    from hil.tables.writer import NumberRows, check_output, write_tables

    loaded = with_observers(load_experiment(experiment), observer)
    recording, run = read_recording(loaded, data, start, parse_where(where)), run_directory(data)
    check_output(out, files_read(loaded, [recording]))
    if every and run:
        raise InputError("--every: is for tables; a run directory is sampled as it was when live")
    if every:
        recording = recording.thinned(parse_every(every) / loaded.seconds_per_unit)
    say(recording.notes)
    with progress("Replaying", len(loaded.file.observers)) as advance:
        if run:
            result = replay_run(loaded, run, advance)
        else:
            result = replay_recording(loaded, recording, advance, use_lab=use_lab)
    times = result.columns["time"]
    analytes = {f"lab.{name}": signal.as_column(times) for name, signal in recording.analytes.items()}
    counts = write_tables(out, {"replay": NumberRows(result.columns | analytes)})
    say(result.summary(loaded))
    say([f"Wrote {counts['replay']:,} rows to {out}"])


def export(
    directory: RunArgument,
    out: OutOption,
    table: Annotated[
        Kind | None, typer.Option(help="By default a CSV file gets the cycles, and a workbook gets them all.")
    ] = None,
) -> None:
    """Write a run's measurements and estimates, or its raw records, as a table."""
    from hil.analysis.recorded.runs import files_of
    from hil.record.export import RunTables, open_log
    from hil.record.journal import open_whole
    from hil.record.raw_records import RawRecords
    from hil.tables.writer import NumberRows, Rows, check_output, is_garbled_by_excel, write_tables

    run = open_whole(directory)
    check_output(out, files_of(run))
    kinds = [table] if table else list(Kind) if out.suffix.lower() == ".xlsx" else [Kind.CYCLES]
    with open_log(run) as connection:
        log, records = RunTables(connection, run.manifest()), RawRecords(connection, run.manifest())
        main = log.cycles(run.experiment().model) if {Kind.CYCLES, Kind.UNITS} & {*kinds} else {}
        made: dict[Kind, Rows] = {Kind.CYCLES: NumberRows(main), Kind.UNITS: log.legend(main)}
        tables = {kind.value: made.get(kind) or getattr(records, kind)() for kind in kinds}
        counts = write_tables(out, tables)
    say([f"Wrote {', '.join(f'{count:,} rows of {kind}' for kind, count in counts.items())} to {out}"])
    if is_garbled_by_excel(out):
        say(["It holds characters that Excel garbles in a CSV file. For Excel, end the name in .xlsx."])


def sample(
    directory: RunArgument,
    results: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=VALUE...|TABLE]",
            help='Such as X=1.2+-0.1 or "acetate=0.3 g/L", or a spreadsheet of results.',
        ),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help='When it was drawn: "26 h", "3 h ago", 14:30 or a date. By default now.'
        ),
    ] = None,
    withdrawn: Annotated[str | None, typer.Option(metavar="VOLUME", help="How much was taken out.")] = None,
    retract: Annotated[
        int | None, typer.Option(metavar="N", help="Take back the sample of this number.")
    ] = None,
    where: WhereOption = None,
) -> None:
    """Enter lab results of any analyte, however late. With no result, list the samples."""
    from hil.analysis import lab
    from hil.record.journal import open_whole

    run = open_whole(directory)
    if retract is not None and (results or at or withdrawn):
        raise InputError("--retract: stands alone; enter the right result afterwards")
    sheets = [Path(text) for text in results or () if "=" not in text and Path(text).suffix[1:].isalpha()]
    if sheets and (at or withdrawn or len(results or ()) > 1):
        raise InputError(f"{sheets[0]}: a table stands alone, and has its own times and volumes")
    if where and not sheets:
        raise InputError("--where: is for a table of results")
    if sheets:
        say(lab.enter_sheet(run, sheets[0], parse_where(where)))
    elif retract is not None:
        say([lab.retract_sample(run, retract)])
    elif results or at or withdrawn:
        say([lab.enter_sample(run, results or [], at, withdrawn)])
    else:
        say(lab.list_samples(run) or ["There are no samples yet; enter one such as X=1.2"])
