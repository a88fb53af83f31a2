"""How a run that this command started is shown, and what is said when it is over."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from hil.errors import HilError
from hil.text import printable

if TYPE_CHECKING:
    from hil.record.directory import RunDirectory
    from hil.record.status import Manifest
    from hil.run.controller import Listener

    Listeners = Callable[[Manifest], Sequence[Listener]]


def has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()


def with_plain_lines(control: "Callable[[Listeners], RunDirectory]") -> None:
    from hil.cli.lines import PlainLines

    with ExitStack() as stack:
        run = control(lambda manifest: [stack.enter_context(closing(PlainLines(manifest)))])
    conclude(run)


def flags(**given: object) -> list[str]:
    """Options as they would be typed."""
    typed = []
    for name, value in given.items():
        for each in value if isinstance(value, list) else [value]:
            if each is not None and each is not False:
                typed.append(f"--{name}" if each is True else f"--{name}={each}")
    return typed


def with_monitor(run: "RunDirectory", arguments: list[str]) -> None:
    """The controller gets a process of its own, so that it outlives this terminal."""
    from hil.monitor.app import watch
    from hil.run.launch import run_detached

    run_detached(run, arguments)
    watch([run.path])


def conclude(run: "RunDirectory") -> None:
    from rich.console import Console

    from hil.analysis.closing import summarise

    status, where = run.status(), printable(str(run.path))
    if status["state"] in ("running", "paused"):
        print(f"The run goes on.\n  To watch it:  hil monitor {where}\n  To stop it:   hil stop {where}")
        return
    failures = [a["message"] for a in status["alarms"] if a["active"] and a["key"].startswith("unstopped:")]
    if status["state"] == "faulted":
        failures.append(f"{run.path}: {status['cause']}")
    try:
        Console().print(summarise(run))
    except HilError as error:
        failures.append(str(error))
    print(f"The run is saved in {where}")
    for alarm in (a for a in status["alarms"] if a["active"] and a["key"] == "log"):
        print(printable(f"At its end, {alarm['message']}"), file=sys.stderr)
    if failures:
        raise HilError("\n".join(failures))
