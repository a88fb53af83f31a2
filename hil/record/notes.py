"""An operator's note, which can be added whether or not a controller is running."""

import sqlite3
import time
from contextlib import closing

from hil.errors import HilError, InputError
from hil.record import commands, schema
from hil.record.directory import RunDirectory
from hil.record.entries import LONGEST_MESSAGE, storable


def check_note(text: str) -> str:
    if not text.strip():
        raise InputError("the note is empty")
    if len(text) > LONGEST_MESSAGE:
        raise InputError(f"the note has {len(text)} characters, and the most is {LONGEST_MESSAGE}; split it")
    return storable(text)


def add_note(run: RunDirectory, text: str) -> str:
    text = check_note(text)
    if run.is_alive():
        return commands.send(run, "note", text=text)
    try:
        with closing(schema.connect(run.database, write=True)) as connection, connection:
            connection.execute(
                "INSERT INTO events (time_s, utc, kind, severity, source, message)"
                " SELECT coalesce(max(time_s), 0), ?, 'note', 'info', 'operator', ? FROM cycles",
                [time.time(), text],
            )
    except sqlite3.Error as error:
        raise HilError(f"{run.database}: the note could not be written ({error})") from error
    return "noted"
