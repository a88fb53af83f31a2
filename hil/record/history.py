"""What a plot or an event list needs from the log, at a cost that does not grow with the run."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from hil.errors import HilError
from hil.record import envelopes
from hil.record.entries import Event
from hil.record.envelopes import CONTROLLER, Envelope
from hil.record.schema import connect

_EVENT = "SELECT id, time_s, utc, kind, severity, source, message FROM events"


@contextmanager
def reading(path: Path) -> Iterator["History"]:
    """Open a log for a moment. A lock or damage is a HilError."""
    try:
        with closing(connect(path, timeout_s=1.0)) as connection:
            yield History(connection)
    except (sqlite3.Error, json.JSONDecodeError) as error:
        raise HilError(f"{path}: cannot be read ({error})") from error


@dataclass(frozen=True)
class History:
    connection: sqlite3.Connection

    def envelopes(self, source: str, start_s: float, end_s: float, resolution_s: float) -> list[Envelope]:
        """A source's data between two times, in pieces no longer than `resolution_s`.

        The point before and the point after come too, so that lines reach the edges.
        """
        before, after = self._cycles_around(source, start_s, end_s)

        def cover(sizes: tuple[int, ...], first: int, last: int) -> Iterator[Envelope]:
            size, finer = sizes[-1], sizes[:-1]
            for row in envelopes.read(self.connection, source, size, first, last):
                inside = start_s <= row.start_s and row.end_s <= end_s
                if size == 1 or (inside and row.end_s - row.start_s <= resolution_s):
                    yield row
                else:
                    yield from cover(finer, max(first, row.last_cycle - size + 1), min(last, row.last_cycle))
                first = row.last_cycle + 1
            if finer and first <= last:
                yield from cover(finer, first, last)

        # Larger buckets would only be read to be split.
        largest = (after - before) * resolution_s / max(end_s - start_s, resolution_s)
        return list(cover((1, *(size for size in envelopes.SIZES if size <= largest)), before, after))

    def _cycles_around(self, source: str, start_s: float, end_s: float) -> tuple[int, int]:
        newest = self._number("SELECT max(cycle) FROM cycles", otherwise=0)
        before = self._number(
            "SELECT cycle FROM cycles WHERE time_s < ? ORDER BY time_s DESC LIMIT 1", start_s, otherwise=0
        )
        after = self._number(
            "SELECT cycle FROM cycles WHERE time_s > ? ORDER BY time_s LIMIT 1", end_s, otherwise=newest
        )
        if source == CONTROLLER:
            return before, after
        among = "FROM estimates WHERE NOT superseded AND observer = ? AND cycle"
        return (
            self._number(f"SELECT max(cycle) {among} <= ?", source, before, otherwise=before),
            self._number(f"SELECT min(cycle) {among} >= ?", source, after, otherwise=after),
        )

    def _number(self, query: str, *arguments: object, otherwise: int) -> int:
        row = self.connection.execute(query, arguments).fetchone()
        return otherwise if row is None or row[0] is None else int(row[0])

    def latest_inputs(self) -> dict[str, float]:
        row = self.connection.execute("SELECT inputs FROM cycles ORDER BY cycle DESC LIMIT 1").fetchone()
        return dict(json.loads(row[0])) if row else {}

    def events_after(self, after_id: int) -> dict[int, Event]:
        """Oldest first, by id."""
        rows = self.connection.execute(f"{_EVENT} WHERE id > ? ORDER BY id", (after_id,))
        return {row[0]: Event(*row[1:]) for row in rows}

    def latest_events(self, most: int, search: str = "") -> dict[int, Event]:
        """Oldest first, by id. Each word of `search` must occur somewhere in the event, in any case."""
        words = search.casefold().split()
        found: dict[int, Event] = {}
        with closing(self.connection.execute(f"{_EVENT} ORDER BY id DESC")) as rows:
            for row in rows:
                text = " ".join(row[3:]).casefold()
                if all(word in text for word in words):
                    found[row[0]] = Event(*row[1:])
                    if len(found) == most:
                        break
        return dict(reversed(found.items()))

    def marks(self, start_s: float, end_s: float) -> list[tuple[float, str, str]]:
        """The time, kind and severity of each event between two times."""
        query = "SELECT time_s, kind, severity FROM events WHERE time_s BETWEEN ? AND ?"
        return self.connection.execute(query, (start_s, end_s)).fetchall()

    def lab_results(self) -> list[tuple[float, str, float]]:
        """The time, symbol and value of each result that has not been retracted."""
        rows = self.connection.execute("SELECT time_s, results FROM lab_samples WHERE retracted_utc IS NULL")
        return [
            (time_s, symbol, result["value"])
            for time_s, results in rows
            for symbol, result in json.loads(results).items()
        ]
