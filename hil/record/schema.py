"""The log's tables, and how a log of an earlier version is brought up to date.

`time_s` is run time: monotonic seconds since the start. `utc` is seconds since the epoch.
"""

import os
import sqlite3
import sys
import uuid
from contextlib import closing, suppress
from pathlib import Path, PurePath

from hil.errors import HilError, InputError
from hil.record import envelopes

_QUICK_TO_CHECK_BYTES = 20_000_000

_VERSION_1 = """
CREATE TABLE cycles (
    cycle INTEGER PRIMARY KEY,  -- counts from 0 without a break
    time_s REAL NOT NULL,
    utc REAL NOT NULL,
    late_s REAL NOT NULL,       -- how long after its time the cycle began
    sampled INTEGER NOT NULL,   -- whether the observers get its readings
    inputs TEXT NOT NULL,       -- JSON: the model's inputs, as delivered since the cycle before
    series TEXT NOT NULL        -- JSON: see hil.record.entries.Cycle
);
CREATE INDEX cycles_by_time ON cycles (time_s);
CREATE TABLE readings (
    cycle INTEGER NOT NULL,
    sensor TEXT NOT NULL,
    utc REAL NOT NULL,
    raw REAL,
    unit TEXT NOT NULL,         -- of the raw reading
    value REAL,                 -- calibrated; NULL if the reading is bad
    quality TEXT NOT NULL,
    detail TEXT NOT NULL,
    PRIMARY KEY (cycle, sensor)
) WITHOUT ROWID;
CREATE TABLE doses (
    cycle INTEGER NOT NULL,
    pump TEXT NOT NULL,
    time_s REAL NOT NULL,
    utc REAL NOT NULL,
    volume_ml REAL NOT NULL,    -- intended
    rate_ml_min REAL NOT NULL,
    outcome TEXT NOT NULL,      -- intended, then confirmed, refused or uncertain
    delivered_ml REAL,          -- NULL until the dose has ended
    detail TEXT NOT NULL,
    PRIMARY KEY (cycle, pump)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    time_s REAL NOT NULL,
    utc REAL NOT NULL,
    kind TEXT NOT NULL,
    severity TEXT NOT NULL,
    source TEXT NOT NULL,
    message TEXT NOT NULL
);
CREATE TABLE lab_samples (
    id INTEGER PRIMARY KEY,
    time_s REAL NOT NULL,       -- when it was drawn
    entered_utc REAL NOT NULL,
    results TEXT NOT NULL,      -- JSON: symbol -> {"value", "sd"}
    withdrawn_ml REAL NOT NULL,
    retracted_utc REAL
);
CREATE TABLE estimates (
    id INTEGER PRIMARY KEY,
    observer TEXT NOT NULL,
    cycle INTEGER NOT NULL,
    time_s REAL NOT NULL,
    status TEXT NOT NULL,
    message TEXT NOT NULL,
    numbers TEXT NOT NULL,      -- JSON: values, sd, lower, upper and residuals, each by symbol
    superseded INTEGER NOT NULL DEFAULT 0  -- by a rewind; kept, since doses were based on it
);
CREATE UNIQUE INDEX current_estimates ON estimates (observer, cycle) WHERE NOT superseded;
CREATE TABLE snapshots (
    observer TEXT NOT NULL,
    cycle INTEGER NOT NULL,     -- the last one that it has taken in
    state TEXT NOT NULL,
    PRIMARY KEY (observer, cycle)
);
CREATE TABLE checkpoint (       -- what the controller needs to resume
    id INTEGER PRIMARY KEY CHECK (id = 1),
    state TEXT NOT NULL
);
"""

# A released script never changes. Each new version appends one, and a fixture to the tests.
MIGRATIONS = [_VERSION_1 + envelopes.SCHEMA]


