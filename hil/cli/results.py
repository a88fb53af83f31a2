"""`hil summary` and `hil report`: what a run has found."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.recorded import StartOption, WhereOption, parse_where, say
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.analysis.summary.run_data import RunData

ExperimentOption = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="The experiment of the tables, or other [analytes] for a run directory."
    ),
]


class Kind(StrEnum):
    STEPS = "steps"
    UNITS = "units"


def summary(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="DIR | [EXPERIMENT] TABLE...", help="A run directory, or the tables of one run."
        ),
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write it: .csv or .xlsx.")] = None,
    table: Annotated[
        Kind | None, typer.Option(help="By default a CSV file gets the steps, and a workbook gets both.")
    ] = None,
    experiment: ExperimentOption = None,
    start: StartOption = None,
    where: WhereOption = None,
) -> None:
    """Give each step's steady state or growth rate, with its yields and balances."""
    from rich.console import Console

    from hil.analysis.plain_table import add_row, plain_table
    from hil.analysis.summary.results import summarise
    from hil.analysis.summary.sections import sections
    from hil.analysis.summary.table import tables
    from hil.tables.writer import check_output, write_tables
    from hil.text import printable

    experiment, sources = _experiment_first(sources, experiment)
    if table and not out:
        raise InputError("--table: says what to write; add --out FILE")
    data = _read(sources, experiment, start, parse_where(where))
    if out:
        check_output(out, data.files)
    results, console = summarise(data), Console()
    say([*data.notes, data.title + " (emulated)" * ("Plant" in data.facts), ""])
    for section in (section for section in sections(results) if not section.minor):
        shown = plain_table(printable(section.title), *section.headings)
        for row in section.rows:
            add_row(shown, *row)
        if section.rows:
            console.print(shown)
        say([*section.remarks, ""] if section.remarks else [])
    say(results.notes)
    if out:
        kinds = [table] if table else list(Kind) if out.suffix.lower() == ".xlsx" else [Kind.STEPS]
        made = tables(results)
        write_tables(out, {kind.value: made[kind] for kind in kinds})
        say([f"Wrote {out}"])


def report(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="DIR... | EXPERIMENT TABLE...",
            help="Run directories or tables from `hil replay`, to be compared; or the tables of one run.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A page (.html), or the plots alone (.png, .svg).")
    ] = None,
    experiment: ExperimentOption = None,
) -> None:
    """Write one self-contained page with the results, alarms and plots of a run, or of several compared."""
    from hil.analysis.report import figures, page
    from hil.analysis.summary.results import summarise
    from hil.tables.writer import check_output, replacing

    experiment, data = _experiment_first(sources, experiment)
    of_one_run = data != sources and not any(Path(source).is_dir() for source in data)
    groups = [data] if of_one_run else [[source] for source in data]
    runs = [_read(group, experiment, None, {}, any_table=False) for group in groups]
    if out is None:
        first = Path(data[0])
        alone = first / "report.html" if first.is_dir() else first.with_suffix(".html")
        out = Path("comparison.html") if runs[1:] else alone
    check_output(out, [file for run in runs for file in run.files], [".html", ".png", ".svg"])
    kind, results = out.suffix.lower()[1:], figures.named([summarise(run) for run in runs])
    with replacing(out) as draft:
        draft.write_bytes(
            page.render(results).encode() if kind == "html" else figures.overview(results, kind)
        )
    say([*(note for run in runs for note in run.notes), f"Wrote {out}"])


def _experiment_first(sources: list[str], experiment: str | None) -> tuple[str | None, list[str]]:
    """The experiment, which may stand before the data instead of in `--experiment`, and the data."""
    from hil.experiment.files import shipped_examples

    first, *rest = sources
    only_runs = Path(first).exists() and all(Path(source).is_dir() for source in rest)
    if not (first.casefold().endswith(".toml") or (first in shipped_examples() and not only_runs)):
        return experiment, sources
    if experiment or not rest:
        raise InputError(f"{first}: give one experiment, and after it a run directory or a run's tables")
    return first, rest


def _read(
    sources: list[str],
    experiment: str | None,
    start: str | None,
    where: dict[str, list[str]],
    *,
    any_table: bool = True,
) -> "RunData":
    from hil.analysis.summary import from_export, from_tables, plain, run_data
    from hil.experiment.load import load_experiment
    from hil.record.journal import open_whole

    path = Path(sources[0])
    if folders := [source for source in sources if Path(source).is_dir()]:
        if sources[1:]:
            raise InputError(f"{folders[0]}: a run directory stands alone; `hil report A B` compares runs")
        if start or where:
            raise InputError(f"{path}: is a run directory, and --start and --where are for tables")
        return run_data.of_run(open_whole(path), experiment)
    loaded = load_experiment(experiment) if experiment else None
    alone = not (sources[1:] or start or where or (loaded and sources[0] in loaded.file.data.runs))
    if alone and (names := from_export.own_columns(path, loaded)):
        return from_export.of_own_table(path, names, loaded)
    if not (loaded or any_table):
        raise InputError(
            f"{path}: is neither a run directory nor a table from `hil replay`; "
            "replay it first, or name its experiment before it"
        )
    loaded = loaded or plain.experiment_for([Path(source) for source in sources])
    return from_tables.of_tables(loaded, sources, start, where)
