"""A consistent copy of a run directory, taken without disturbing its controller."""

import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from hil.busy_files import when_free
from hil.errors import HilError, InputError
from hil.record import schema
from hil.record.directory import RunDirectory

_NOT_COPIED = shutil.ignore_patterns("log.sqlite*", "*.lock", "commands", ".*")


def back_up(run: RunDirectory, target: Path) -> None:
    """The copy appears whole or not at all. It is latched, so that it never resumes by itself."""
    if target.exists():
        raise InputError(f"{target}: exists, and a backup never overwrites; choose another --out")
    if run.path.resolve() in target.resolve().parents:
        raise InputError(f"{target}: is inside the run; choose a folder elsewhere, best on another disk")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}-") as scratch:
        copy, status = RunDirectory(Path(scratch) / "run"), run.status()
        copy.path.mkdir()
        try:
            with (
                closing(schema.connect(run.database)) as log,
                closing(sqlite3.connect(copy.database)) as twin,
            ):
                log.backup(twin)
        except sqlite3.Error as error:
            raise HilError(f"{run.database}: could not be copied ({error})") from error
        shutil.copytree(run.path, copy.path, ignore=_NOT_COPIED, copy_function=_copy, dirs_exist_ok=True)
        if status["alive"]:
            copy.write_status(status | {"state": "stopped", "cause": "this is a backup"})
        copy.latch_stop(run.stop_cause() or "this is a backup")
        when_free(lambda: copy.path.rename(target))


def _copy(source: str, target: str) -> None:
    with suppress(FileNotFoundError):  # the controller has just cleared it away
        when_free(lambda: shutil.copy2(source, target))
