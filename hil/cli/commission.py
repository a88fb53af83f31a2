"""Commands for the bench: `scan`, `calibrate` and `water-test`."""

from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.arguments import ExperimentArgument, PortsOption, TraceOption, parse_duration, parse_ports
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.units import Kind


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
    under: Annotated[
        str, typer.Option(metavar="NODE", help="The branch of an OPC UA server to list.")
    ] = "i=85",
    trace: TraceOption = False,
) -> None:
    """List the serial ports, or find the instruments on one. Asks only who they are."""
    from rich.console import Console

    from hil.commission.access import tracing
    from hil.commission.discovery import Search
    from hil.commission.scan import list_ports, parse_addresses, scan_port

    if port is None:
        list_ports(Console(highlight=False))
        return
    with tracing(trace) as keep:
        on_this_port = partial(keep, port) if keep else None
        search = Search(port, parse_duration("--timeout", timeout), baud, format, on_this_port)
        scan_port(search, parse_addresses(addresses), Console(stderr=True), under)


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
    trace: TraceOption = False,
) -> None:
    """Calibrate a pump or a sensor, or prime a line."""
    from hil.commission import calibrate as work
    from hil.commission.access import tracing
    from hil.experiment.load import load_experiment
    from hil.experiment.wiring import check_ports
    from hil.units import FLOW, VOLUME

    amounts = _amount("--volume", VOLUME, volume), _amount("--rate", FLOW, rate)
    loaded, ports = load_experiment(experiment), parse_ports(port)
    check_ports(loaded, ports)
    with tracing(trace) as keep:
        job = work.Job(loaded, name, ports, emulate, *amounts, repeats, balance, fit, degree, apply, keep)
        job.check()
        if prime:
            work.prime(job)
        else:
            work.calibrate(job, work.parse_points(point or []))


def water_test(
    experiment: ExperimentArgument,
    name: Annotated[str, typer.Argument(metavar="PUMP", help="One of its pumps.")],
    rate: Annotated[str | None, typer.Option(metavar="FLOW", help='Of the doses, like "5 mL/min".')] = None,
    emulate: Annotated[bool, typer.Option("--emulate", help="Watch it on an emulated pump.")] = False,
    port: PortsOption = None,
) -> None:
    """Try a pump with water for ten minutes, and learn whether to trust it."""
    from hil.commission.water import session
    from hil.experiment.load import load_experiment
    from hil.experiment.wiring import check_ports
    from hil.units import FLOW

    rate_ml_s = _amount("--rate", FLOW, rate)
    loaded, ports = load_experiment(experiment), parse_ports(port)
    check_ports(loaded, ports)
    session.water_test(loaded, name, ports, None if rate_ml_s is None else 60 * rate_ml_s, emulate=emulate)


def _amount(option: str, kind: "Kind", text: str | None) -> float | None:
    try:
        return None if text is None else kind.parse(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def register(app: typer.Typer) -> None:
    for command in (scan, calibrate, water_test):
        app.command()(command)
