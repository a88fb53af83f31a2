"""How long feedback is blind after `hil resume`, on runs of 30 and of 300 days, in real time.

A real run's log is lengthened outright, with a row each minute and a sample every six hours.
"""

import json
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.realtime.lab import EXPERIMENT, Lab, wait_for
from hil.record import envelopes
from hil.record.estimator import Estimator

OBSERVED = EXPERIMENT + '[model]\nuse = "monod"\n[observers.ekf]\n'


def lengthen(lab: Lab, days: int) -> None:
    cycles, end_s = range(days * 1440), days * 86400.0
    with closing(sqlite3.connect(lab.run.database)) as log:
        (series,) = log.execute("SELECT series FROM cycles ORDER BY cycle DESC").fetchone()
        saved = json.loads(log.execute("SELECT state FROM checkpoint").fetchone()[0])
        saved["control"] |= {"cycle": cycles[-1], "time_s": end_s}
        saved["control"]["timetable"]["planned_until_s"] = saved["clock"]["time_s"] = end_s
        for table in ("cycles", "readings", "estimates", "snapshots", "envelopes"):
            log.execute(f"DELETE FROM {table}")
        rows = ((cycle, 60.0 * cycle, cycle % 360 == 0, series) for cycle in cycles)
        log.executemany("INSERT INTO cycles VALUES (?, ?, 0, 0, ?, '{}', ?)", rows)
        log.executemany("INSERT INTO readings VALUES (?, 'X', 0, 1, '', 1, 'good', '')", zip(cycles))
        log.execute("UPDATE checkpoint SET state = ?", [json.dumps(saved)])
        log.commit()
        Estimator(log, lab.run.experiment(), ["ekf"]).catch_up()
        changes = -1
        while changes != log.total_changes:
            changes = log.total_changes
            with log:
                envelopes.extend(log)


def blind_s(lab: Lab, *options: str) -> float:
    """From typing the command until `ekf` has an estimate of a new sample."""
    ((before_s,),) = lab.query("SELECT max(time_s) FROM cycles")
    began = time.monotonic()
    controller = lab.start("resume", "run", "--no-ui", *options)
    wait_for(lambda: lab.run.written_status()["estimates"].get("ekf", {}).get("time_s", 0) > before_s, 600)
    taken_s = time.monotonic() - began
    lab.command("stop", "run")
    controller.wait()
    return taken_s


def measure(days: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), OBSERVED) as lab:
        controller = lab.control()
        lab.command("stop", "run")
        controller.wait()
        lengthen(lab, days)
        resumed_s = blind_s(lab)
        with lab.run.editable_experiment.open("a", encoding="utf-8") as file:
            file.write("\n[observers.joint-mhe]\n")
        added_s = blind_s(lab, "--apply")
    print(f"{days} days: {resumed_s:.1f} s after a resume, {added_s:.1f} s with an observer added")
    return resumed_s, added_s


def main() -> int:
    short, long = measure(30), measure(300)
    return int(any(long_s > 1.5 * short_s for short_s, long_s in zip(short, long, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
