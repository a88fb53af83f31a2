"""`hil train`: the map of the learned observer."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, parse_duration
from hil.cli.recorded import progress, say


def register(app: typer.Typer) -> None:
    app.command()(train)


def train(
    experiment: ExperimentArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default EXPERIMENT.map.json.")] = None,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="SYMBOL", help="What to estimate; may be repeated. By default, all unmeasured."),
    ] = None,
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="The length of a run. By default the profile's."),
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", min=4, help="How many random plants to simulate.")] = 60,
    grid: Annotated[
        int | None,
        typer.Option(metavar="N", min=2, help="Start from N even values of each uncertain state instead."),
    ] = None,
    window: Annotated[
        list[int] | None,
        typer.Option(metavar="N", min=1, max=100, help="Samples in the window. Repeat it to try several."),
    ] = None,
    size: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N", min=1, max=12, help="The curve's freedom, n_m; 1 is a line. May be repeated."
        ),
    ] = None,
    beta: Annotated[
        list[float] | None,
        typer.Option(metavar="B", help="How sharply the curve may bend, up to 4. May be repeated."),
    ] = None,
    noise: Annotated[bool, typer.Option(help="Add the sensors' noise. Real data needs that.")] = True,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same map.")] = 0,
) -> None:
    """Simulate the experiment many times, and fit the map for the observer learned-mho."""
    from dataclasses import replace

    from hil.analysis.training import describe, design_of, load_untrained, other_files, train_map
    from hil.tables.writer import check_output, replacing

    loaded = load_untrained(experiment)
    out = out or Path(f"{loaded.path.stem}.map.json")
    check_output(out, other_files(loaded))
    design = design_of(loaded, None if length is None else parse_duration("--for", length))
    design = replace(
        design,
        targets=target or (),
        runs=runs,
        grid=grid,
        windows=window or design.windows,
        sizes=size or design.sizes,
        betas=beta or design.betas,
        seed=seed,
    )
    with progress("Training", 1) as advance:
        learned = train_map(loaded, design, noisy=noise, advance=advance)
    with replacing(out) as draft:
        draft.write_text(learned.model_dump_json(indent=1) + "\n", encoding="utf-8")
    say(describe(loaded, learned, out))
