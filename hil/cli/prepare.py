"""Commands for before a run: `hil examples`, `hil models`, `hil new`, `hil check` and `hil notify`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, PortsOption, TraceOption, parse_ports
from hil.errors import HilError, InputError, suggest
from hil.text import printable


def examples() -> None:
    """List the shipped experiments."""
    import tomllib

    from rich.console import Console
    from rich.table import Table

    from hil.experiment.files import shipped_examples

    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    for name, path in shipped_examples().items():
        table.add_row(name, tomllib.loads(path.read_text("utf-8")).get("description", ""))
    Console().print(table)


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A shipped model, or a model file.")
    ] = None,
) -> None:
    """List the shipped models, or show one with its equations, values and units."""
    from rich.console import Console

    import observers
    from hil.commission.model_sheet import catalogue, sheet

    try:
        Console(highlight=False).print(*(sheet(observers.load_model(name)) if name else [catalogue()]))
    except observers.ModelError as error:
        raise InputError(*error.problems) from None


def new(
    example: Annotated[str, typer.Argument(metavar="EXAMPLE", help="A name from `hil examples`.")],
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="By default EXAMPLE.toml.")] = None,
) -> None:
    """Write a commented experiment file to start from."""
    from hil.experiment.files import shipped_examples
    from hil.experiment.load import load_experiment

    if example not in (shipped := shipped_examples()):
        raise InputError(f'there is no example "{example}"; {suggest(example, shipped)}')
    file = file or Path(f"{example}.toml")
    named = {file.parent / name: path for name, path in load_experiment(shipped[example]).files.used.items()}
    copies = {file: shipped[example]} | {
        target: source for target, source in named.items() if not _is_copy(target, source)
    }
    if taken := [target for target in copies if target.exists()]:
        raise InputError(*(f"{target}: exists already; give another file name or folder" for target in taken))
    for target, source in copies.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(source.read_bytes())
        print(f"Wrote {target}")
    print(f"Try it with: hil run {file} --emulate")


def _is_copy(target: Path, source: Path) -> bool:
    return target.is_file() and target.read_bytes() == source.read_bytes()


def check(
    experiment: ExperimentArgument,
    emulate: Annotated[bool, typer.Option("--emulate", help="Check against emulated instruments.")] = False,
    port: PortsOption = None,
    trace: TraceOption = False,
) -> None:
    """Validate an experiment file, and identify and read each device. Moves nothing."""
    from rich.console import Console

    from hil.commission.access import tracing
    from hil.commission.check import check_experiment
    from hil.experiment.load import load_experiment
    from hil.monitor.preview import show_profile

    loaded, ports = load_experiment(experiment), parse_ports(port)
    with tracing(trace) as keep:
        check_experiment(loaded, ports, emulate, Console(highlight=False), show_profile, keep)


def notify(experiment: ExperimentArgument) -> None:
    """Send a test message wherever an experiment sends its alarms, and try its heartbeat and broker."""
    from hil.alerts.trial import try_outlets
    from hil.experiment.load import load_experiment

    failures = 0
    for line, works in try_outlets(load_experiment(experiment)):
        print(printable(line), flush=True)
        failures += not works
    if failures:
        raise HilError(f"{experiment}: {failures} of these failed")


def register(app: typer.Typer) -> None:
    for command in (examples, models, new, check, notify):
        app.command()(command)
