"""Commands for the bench: `scan` and `calibrate`."""

from enum import StrEnum
from typing import Annotated

import typer

from hil.cli.arguments import ExperimentArgument, PortsOption, parse_duration, parse_ports
from hil.errors import InputError


class Shape(StrEnum):
    LINEAR = "linear"
    POLYNOMIAL = "polynomial"
    TABLE = "table"


def scan(
    port: Annotated[str | None, typer.Argument(metavar="[PORT]", help="The port to search.")] = None,
    addresses: Annotated[str, typer.Option(metavar="LIST", help="The Modbus addresses to try.")] = "1-32",
    baud: Annotated[int | None, typer.Option(metavar="N", help="In place of the factory settings.")] = None,
    format: Annotated[
        str | None, typer.Option(metavar="8N1", help="In place of the factory settings.")
    ] = None,
    timeout: Annotated[str, typer.Option(metavar="TIME", help="How long to wait for each reply.")] = "0.1 s",
) -> None:
    """List the serial ports, or find the instruments on one. Asks only who they are."""
    from rich.console import Console

    from hil.commission.discovery import Search
    from hil.commission.scan import list_ports, parse_addresses, scan_port

    if port is None:
        list_ports(Console(highlight=False))
    else:
        search = Search(port, parse_duration("--timeout", timeout), baud, format)
        scan_port(search, parse_addresses(addresses), Console(stderr=True))


def calibrate(
    experiment: ExperimentArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="One of its pumps or sensors.")],
    prime: Annotated[bool, typer.Option("--prime", help="Only run the pump, to fill its line.")] = False,
    volume: Annotated[str | None, typer.Option(metavar="VOLUME", help='Of each dose, like "10 mL".')] = None,
    rate: Annotated[str | None, typer.Option(metavar="FLOW", help='Of each dose, like "2 mL/min".')] = None,
    repeats: Annotated[int, typer.Option(metavar="N", min=1, max=100, help="How many doses.")] = 3,
    balance: Annotated[
        str | None, typer.Option(metavar="SENSOR", help="Weighs the doses. By default the bottle's, or you.")
    ] = None,
    fit: Annotated[Shape, typer.Option(help="A sensor's curve.", case_sensitive=False)] = Shape.LINEAR,
    degree: Annotated[int, typer.Option(metavar="N", min=2, max=5, help="Of a polynomial.")] = 2,
    point: Annotated[
        list[str] | None,
        typer.Option(metavar="A=B", help="Known already: mL told=mL delivered, or reading=true value."),
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Name the result in the experiment file.")] = False,
    emulate: Annotated[bool, typer.Option("--emulate", help="Practise on emulated instruments.")] = False,
    port: PortsOption = None,
) -> None:
    """Calibrate a pump or a sensor, or prime a line."""
    from hil.commission import calibrate as work
    from hil.experiment.load import load_experiment
    from hil.experiment.wiring import check_ports
    from hil.units import FLOW, VOLUME

    amounts = []
    for option, kind, text in (("--volume", VOLUME, volume), ("--rate", FLOW, rate)):
        try:
            amounts.append(None if text is None else kind.parse(text))
        except ValueError as error:
            raise InputError(f"{option}: {error}") from None
    loaded, ports = load_experiment(experiment), parse_ports(port)
    check_ports(loaded, ports)
    job = work.Job(loaded, name, ports, emulate, amounts[0], amounts[1], repeats, balance, fit, degree, apply)
    job.check()
    if prime:
        work.prime(job)
    else:
        work.calibrate(job, work.parse_points(point or []))


def register(app: typer.Typer) -> None:
    for command in (scan, calibrate):
        app.command()(command)
