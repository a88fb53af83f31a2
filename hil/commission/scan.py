"""`hil scan`: the PC's serial ports, or what answers on one of them and how to name it in a file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import tomlkit
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text
from serial.tools.list_ports import comports

import drivers
from drivers.errors import NotSentError
from drivers.host import THIS_PC
from drivers.ports import Line, parse_port
from drivers.registry import driver_class
from hil.bench import channel
from hil.bench.client import BenchClient
from hil.bench.messages import Report, Searched
from hil.bench.messages import Search as SearchOrder
from hil.commission.browse import OBJECTS, browse
from hil.commission.discovery import Found, Guess, Search, guesses
from hil.errors import HilError, InputError
from hil.text import printable


def list_ports(console: Console) -> None:
    ports = sorted(comports())
    if not ports:
        console.print("This PC has no serial ports. Plug the adapter in; on Windows it may need its driver.")
        return
    numbers = Counter(port.serial_number for port in ports)
    table = Table("Port", "Lasting name", "Adapter", box=None, pad_edge=False)
    for port in ports:
        lasting = (
            f"usb:{port.serial_number}" if port.serial_number and numbers[port.serial_number] == 1 else ""
        )
        table.add_row(*(Text(printable(cell)) for cell in (port.device, lasting, port.description or "")))
    console.print(table)
    console.print("To see what is on one: hil scan PORT")


def parse_addresses(text: str) -> list[int]:
    addresses: set[int] = set()
    for part in text.split(","):
        span = re.fullmatch(r" *([0-9]{1,3}) *(?:- *([0-9]{1,3}) *)?", part)
        if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]) <= 247:
            raise InputError(f'--addresses: "{part}" should be from 1 to 247, as in 1-32 or 1,5,100-110')
        addresses.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return sorted(addresses)


def scan_port(search: Search, addresses: Sequence[int], console: Console, under: str = OBJECTS) -> None:
    try:
        drivers.Bus(search.port, baud=search.baud, format=search.format, timeout_s=search.timeout_s)
    except drivers.SettingsError as error:
        names = {"port": "PORT", "timeout_s": "--timeout"}
        raise InputError(
            *(f"{names.get(str(key), f'--{key}')}: {why}" for (key,), why in error.problems)
        ) from None
    if parse_port(search.port).kind == "opc.tcp":
        print(*map(printable, browse(search.port, under, search.timeout_s, search.trace)), sep="\n")
        return
    if shared := _beside_runs(search, addresses):
        console.print("Runs are using this port, so only the protocol of their devices was tried.")
        print(*map(printable, lines_to_paste(search.port, shared)), sep="\n")
        return
    candidates = guesses(addresses)
    columns = TextColumn("Asking {task.description:<22}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("", total=len(candidates))

        def show(guess: Guess) -> None:
            progress.update(task, advance=1, description=guess.driver)

        try:
            found = list(search.run(candidates, show))
        except NotSentError as error:
            raise InputError(str(error)) from None
    if not found:
        raise HilError(
            f"Nothing answered on {search.port} at any factory setting. Check the power and the cable "
            "(A and B swapped? a null modem?), or try --baud, --format, --addresses or a longer --timeout."
        )
    print(*map(printable, lines_to_paste(search.port, found)), sep="\n")


def _beside_runs(search: Search, addresses: Sequence[int]) -> list[Found]:
    """What the bench service finds on a port that it has open."""

    def dial(deliver: Callable[[Report], None]) -> channel.Channel:
        if (connection := channel.find(deliver)) is None:
            raise FileNotFoundError
        return connection

    keep = search.trace
    trace = (lambda _, line: keep(line)) if keep else None
    with suppress(FileNotFoundError), BenchClient(THIS_PC, dial, trace) as bench:
        bench.connect(SearchOrder(search.port, list(addresses), bench.is_tracing))
        if line := (answer := bench.expect(Searched)).line:
            return [
                Found(
                    Guess(each["driver"], each["settings"], each.get("assumed", {})),
                    drivers.Identity(**each["identity"]),
                    Line(line["baud"], line["format"]),
                    line["echo"],
                )
                for each in answer.devices
            ]
    return []


def lines_to_paste(port: str, found: Sequence[Found]) -> Iterator[str]:
    """A setting that asking cannot reveal is left as a comment, so that `hil check` asks for it."""
    bus = re.sub(r"\W+", "-", port.rpartition("/")[2]).strip("-")[:30] or "line"
    keys: dict[str, Any] = {"port": port}
    if "://" not in port:
        keys |= {"baud": found[0].line.baud, "format": found[0].line.format}
    keys |= {"echo": True} if any(each.echoes for each in found) else {}
    yield from tomlkit.dumps({"buses": {bus: keys}}).strip().split("\n")
    for each in found:
        guess, identity = each.guess, each.identity
        name = "-".join(
            [guess.driver, *(str(value) for key, value in guess.settings.items() if key == "address")]
        )
        table = {"driver": guess.driver, "bus": bus, **guess.settings}
        yield ""
        yield f"# {' '.join(filter(None, (identity.model, identity.serial_number, identity.firmware)))}"
        yield from tomlkit.dumps({"devices": {name: table}}).strip().split("\n")
        if guess.driver == "modbus":
            yield "# No driver knows it, unless it is from BlueSens. Give it a line for each register, like:"
            yield '# channels.ph = { register = 0, type = "float32", unit = "pH" }'
            continue
        if guess.driver == "longer":
            yield "# Check the model against its label: drives that answer alike differ tenfold in speed."
        fields = driver_class(guess.driver).settings_model.model_fields
        yield from (f"# Add {key}. {fields[key].description}" for key in guess.assumed)
