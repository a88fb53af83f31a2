"""The least and greatest value of every channel over buckets of cycles, kept beside the log.

A plot of a month reads a few hundred of these rows and still shows a spike of one cycle. They are
derived from the log alone, so a reader takes whatever they do not cover yet from the log itself.

A source is an observer, or `CONTROLLER` for what the cycles and readings hold. Its channels are:

    CONTROLLER   sensor.<name>, input.<symbol> and the keys of a cycle's series
    an observer  value.<symbol>, band.<symbol>, residual.<symbol> and `doubt`, which is 0 or 1
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from math import isfinite
from typing import NamedTuple

CONTROLLER = ""
SIZES = (16, 64, 256, 1024, 4096, 16384)
BAND_SDS = 2.0
_MOST_ROWS = 1024  # of each source and size in one call, which bounds the time that a commit takes
_NO_END = 2**62

_FORGET = """BEGIN
    DELETE FROM envelopes
    WHERE source = new.observer AND size IN (16, 64, 256, 1024, 4096, 16384) AND last_cycle >= new.cycle;
END"""
SCHEMA = f"""
CREATE TABLE envelopes (        -- for plots: see hil.record.envelopes
    source TEXT NOT NULL,
    size INTEGER NOT NULL,      -- how many cycles a bucket has
    last_cycle INTEGER NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    ranges TEXT NOT NULL        -- JSON: channel -> [least, greatest]
);
CREATE UNIQUE INDEX envelopes_in_order ON envelopes (source, size, last_cycle);
CREATE TRIGGER estimate_added AFTER INSERT ON estimates {_FORGET};
CREATE TRIGGER estimate_superseded AFTER UPDATE OF superseded ON estimates {_FORGET};
"""

Ranges = dict[str, Sequence[float]]  # the least and the greatest, by channel


class Envelope(NamedTuple):
    """A bucket, or a single cycle."""

    last_cycle: int
    start_s: float
    end_s: float
    ranges: Ranges


def extend(connection: sqlite3.Connection) -> None:
    """Write the buckets that have filled since the last call, within the caller's transaction."""
    for source, newest in _sources(connection):
        for finer, size in zip((1, *SIZES), SIZES, strict=False):
            first = _first_uncovered(connection, source, size)
            if newest < first + size:
                break
            rows = read(connection, source, finer, first, _NO_END, _MOST_ROWS)
            buckets = [list(group) for _, group in groupby(rows, lambda row: row.last_cycle // size)]  # noqa: B023
            # Estimates may be sparse, so only a later row proves that a bucket is full.
            connection.executemany(
                "INSERT INTO envelopes VALUES (?, ?, ?, ?, ?, ?)",
                [(source, size, *_row(bucket, size)) for bucket in buckets[:-1]],
            )


def read(
    connection: sqlite3.Connection, source: str, size: int, first: int, last: int, most: int = -1
) -> list[Envelope]:
    """The buckets of one size that overlap cycles `first` to `last`. Size 1 is the log itself."""
    if size == 1:
        if source == CONTROLLER:
            return _cycles(connection, first, last, most)
        return _estimates(connection, source, first, last, most)
    rows = connection.execute(
        "SELECT last_cycle, start_s, end_s, ranges FROM envelopes"
        " WHERE source = ? AND size = ? AND last_cycle BETWEEN ? AND ? ORDER BY last_cycle LIMIT ?",
        (source, size, first, last + size - 1, most),
    )
    return [Envelope(cycle, start_s, end_s, json.loads(ranges)) for cycle, start_s, end_s, ranges in rows]


def merge(pieces: Sequence[Envelope]) -> Ranges:
    """The range of each channel over all the pieces."""
    merged = dict(pieces[0].ranges)
    for piece in pieces[1:]:
        for channel, ends in piece.ranges.items():
            known = merged.setdefault(channel, ends)
            if ends[0] < known[0] or ends[1] > known[1]:
                merged[channel] = (min(ends[0], known[0]), max(ends[1], known[1]))
    return merged


def _sources(connection: sqlite3.Connection) -> Iterator[tuple[str, int]]:
    """Each source with its newest cycle, found by hopping along the index instead of scanning it."""
    if (newest := connection.execute("SELECT max(cycle) FROM cycles").fetchone()[0]) is not None:
        yield CONTROLLER, newest
    name = "\U0010ffff"
    while found := connection.execute(
        "SELECT observer, cycle FROM estimates WHERE NOT superseded AND observer < ?"
        " ORDER BY observer DESC, cycle DESC LIMIT 1",
        (name,),
    ).fetchone():
        name, newest = found
        yield name, newest


def _first_uncovered(connection: sqlite3.Connection, source: str, size: int) -> int:
    query = "SELECT coalesce(max(last_cycle) + 1, 0) FROM envelopes WHERE source = ? AND size = ?"
    return int(connection.execute(query, (source, size)).fetchone()[0])


def _row(bucket: list[Envelope], size: int) -> tuple[int, float, float, str]:
    last_cycle = (bucket[0].last_cycle // size + 1) * size - 1
    return last_cycle, bucket[0].start_s, bucket[-1].end_s, json.dumps(merge(bucket), separators=(",", ":"))


def _points(prefix: str, values: Mapping[str, float | None]) -> Ranges:
    return {
        prefix + name: (value, value)
        for name, value in values.items()
        if value is not None and isfinite(value)
    }


def _cycles(connection: sqlite3.Connection, first: int, last: int, most: int) -> list[Envelope]:
    rows = {}
    for cycle, time_s, inputs, series in connection.execute(
        "SELECT cycle, time_s, inputs, series FROM cycles WHERE cycle BETWEEN ? AND ? ORDER BY cycle LIMIT ?",
        (first, last, most),
    ):
        ranges = _points("", json.loads(series)) | _points("input.", json.loads(inputs))
        rows[cycle] = Envelope(cycle, time_s, time_s, ranges)
    for cycle, sensor, value in connection.execute(
        "SELECT cycle, sensor, value FROM readings WHERE cycle BETWEEN ? AND ? AND value IS NOT NULL",
        (first, max(rows, default=-1)),
    ):
        if cycle in rows and isfinite(value):
            rows[cycle].ranges["sensor." + sensor] = (value, value)
    return list(rows.values())


def _estimates(connection: sqlite3.Connection, name: str, first: int, last: int, most: int) -> list[Envelope]:
    rows = connection.execute(
        "SELECT cycle, time_s, status, numbers FROM estimates"
        " WHERE NOT superseded AND observer = ? AND cycle BETWEEN ? AND ? ORDER BY cycle LIMIT ?",
        (name, first, last, most),
    )
    return [
        Envelope(cycle, time_s, time_s, _estimate_ranges(status, json.loads(numbers)))
        for cycle, time_s, status, numbers in rows
    ]


def _estimate_ranges(status: str, numbers: dict[str, dict[str, float]]) -> Ranges:
    """The band is the guaranteed bounds where there are any, and else two standard deviations."""
    values, lower, upper = (numbers.get(key, {}) for key in ("values", "lower", "upper"))
    ranges = _points("value.", values) | _points("residual.", numbers.get("residuals", {}))
    for symbol, sd in numbers.get("sd", {}).items():
        if symbol in values:
            ranges["band." + symbol] = (values[symbol] - BAND_SDS * sd, values[symbol] + BAND_SDS * sd)
    ranges |= {"band." + symbol: (lower[symbol], upper[symbol]) for symbol in lower if symbol in upper}
    doubt = float(status != "ok")
    return ranges | {"doubt": (doubt, doubt)}
