"""A run that each released version of the formats wrote must stay whole. These files are never rewritten."""

import csv
import json
import shutil
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import pytest

from benchmarks.realtime.lab import Lab
from hil.record.schema import MIGRATIONS

RELEASES = Path(__file__).parent / "releases"


def table(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as stream:
        return [{key: float(cell) for key, cell in row.items() if cell} for row in csv.DictReader(stream)]


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_a_released_run_opens_replays_and_resumes(hil, version):
    shutil.unpack_archive(RELEASES / f"version-{version}.zip")
    then = table("exported.csv")
    assert json.loads(hil("status", "run", "--json").out)["finished"]
    assert hil("export", "run", "--out", "now.csv").status == 0
    assert all(old.items() <= new.items() for old, new in zip(then, table("now.csv"), strict=True))

    assert hil("replay", "mine.toml", "run", "--out", "again.csv").status == 0
    assert table("again.csv")[-1]["joint-mhe.Q"] == pytest.approx(then[-1]["joint-mhe.Q"], rel=0.05)

    assert hil("resume", "run", "--until", "2 d").status == 0
    assert hil("export", "run", "--out", "longer.csv").status == 0
    last = table("longer.csv")[-1]
    assert last["time"] == 2
    assert last["joint-mhe.X"] == pytest.approx(last["truth.X"], abs=1.5)
    with closing(sqlite3.connect("run/log.sqlite")) as log:
        assert log.execute("SELECT message FROM events WHERE kind = 'note'").fetchall() == [("foam, 25 °C",)]


def rows(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("name", ["version-1-killed", "version-1-killed-emulated"])
def test_a_killed_run_exports_the_same_values(hil, name):
    shutil.unpack_archive(RELEASES / f"{name}.zip")
    for file, flags in {
        "exported": [],
        **{t: ["--table", t] for t in ("doses", "events", "readings")},
    }.items():
        assert hil("export", "run", *flags, "--out", "now.csv").status == 0
        then, now = rows(f"{file}.csv"), rows("now.csv")
        assert all(old.items() <= new.items() for old, new in zip(then, now, strict=True))
        Path("now.csv").unlink()


def test_a_killed_emulated_run_resumes_with_all_that_it_knew(hil):
    shutil.unpack_archive(RELEASES / "version-1-killed-emulated.zip")
    assert hil("resume", "run", "--auto", "--speed", "max", "--until", "130 min").status == 0
    status = json.loads(hil("status", "run", "--json").out)
    assert (status["profile"]["step"], status["profile"]["override"]) == (2, "set point 1.2")
    with closing(sqlite3.connect("run/log.sqlite")) as log:
        (series,) = log.execute("SELECT series FROM cycles WHERE sampled ORDER BY cycle DESC").fetchone()
    assert json.loads(series)["dilution.requested"] == pytest.approx(0.296, abs=0.002)  # its PI's integral
    assert status["truth"]["volume"] == pytest.approx(1000, abs=1)  # the pump's learned correction
    assert status["pumps"]["feed"]["total_ml"] == pytest.approx(547.6 + 9 * 9.88, rel=0.005)
    assert {alarm["key"] for alarm in status["alarms"]} >= {"limit:X", "forecast:feed"}


def test_a_run_killed_in_real_time_resumes_and_keeps_every_dose(tmp_path):
    shutil.unpack_archive(RELEASES / "version-1-killed.zip", tmp_path)
    with Lab(tmp_path, (tmp_path / "mine.toml").read_text()) as lab:
        buses = tomllib.loads((tmp_path / "wired.toml").read_text())["buses"]
        lab.control(
            "resume", "run", "--auto", *(f"--port={name}={bus['port']}" for name, bus in buses.items())
        )
        status, then = lab.run.written_status(), rows(tmp_path / "doses.csv")
        assert lab.command("stop", "run").returncode == 0
        doses = lab.query("SELECT pump, outcome FROM doses")
    assert (status["profile"]["step"], status["requested_dilution"]) == (2, pytest.approx(0.6))
    assert doses[: len(then) - 2] == [(row["pump"], row["outcome"]) for row in then[:-2]]
    assert len(doses) > len(then)
