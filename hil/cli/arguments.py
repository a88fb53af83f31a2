"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from hil.errors import InputError, at_fault

ExperimentArgument = Annotated[
    str, typer.Argument(metavar="EXPERIMENT", help="An experiment file, or the name of a shipped example.")
]
RunArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")]
TraceOption = Annotated[bool, typer.Option("--trace", help="Add every byte on the wire to wire.log.")]
PortsOption = Annotated[
    list[str] | None,
    typer.Option("--port", metavar="BUS=PORT", help="Use this port for a bus, in place of the file's."),
]
SpeedOption = Annotated[
    str | None, typer.Option(metavar="N|max", help="How many times faster than real time the emulator runs.")
]
UntilOption = Annotated[str | None, typer.Option(metavar="TIME", help='End at this run time, such as "3 d".')]
NoUiOption = Annotated[bool, typer.Option("--no-ui", help="Stay in the foreground and print plain lines.")]


def parse_ports(given: list[str] | None) -> dict[str, str]:
    pairs = [each.partition("=") for each in given or []]
    for bus, _, port in pairs:
        if not port:
            raise InputError(f'--port: "{bus}" should name a bus and a port, such as rs485=COM3')
    return {bus: port for bus, _, port in pairs}


def parse_duration(option: str, text: str) -> float:
    """Seconds."""
    from hil.units import DURATION

    with at_fault(option):
        return DURATION.parse(text)


def parse_until(text: str) -> float:
    if not (until_s := parse_duration("--until", text)):
        raise InputError("--until: the run would end before it began; give a later time")
    return until_s


def parse_speed(text: str) -> float | None:
    """Times real time, or None for as fast as the machine allows."""
    if text.casefold() == "max":
        return None
    try:
        if 0 < (speed := float(text)) < float("inf"):
            return speed
    except ValueError:
        pass
    raise InputError(
        f'--speed: "{text}" should be "max" or a number above 0, such as 3600 for an hour a second'
    )
