"""`hil fit` and `hil evaluate`: from recorded runs to intervals, and to a choice of observer."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, parse_duration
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

_RUNS = (
    "Run directories, names in [data.runs], or tables. "
    "A table that has a column of the ones before it begins the next run."
)
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same result.")]


def fit(
    experiment: ExperimentArgument,
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help=_RUNS)],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the experiment, with all that was learnt, here."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SYMBOLS",
            help="Parameters and states to fit, as in mu_max,X. By default all with an interval.",
        ),
    ] = None,
    confine: Annotated[
        bool, typer.Option("--confine", help="Search only within the declared intervals.")
    ] = False,
    margin: Annotated[
        float,
        typer.Option(min=0, max=0.9, metavar="SHARE", help="The least half-width of a written interval."),
    ] = 0.1,
    starts: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="How many points to search from.")
    ] = 8,
    seed: SeedOption = 0,
    start: StartOption = None,
    where: WhereOption = None,
) -> None:
    """Estimate parameters and initial states from recorded runs."""
    from rich.console import Console

    from hil.analysis.fitting import outcome, search
    from hil.analysis.fitting.experiment_file import fitted_text
    from hil.analysis.fitting.prior import next_model
    from hil.analysis.fitting.shortfall import learn_shortfall
    from hil.analysis.fitting.unknowns import choose_unknowns
    from hil.analysis.recorded.recordings import read_recordings
    from hil.experiment.checks.observers import sensor_doubts
    from hil.experiment.load import load_experiment, parse_experiment
    from hil.tables.writer import check_output, replacing

    loaded = load_experiment(experiment)
    model = loaded.require_model()
    recordings = read_recordings(loaded, runs, start, parse_where(where))
    if out:
        check_output(out, files_read(loaded, recordings), [".toml"])
    symbols = [symbol.strip() for text in vary or () for symbol in text.split(",")]
    unknowns = choose_unknowns(model, recordings, symbols, confine)
    say(note for recording in recordings for note in recording.notes)
    say(f"Warning: {doubt}." for doubt in sensor_doubts(loaded))
    with progress("Fitting", 1) as advance:
        result = search.fit(loaded, recordings, unknowns, starts, seed, advance)
    names = [run.name if len(run.name) <= 24 else f"...{run.name[-21:]}" for run in recordings]
    Console().print("", *outcome.tables(result, names))
    say(f"Warning: {warning}" for warning in outcome.warnings(result, names, starts))
    if out is None:
        say(["Add --out FILE.toml to write an experiment file with these intervals."])
        return
    with progress("Sizing the model's error", 1) as advance:
        shortfall = learn_shortfall(loaded, recordings, result, margin, advance)
    fitted = next_model(model, result, margin, shortfall)
    say(outcome.describe(result, fitted, shortfall))
    text = fitted_text(loaded, result, fitted, shortfall, out)
    with replacing(out) as draft:
        draft.write_text(text, encoding="utf-8")
    say([f"Wrote {out}, with each interval at least {margin * 100:g} % either side of its value"])
    parse_experiment(text, out)  # an observer may not suit the new intervals, and had better say so now


def evaluate(
    experiment: ExperimentArgument,
    runs: Annotated[
        list[str] | None, typer.Argument(metavar="[RUN...]", help=f"{_RUNS} By default, random plants.")
    ] = None,
    observer: ObserversOption = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="[OBSERVER.]SETTING=A,B", help="Try each of these values. May be repeated."),
    ] = None,
    plants: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="How many random plants.")
    ] = 20,
    until: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long a random plant runs. By default, its profile."),
    ] = None,
    settle: Annotated[
        str, typer.Option(metavar="TIME", help="Leave this first stretch out of the scores.")
    ] = "0 s",
    by: Annotated[str | None, typer.Option(metavar="SYMBOL", help="Rank by the error of this alone.")] = None,
    seed: SeedOption = 0,
    jobs: Annotated[
        int | None,
        typer.Option(
            min=1, max=1024, metavar="N", help="Processes. By default one a core, unless the work is small."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each run's scores: .csv or .xlsx.")
    ] = None,
    every: EveryOption = None,
    start: StartOption = None,
    where: WhereOption = None,
) -> None:
    """Rank observers beside plain baselines, on random plants or on recorded runs with lab results."""
    from rich.console import Console

    from hil.analysis.evaluation import baselines, cases, ranking, trials
    from hil.analysis.evaluation.candidates import candidates_of
    from hil.analysis.evaluation.pool import WORTH_WORKERS, open_pool
    from hil.analysis.recorded.recordings import read_recordings
    from hil.experiment.checks.observers import sensor_doubts
    from hil.experiment.load import load_experiment
    from hil.tables.writer import check_output, write_tables

    loaded = load_experiment(experiment)
    candidates = candidates_of(loaded, observer, sweep or [])
    every_s, settle_s = parse_every(every) if every else None, parse_duration("--settle", settle)
    ranking.check_symbol(loaded, by)
    recordings = read_recordings(loaded, runs or [], start, parse_where(where))
    if out:
        check_output(out, files_read(loaded, recordings))
    if runs and until:
        raise InputError("--until: is for random plants; a recorded run is as long as it is")
    say(note for recording in recordings for note in recording.notes)
    say(f"Warning: {doubt}." for doubt in sensor_doubts(loaded))
    if runs:
        chosen = cases.recorded(loaded, recordings, every_s)
    else:
        chosen = cases.random(
            loaded, plants, seed, every_s, parse_duration("--until", until) if until else None
        )
    if jobs is None and len(candidates) * sum(map(cases.sample_count, chosen)) <= WORTH_WORKERS:
        jobs = 1
    lines, learnt_from = baselines.learn(loaded, chosen, settle_s)
    with (
        open_pool(jobs, scheduler, len(chosen) * len(candidates)) as pool,
        progress("Evaluating", 1) as advance,
    ):
        scores = trials.run_all(loaded, chosen, candidates, lines, settle_s, pool, advance)
    standings = ranking.rank(scores, by)
    Console().print("", ranking.table(loaded, standings, "recorded run" if runs else "random plant"))
    say(ranking.legend(standings, learnt_from))
    if out:
        write_tables(out, {"scores": ranking.rows(standings)})
        say([f"Wrote {out}"])
