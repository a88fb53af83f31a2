"""The controller's pen. It never raises and never waits long, whatever becomes of the database.

What the database will not take goes to `pending.jsonl`, and what the disk will not take stays in
memory. Both are entered, in order, as soon as the database takes writes again.
"""

import json
import math
import os
import shutil
import sqlite3
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

from hil.errors import HilError
from hil.record import envelopes, lock, schema
from hil.record.directory import RunDirectory, sync_folder
from hil.record.entries import TABLES, Checkpoint, Entry

_BUSY_WAIT_S = 0.03
_BATCH_S = 0.25
_MOST_IN_MEMORY = 300_000

_KINDS = {table: kind for kind, table in TABLES.items()}
_INSERTS = {
    kind: f"INSERT OR REPLACE INTO {table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
    for kind, table in TABLES.items()
    for names in [[field.name for field in fields(kind)]]
}


class Journal:
    """A `durable` journal syncs each commit to the disk. Any other gathers them into batches."""

    def __init__(self, run: RunDirectory, *, durable: bool) -> None:
        self._database, self._pending_file = run.database, run.pending_file
        self._connection = schema.connect(run.database, write=True)
        self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        self.durable = durable
        self._waiting: deque[Entry] = deque(maxlen=_MOST_IN_MEMORY)
        self._has_pending_file = self._pending_file.exists()
        self._damage = ""
        self._checker: threading.Thread | None = None
        self._committed_at = 0.0
        self.free_mb = math.inf
        self.trouble = ""
        self.lost = 0
        self._enter_all()
        self._connection.execute(f"PRAGMA busy_timeout = {int(_BUSY_WAIT_S * 1000)}")

    def check_meanwhile(self) -> None:
        """Look for damage while the run goes on, and write no more to a log that has any."""

        def check() -> None:
            try:
                schema.check(self._database)
            except HilError as error:
                self._damage = f"{error}; records are kept in {self._pending_file.name}"

        self._checker = threading.Thread(target=check, daemon=True)
        self._checker.start()

    def checkpoint(self) -> dict[str, Any] | None:
        """What the controller last saved of itself."""
        spilled = [entry.state for entry in self._pending() if isinstance(entry, Checkpoint)]
        if spilled:
            return spilled[-1]
        try:
            row = self._connection.execute("SELECT state FROM checkpoint").fetchone()
        except sqlite3.Error as error:
            raise schema.damaged(self._database, str(error)) from None
        return json.loads(row[0]) if row else None

    def withdrawals(self) -> dict[str, float]:
        """All that lab samples have taken out of the vessel, and when the latest did."""
        query = "SELECT total(withdrawn_ml), max(time_s) FROM lab_samples"
        query += " WHERE retracted_utc IS NULL AND withdrawn_ml > 0"
        withdrawn_ml, drawn_s = self._connection.execute(query).fetchone()
        return {"withdrawn_ml": withdrawn_ml, "drawn_s": drawn_s or 0.0}

    def add(self, *entries: Entry) -> None:
        self.lost += max(0, len(self._waiting) + len(entries) - _MOST_IN_MEMORY)
        self._waiting.extend(entries)

    @property
    def is_behind(self) -> bool:
        return bool(self._waiting)

    @property
    def due(self) -> bool:
        return bool(self._waiting) and (self.durable or time.monotonic() - self._committed_at > _BATCH_S)

    def commit(self, state: dict[str, Any]) -> None:
        """Write what was added, together with the controller's state at this very moment."""
        self.add(Checkpoint(state))
        if self._has_pending_file:
            self._spill()  # so that the file is never older than the database, should it outlive a crash
        if not self._enter_all() and not self._spill():
            self._waiting.pop()  # the next commit brings a newer one
        self._committed_at = time.monotonic()
        with suppress(OSError):
            self.free_mb = shutil.disk_usage(self._pending_file.parent).free / 1e6

    def close(self) -> None:
        if self._checker:
            self._checker.join()
        with suppress(sqlite3.Error):
            self._connection.close()

    def _enter_all(self) -> bool:
        if self._damage:
            self.trouble = self._damage
            return False
        try:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                for entry in chain(self._not_yet_entered(self._pending()), self._waiting):
                    row = [json.dumps(v) if isinstance(v, dict) else v for v in vars(entry).values()]
                    self._connection.execute(_INSERTS[type(entry)], row)
                envelopes.extend(self._connection)
            if self._has_pending_file:
                self._pending_file.unlink(missing_ok=True)
                sync_folder(self._pending_file.parent)
        except (sqlite3.Error, OSError) as error:
            self.trouble = (
                f"the log cannot be written ({error}); records are kept in {self._pending_file.name}"
            )
            # A locked database or a full disk is an OperationalError. A damaged one is never written again.
            if not isinstance(error, sqlite3.OperationalError | OSError):
                self._damage = self.trouble
            return False
        self._waiting.clear()
        self._has_pending_file, self.trouble = False, ""
        return True

    def _not_yet_entered(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """A crash can leave the file after it was entered. Only events would then stand twice."""
        query = "SELECT 1 FROM events WHERE utc = ? AND source = ? AND message = ?"
        for entry in entries:
            key = [getattr(entry, name, None) for name in ("utc", "source", "message")]
            if key[-1] is None or not self._connection.execute(query, key).fetchone():
                yield entry

    def _pending(self) -> Iterator[Entry]:
        if self._has_pending_file and self._pending_file.exists():
            with self._pending_file.open("rb") as stream:
                for line in stream:
                    with suppress(ValueError):  # a line that a crash or a full disk cut short
                        table, values = json.loads(line)
                        yield _KINDS[table](**values)

    def _spill(self) -> bool:
        is_new, self._has_pending_file = not self._has_pending_file, True
        try:
            with self._pending_file.open("ab", buffering=0) as stream:
                while self._waiting:
                    line = (
                        f"\n{json.dumps([TABLES[type(self._waiting[0])], vars(self._waiting[0])])}".encode()
                    )
                    if stream.write(line) != len(line):
                        raise OSError(0, "No space left on device")
                    self._waiting.popleft()
                os.fsync(stream.fileno())
            if is_new:
                sync_folder(self._pending_file.parent)
        except OSError as error:
            self.trouble = (
                f"nothing can be written to the disk ({error.strerror}); records are kept in memory"
            )
        return not self._waiting


def open_whole(path: Path) -> RunDirectory:
    """Open a run, and enter the records that its last controller had to leave beside the log."""
    run = RunDirectory.open(path)
    if run.pending_file.exists():
        with suppress(HilError, OSError), lock.hold(run.lock_file, patience_s=0):
            schema.check(run.database)
            Journal(run, durable=True).close()
    if run.pending_file.exists():
        print(f"{run.pending_file}: holds the latest records, which the log lacks as yet", file=sys.stderr)
    return run
