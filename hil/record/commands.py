"""Commands to a running controller, as files in its run directory.

Who may write there may command, and no port is opened. A stop does not queue here: it is a latch.
"""

import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hil.busy_files import when_free
from hil.errors import HilError, InputError
from hil.record.directory import RunDirectory, write_atomically

# pause, resume; note(text); acknowledge(key: str | None); refill(bottle, volume_ml: float | None);
# set(**what the profile takes); rewind; inject(fault, target, duration_s)
Name = Literal["pause", "resume", "note", "acknowledge", "refill", "set", "rewind", "inject"]
WITHOUT_A_CONTROLLER = ("acknowledge", "refill", "set")
"""Those that are also carried out on the saved state of a run that is down."""


def send(run: RunDirectory, name: Name, /, timeout_s: float = 20.0, **arguments: Any) -> str:
    """Have the controller carry out a command, and return its answer. A refusal is an InputError."""
    if not run.is_alive():
        raise HilError(f"{run.path}: no controller is running; `hil resume` starts it again")
    request = run.path / "commands" / f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.request"
    reply = request.with_suffix(".reply")
    write_atomically(request, json.dumps({"name": name, "arguments": arguments}).encode())
    deadline = time.monotonic() + timeout_s
    while not reply.exists():
        if (time.monotonic() > deadline or not run.is_alive()) and not reply.exists():
            request.unlink(missing_ok=True)  # it must not take effect hours later
            raise HilError(f"{run.path}: the controller did not answer; see `hil status`")
        time.sleep(0.02)
    answer = json.loads(when_free(reply.read_bytes))
    when_free(reply.unlink)
    if not answer["done"]:
        raise InputError(answer["text"])
    return str(answer["text"])


@dataclass(frozen=True)
class Request:
    name: str
    arguments: dict[str, Any]
    path: Path

    def answer(self, text: str, *, done: bool) -> None:
        with suppress(OSError):
            write_atomically(
                self.path.with_suffix(".reply"), json.dumps({"done": done, "text": text}).encode()
            )


def waiting(run: RunDirectory) -> Iterator[Request]:
    """Oldest first. Each is taken from the folder as it is given."""
    folder = run.path / "commands"
    for path in (folder / name for name in sorted(os.listdir(folder)) if name.endswith(".request")):  # noqa: PTH208
        try:
            content = path.read_bytes()
            path.unlink()
        except OSError:
            continue  # its sender gave up
        try:
            command = json.loads(content)
            request = Request(command["name"], dict(command["arguments"]), path)
        except (ValueError, KeyError, TypeError) as error:
            Request("", {}, path).answer(f"this is no command: {error!r}", done=False)
        else:
            yield request


def clear(run: RunDirectory) -> None:
    """Forget what was asked of an earlier controller."""
    folder = run.path / "commands"
    folder.mkdir(exist_ok=True)
    for leftover in folder.iterdir():
        leftover.unlink(missing_ok=True)
