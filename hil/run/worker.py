"""The process in which the observers run: `python -m hil.run.worker DIR OBSERVER...`.

A line on standard input asks it to catch up with the log. It answers in lines of JSON: the name of
each observer as it starts a step, the estimates of those that are ahead of the others, and at last
all the latest estimates. It ends when its input does.
"""

import json
import os
import sqlite3
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from hil.record import schema
from hil.record.directory import RunDirectory
from hil.record.estimator import Estimator
from hil.record.forecast import Forecaster

_STANDARD_INPUT = -10


def _take_input() -> int:
    """Move standard input to a descriptor that no library knows of.

    On Windows a library that is being loaded looks at standard input, and so waits for any read of it to end.
    """
    questions, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        ctypes.WinDLL("kernel32").SetStdHandle(_STANDARD_INPUT, ctypes.c_void_p(msvcrt.get_osfhandle(0)))
    return questions


def _listen(questions: int, asked: threading.Semaphore) -> None:
    while os.read(questions, 1):
        asked.release()
    os._exit(0)  # even from under a hung solver


def _last_estimate(connection: sqlite3.Connection) -> int:
    return int(connection.execute("SELECT coalesce(max(id), 0) FROM estimates").fetchone()[0])


def _contradictions(connection: sqlite3.Connection, after: int) -> dict[str, str]:
    """An observer restarts after one, so its latest estimate may no longer show it."""
    query = "SELECT observer, message FROM estimates WHERE id > ? AND status = 'contradicted'"
    return dict(connection.execute(query, [after]).fetchall())


def main(path: Path, names: list[str]) -> None:
    # Solvers print as they please, so the answers get a descriptor of their own.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def say(**message: Any) -> None:
        print(json.dumps(message), file=answers, flush=True)

    asked = threading.Semaphore(0)
    threading.Thread(target=_listen, args=[_take_input(), asked], daemon=True).start()
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", psutil.Process().nice() + 5))
    run = RunDirectory(path)
    connection = schema.connect(run.database, write=True)
    connection.execute("PRAGMA synchronous = NORMAL")  # estimates can always be worked out again
    experiment = run.experiment()
    forecaster = Forecaster(run, experiment)
    estimator = Estimator(connection, experiment, names, lambda name: say(working=name))
    seen = _last_estimate(connection)
    while asked.acquire():
        try:
            estimates = estimator.catch_up(lambda abreast: say(meanwhile=abreast))
            say(contradictions=_contradictions(connection, seen))
            seen = _last_estimate(connection)
            say(estimates=estimates)
            forecaster.update(estimates)
        except sqlite3.Error:
            say(estimates={})  # the controller meets the same trouble, and reports it


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
