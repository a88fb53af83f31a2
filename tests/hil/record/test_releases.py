"""A run that each released version of the formats wrote must stay whole. These files are never rewritten."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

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
