"""What other systems do to files, clocks and output. These run everywhere, and play what is not at hand."""

import codecs
import os
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath

import psutil
import pytest

from drivers.host import THIS_PC
from hil.errors import HilError
from hil.monitor.charts import chart
from hil.record import lock, schema
from hil.record.directory import RunDirectory, write_atomically
from hil.run import stop
from hil.tables import writer
from hil.text import look_alike
from tests.hil.monitor.runs import make_manifest, make_status

posix = pytest.mark.posix("user ids")


def refuse(monkeypatch, method, times):
    """As Windows does while another process has the file open."""
    real, refusals = getattr(Path, method), iter(range(times))

    def attempt(*arguments):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        return real(*arguments)

    monkeypatch.setattr(Path, method, attempt)


@pytest.fixture
def run(tmp_path):
    run = RunDirectory(tmp_path)
    run.write_manifest(make_manifest())
    run.write_status(make_status())
    with closing(schema.connect(run.database, write=True)) as log, log:
        log.execute("INSERT INTO checkpoint VALUES (1, 'kept')")
    return run


def test_a_file_is_replaced_once_its_reader_has_let_go(tmp_path, monkeypatch):
    refuse(monkeypatch, "replace", 3)
    write_atomically(tmp_path / "run.json", b"new")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("run.json", b"new")]


def test_the_status_stays_fresh_under_a_reader_that_never_lets_go(run, monkeypatch):
    with (run.path / "status.json").open("rb"):
        if sys.platform != "win32":
            refuse(monkeypatch, "replace", 10**9)
        run.write_status(make_status(cycle=385))
    assert run.written_status()["cycle"] == 385


def test_a_status_that_is_just_being_replaced_is_not_taken_for_a_lost_one(run, monkeypatch):
    refuse(monkeypatch, "read_bytes", 1)
    assert run.written_status()["state"] == "running"


def test_two_that_ask_for_the_lock_do_not_take_each_other_for_a_controller(run):
    with lock.hold(run.lock_file):
        assert run.is_alive()
    with run.lock_file.open("rb") as asking:
        lock._take(asking.fileno(), shared=True)
        assert not run.is_alive()


def test_a_kill_that_is_denied_is_not_reported_as_done(run, monkeypatch):
    def deny(process):
        raise psutil.AccessDenied(process.pid)

    monkeypatch.setattr(psutil.Process, "kill", deny)
    for patience in ("_SILENT_FOR_S", "_KILL_TAKES_S"):
        monkeypatch.setattr(stop, patience, 0.0)
    run.write_status(make_status(pid=os.getpid()))
    with lock.hold(run.lock_file), pytest.raises(HilError, match="could not be killed"):
        stop.stop_run(run)
    assert run.stop_cause()


def test_the_address_of_a_log_on_a_share_has_no_host():
    assert schema.uri(PureWindowsPath(r"\\nas\lab\run 1\log")) == "file:////nas/lab/run%201/log"
    assert schema.uri(PureWindowsPath(r"C:\runs\log")) == "file:///C:/runs/log"


@posix
def test_a_colleague_who_reads_a_run_leaves_nothing_behind(run, monkeypatch):
    before = set(run.path.iterdir())
    monkeypatch.setattr(os, "geteuid", lambda: run.database.stat().st_uid + 1)
    with closing(schema.connect(run.database)) as log:
        assert log.execute("SELECT state FROM checkpoint").fetchall() == [("kept",)]
    monkeypatch.setattr(os, "access", lambda path, _: path != run.database)
    with pytest.raises(HilError, match="may not write"):
        schema.connect(run.database, write=True)
    assert set(run.path.iterdir()) == before


@posix
def test_what_a_colleagues_own_client_left_behind_is_cleared_away(run, monkeypatch):
    with closing(sqlite3.connect(f"{run.database.as_uri()}?mode=ro", uri=True)) as theirs:
        theirs.execute("SELECT * FROM checkpoint").fetchall()
    left = Path(f"{run.database}-wal")
    monkeypatch.setattr(os, "access", lambda path, _: path != left)
    with left.open("rb") as stream, closing(schema.connect(run.database, write=True)):
        assert os.fstat(stream.fileno()).st_nlink == 0


@pytest.mark.posix("clock_gettime")
def test_the_clock_of_macos_is_the_one_that_counts_sleep(monkeypatch):
    with monkeypatch.context() as mac:
        mac.setattr(sys, "platform", "darwin")
        mac.setattr(time, "clock_gettime", {time.CLOCK_MONOTONIC: 7200.0}.get)
        now_s = THIS_PC.now()
    assert now_s == 7200.0


def test_a_chart_keeps_its_shape_in_a_windows_code_page():
    codecs.register_error("look-alike", look_alike)
    assert "0.5 µ┤⠀⣀⠔ └─┬ Ω".encode("cp1252", "look-alike").decode("cp1252") == r"0.5 µ+ ** +-+ \u03a9"
    assert b"\\" not in "".join(chart._SAMPLES.values()).encode("cp1252", "look-alike")


@pytest.mark.parametrize(("unit", "is_garbled"), [("g/L", False), ("µS/cm", True)])
def test_a_csv_file_has_no_byte_order_mark_and_is_known_to_trouble_excel(tmp_path, unit, is_garbled):
    writer.write_tables(out := tmp_path / "units.csv", {"units": [["unit"], [unit]]})
    assert out.read_bytes() == f"unit\r\n{unit}\r\n".encode()
    assert writer.is_garbled_by_excel(out) == is_garbled
