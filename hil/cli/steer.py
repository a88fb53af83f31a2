"""`hil set`: take the feed of a run in hand, and give it back."""

from typing import Annotated, Any

import typer

from hil.cli.arguments import RunArgument, parse_duration
from hil.errors import InputError


def steer(
    folder: RunArgument,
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
    release: Annotated[bool, typer.Option("--release", help="Return to the profile.")] = False,
) -> None:
    """Override the rate or the set point, skip a step, or return to the profile."""
    from hil.record.commands import send
    from hil.record.journal import open_whole
    from hil.text import printable

    if (rate is not None) + (set_point is not None) + skip + release != 1:
        raise InputError("give one of --rate, --set-point, --skip and --release")
    if length is not None and rate is None:
        raise InputError("--for: goes with --rate")
    arguments: dict[str, Any] = {"set_point": set_point, "skip": skip, "release": release}
    if rate is not None:
        arguments = _feed(rate) | ({} if length is None else {"for_s": parse_duration("--for", length)})
    print(printable(send(open_whole(folder), "set", **arguments)))


def _feed(text: str) -> dict[str, float]:
    from hil.experiment.steps import parse_pace

    try:
        pace = parse_pace(text)
    except ValueError as error:
        raise InputError(f"--rate: {error}") from None
    return {"flow_ml_s" if pace.is_flow else "rate_per_s": pace.per_s}


def register(app: typer.Typer) -> None:
    app.command("set")(steer)
