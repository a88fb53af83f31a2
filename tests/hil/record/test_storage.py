"""A log that is locked, full, damaged, old or too new."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hil.errors import InputError
from hil.record import schema
from hil.record.directory import RunDirectory
from hil.record.entries import Event
from hil.record.journal import Journal
from tests.hil.control.harness import stepped, write_experiment


def commit_each(run, cycles):
    for _ in range(cycles):
        run.step()
        run.controller.commit(at_once=True)


def logged_cycles(run):
    return [cycle for (cycle,) in run.query("SELECT cycle FROM cycles")]


def test_a_locked_log_loses_nothing_even_if_the_controller_dies_meanwhile(tmp_path):
    with stepped(tmp_path) as run, closing(sqlite3.connect(run.run.database)) as intruder:
        commit_each(run, 2)
        intruder.execute("BEGIN EXCLUSIVE")
        commit_each(run, 5)
        assert "log" in run.alarms
        run.wait(60)
        run.kill()
        intruder.rollback()
        run.resume()
        commit_each(run, 2)
        assert logged_cycles(run) == [*range(10)]  # with one row for the dose before the gap
        assert run.rig.totals_ml()["feed"] == pytest.approx(80, rel=1e-2)
        assert "log" not in run.alarms


@pytest.mark.posix("/dev/full")
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_announced_and_the_interlocks_keep_working(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.record.journal._MOST_IN_MEMORY", 200)
    warned = {"safety": {"min_free_disk_mb": 1e12}, "bottles": {"feed": {"volume": "600 mL"}}}
    with stepped(tmp_path, warned) as run:
        commit_each(run, 2)
        assert "disk" in run.alarms
        journal, pending = run.controller.journal, run.run.path / "pending.jsonl"
        journal._connection.execute("PRAGMA max_page_count = 1")  # SQLite now says that the disk is full
        monkeypatch.setattr(journal, "_pending", lambda: iter(()))  # /dev/full reads as endless zeros
        pending.symlink_to("/dev/full")
        for _ in range(65):
            run.controller.log("note", "info", "operator", "needs a new page " * 500)
            commit_each(run, 1)
        assert "kept in memory" in run.state.alarms.listed["log"].message
        assert run.rig.totals_ml()["feed"] == pytest.approx(600, abs=1.5)
        assert run.status["state"] == "paused"
        monkeypatch.undo()
        pending.unlink()
        journal._connection.execute("PRAGMA max_page_count = 1000000")
        commit_each(run, 3)
        assert logged_cycles(run)[-1] == 69
        assert any("records were lost" in message for message in run.events("gap"))


def test_a_log_damaged_in_mid_run_is_left_alone_and_the_records_go_beside_it(tmp_path):
    with stepped(tmp_path) as run:
        commit_each(run, 3)
        connection = run.controller.journal._connection
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        connection.execute("PRAGMA shrink_memory")
        with run.run.database.open("r+b") as stream:
            stream.seek(4096)
            stream.write(b"\xff" * (run.run.database.stat().st_size - 4096))
        damaged = run.run.database.read_bytes()
        commit_each(run, 3)
        assert "log" in run.alarms
        assert run.rig.running() == ["feed", "harvest"]
    assert run.run.database.read_bytes() == damaged
    spilled = [json.loads(line) for line in (run.run.path / "pending.jsonl").read_text().split("\n") if line]
    assert [row["cycle"] for table, row in spilled if table == "cycles"] == [3, 4, 5]


def test_a_real_run_syncs_every_commit(tmp_path):
    with closing(Journal(RunDirectory(tmp_path), durable=True)) as journal:
        journal.add(Event(0, 0, "note", "info", "operator", "one"))
        assert journal.due
        assert journal._connection.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL


def test_an_older_log_is_migrated_for_writing_and_left_unchanged_by_reading(tmp_path, monkeypatch):
    path = tmp_path / "log.sqlite"
    with closing(schema.connect(path, write=True)) as connection, connection:
        connection.execute("INSERT INTO checkpoint VALUES (1, 'kept')")
    before, later = path.read_bytes(), "ALTER TABLE checkpoint ADD COLUMN more DEFAULT 7"
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, later])
    for write in (False, True):
        assert path.read_bytes() == before
        with closing(schema.connect(path, write=write)) as connection:
            assert connection.execute("SELECT state, more FROM checkpoint").fetchall() == [("kept", 7)]
    monkeypatch.undo()
    with pytest.raises(InputError, match="upgrade"):
        schema.connect(path)


def test_a_run_from_a_newer_release_is_refused_clearly(hil, tmp_path):
    hil("run", write_experiment(tmp_path), "--emulate", "--speed=max", "--until=3 min", "--out=run")
    with closing(sqlite3.connect("run/log.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    for command in (
        ["export", "run", "--out=a.csv"],
        ["resume", "run", "--until=5 min"],
        ["note", "run", "hi"],
    ):
        result = hil(*command)
        assert (result.status, "upgrade" in result.err) == (2, True)


def test_records_left_beside_a_locked_log_are_entered_by_the_next_reader(hil, tmp_path):
    with stepped(tmp_path) as run, closing(sqlite3.connect(run.run.database)) as intruder:
        intruder.execute("BEGIN EXCLUSIVE")
        commit_each(run, 5)
    assert hil("export", "run", "--out", "all.csv").status == 0
    assert len(Path("all.csv").read_text().splitlines()) == 1 + 5


def test_a_long_log_is_checked_beside_the_resumed_run_and_left_alone_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "_QUICK_TO_CHECK_BYTES", 0)
    with stepped(tmp_path) as run:
        commit_each(run, 3)
        ((page,),) = run.query("SELECT rootpage FROM sqlite_schema WHERE name = 'snapshots'")
        run.kill()
        with run.run.database.open("r+b") as stream:
            stream.seek(4096 * (page - 1))
            stream.write(b"\xff" * 4096)
        run.resume()
        run.controller.journal._checker.join()
        commit_each(run, 3)
        assert "is damaged" in run.state.alarms.listed["log"].message
        assert run.rig.running() == ["feed", "harvest"]
        assert run.run.pending_file.exists()
