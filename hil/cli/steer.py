"""`hil set`: override the feed, a loop or an output, and release it again."""

from typing import Annotated, Any

import typer

from hil.cli.arguments import RunArgument, parse_duration
from hil.errors import InputError, at_fault


def steer(
    folder: RunArgument,
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A loop, an output or an additive. By default the feed."),
    ] = None,
    value: Annotated[
        str | None,
        typer.Argument(metavar="[VALUE]", help='A set point, "manual" or "auto"; a value; a dose.'),
    ] = None,
    rate: Annotated[
        str | None,
        typer.Option("--rate", metavar="RATE", help='Feed at "0.5 /d" or "7 mL/h". The profile waits.'),
    ] = None,
    length: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="With --rate: release it after this long.")
    ] = None,
    set_point: Annotated[
        float | None, typer.Option("--set-point", metavar="VALUE", help="Move this step's set point.")
    ] = None,
    skip: Annotated[bool, typer.Option("--skip", help="Go on to the next step.")] = False,
    release: Annotated[
        bool, typer.Option("--release", help="Return to the profile, or release NAME.")
    ] = False,
) -> None:
    """Override the feed, a loop or an output, skip a step, or return to the profile."""
    from hil.record.journal import open_whole
    from hil.run.saved import command
    from hil.text import printable

    if name is not None:
        if skip or (rate, set_point, length) != (None, None, None):
            raise InputError(f"--rate, --for, --set-point and --skip are for the feed, and not for {name}")
        if (value is None) != release:
            raise InputError(f"give {name} either a value or --release, as in `hil set DIR pH 6.8`")
        print(printable(command(open_whole(folder), "set", name=name, value=value)))
        return
    if (rate is not None) + (set_point is not None) + skip + release != 1:
        raise InputError("give one of --rate, --set-point, --skip and --release")
    if length is not None and rate is None:
        raise InputError("--for: goes with --rate")
    arguments: dict[str, Any] = {"set_point": set_point, "skip": skip, "release": release}
    if rate is not None:
        arguments = _feed(rate) | ({} if length is None else {"for_s": parse_duration("--for", length)})
    print(printable(command(open_whole(folder), "set", **arguments)))


def _feed(text: str) -> dict[str, float]:
    from hil.experiment.steps import parse_pace

    with at_fault("--rate"):
        pace = parse_pace(text)
    return {"flow_ml_s" if pace.is_flow else "rate_per_s": pace.per_s}


def register(app: typer.Typer) -> None:
    app.command("set")(steer)