def connect(path: Path, *, write: bool = False, timeout_s: float = 5.0) -> sqlite3.Connection:
    """Open a log at the present version. Only opening it to write ever changes the file."""
    try:
        connection = _open(path, _writing_mode(path) if write else _reading_mode(path), timeout_s)
        try:
            return _at_present_version(connection, path, write)
        except BaseException:
            connection.close()
            raise
    except sqlite3.Error as error:
        raise HilError(f"{path}: cannot be opened ({error}); it has been left as it is") from error


def check(path: Path) -> None:
    """Raises HilError if the log is missing or damaged."""
    with closing(connect(path)) as connection:
        try:
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.Error as error:
            verdict = str(error)
    if verdict != "ok" or not path.stat().st_size:
        raise damaged(path, verdict)


def damaged(path: Path, verdict: str) -> HilError:
    cure = "it has been left as it is; go on from a backup, or try SQLite's `.recover` on a copy"
    return HilError(f"{path}: is damaged ({' '.join(verdict.split())}); {cure}")


def is_quick_to_check(path: Path) -> bool:
    """A check reads the whole file."""
    return not path.exists() or path.stat().st_size <= _QUICK_TO_CHECK_BYTES


def _reading_mode(path: Path) -> str:
    """Reading a log at rest makes two files beside it, and leaves them there.

    An archive does not allow that, and a colleague's files would keep the owner from writing.
    """
    at_rest = path.exists() and not Path(f"{path}-wal").exists()
    return "ro&immutable=1" if at_rest and not (_is_ours(path) and _takes_files(path.parent)) else "ro"


def _writing_mode(path: Path) -> str:
    """SQLite would quietly open a log that we may not write for reading, and leave its two files behind."""
    if path.exists() and not _is_writable(path):
        raise HilError(f"{path}: this user may not write to it; use the account that started the run")
    wal, index = Path(f"{path}-wal"), Path(f"{path}-shm")
    with suppress(FileNotFoundError):
        if not wal.stat().st_size and not _is_writable(wal):  # left by another user's SQLite client
            try:
                index.unlink(missing_ok=True)
                wal.unlink()
            except PermissionError:
                raise HilError(
                    f"{wal}: was left by another user; have them remove it and {index.name}"
                ) from None
    return "rwc"


def _is_ours(path: Path) -> bool:
    if sys.platform == "win32":
        return _is_writable(path)
    else:  # noqa: RET505  (mypy follows the platform only through an else)
        return path.stat().st_uid == os.geteuid()


def _is_writable(path: Path) -> bool:
    if sys.platform != "win32":  # where closing the file would drop SQLite's locks on it
        return os.access(path, os.W_OK)
    try:  # Windows' `os.access` knows nothing of users
        path.open("r+b").close()
    except PermissionError:
        return False
    return True


def _takes_files(folder: Path) -> bool:
    if sys.platform == "win32":
        try:
            os.close(os.open(folder / f".{uuid.uuid4().hex}", os.O_CREAT | os.O_WRONLY | os.O_TEMPORARY))
        except OSError:
            return False
    return os.access(folder, os.W_OK)


def uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so the server of a Windows share goes into the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"


def _open(path: Path, mode: str, timeout_s: float) -> sqlite3.Connection:
    address = f"{uri(path.resolve())}?mode={mode}"
    return sqlite3.connect(address, uri=True, timeout=timeout_s, check_same_thread=False)


def _at_present_version(connection: sqlite3.Connection, path: Path, write: bool) -> sqlite3.Connection:
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise InputError(
            f"{path}: has version {version}; this hil reads up to {len(MIGRATIONS)}, so upgrade it"
        )
    if write:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA journal_size_limit = 16000000")
    elif version < len(MIGRATIONS):
        with closing(connection) as original:
            connection = sqlite3.connect("", check_same_thread=False)  # a temporary copy
            original.backup(connection)
    for number, script in enumerate(MIGRATIONS[version:], start=version + 1):
        connection.executescript(f"BEGIN; {script}\n; PRAGMA user_version = {number}; COMMIT;")
    return connection
