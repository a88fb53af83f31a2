import json
import shutil
import sqlite3
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest

from hil.analysis import lab
from hil.errors import InputError
from hil.record import commands, estimator
from hil.record.directory import RunDirectory
from hil.record.estimator import Estimator
from hil.record.schema import connect
from tests.hil.analysis.cultures import culture, table

CURRENT = "SELECT observer, cycle, status, numbers FROM estimates WHERE NOT superseded ORDER BY 1, 2"


@pytest.fixture(autouse=True)
def _frequent_snapshots(monkeypatch):
    monkeypatch.setattr(estimator, "_SAMPLES_PER_SNAPSHOT", 4)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with culture(tmp_path_factory.mktemp("lab"), {"observers": {"joint-mhe": None}}) as run:
        run.step(31)
        run.estimate()
    return run.run


def live(run, monkeypatch):
    """As if the controller were in its own process: it holds the run, and is sent commands."""
    monkeypatch.setattr(commands, "send", lambda _, name: run.order(name))
    return nullcontext()


@pytest.mark.parametrize("every", ["1 min", "4 min"])
def test_a_late_sample_ends_where_a_punctual_one_does(tmp_path, monkeypatch, every):
    timing = {"timing": {"estimate_every": every}}
    with culture(tmp_path / "punctual", timing) as run, live(run, monkeypatch):
        run.step(20)
        run.controller.commit(at_once=True)
        run.run.write_status(run.status)
        lab.enter_sample(run.run, ["X=1.6+-0.02"], "17.5 min", None)
        run.step(11)
        punctual, expected = run.estimate(), run.query(CURRENT)
        assert not run.query("SELECT * FROM estimates WHERE superseded")
    with culture(tmp_path / "late", timing) as run, live(run, monkeypatch):
        run.step(31)
        unaware, earlier = run.estimate(), run.query(CURRENT)
        lab.enter_sample(run.run, ["X=1.6+-0.02"], "17.5 min", None)
        assert run.estimate() == punctual
        assert run.query(CURRENT) == expected
        kept = run.query(CURRENT.replace("NOT ", ""))
    assert kept == [row for row in earlier if row[1] >= 18]
    # The gas gain hides X from the sensor, so it is the sample that tells it.
    assert unaware["ekf"]["sd"]["X"] > 0.2 > 0.1 > punctual["ekf"]["sd"]["X"]
    assert punctual["ekf"]["values"]["X"] == pytest.approx(1.6, rel=0.05)


def test_a_retracted_sample_leaves_no_trace_but_its_record(hil, tmp_path):
    with culture(tmp_path, {"timing": {"estimate_every": "2 min"}}) as run:
        run.step(25)
        run.estimate()
    hil("export", "run", "--out", "before.csv")
    assert "Entered sample 1" in hil("sample", "run", "X=16", "--at", "12.5 min", "--withdrawn", "5 mL").out
    hil("export", "run", "--out", "mistyped.csv")
    hil("replay", "experiment.toml", "run", "--out", "replayed.csv")
    assert table("replayed.csv") == table("mistyped.csv") != table("before.csv")

    assert hil("sample", "run", "--retract", "1").status == 0

    hil("export", "run", "--out", "after.csv")
    assert table("after.csv") == table("before.csv")
    assert "X = 16 +- 0.8 g/L, 5 mL withdrawn (retracted)" in hil("sample", "run").out
    assert "retracted already" in hil("sample", "run", "--retract", "1").err
    assert "has no sample 2" in hil("sample", "run", "--retract", "2").err


def test_the_volume_withdrawn_is_booked_and_given_back(tmp_path, monkeypatch):
    with culture(tmp_path) as run, live(run, monkeypatch):
        run.step(3)
        run.estimate()
        before = run.status["volume_ml"]
        lab.enter_sample(run.run, [], None, "20 mL")
        assert run.status["volume_ml"] == pytest.approx(before - 20)
        lab.retract_sample(run.run, 1)
        assert run.status["volume_ml"] == pytest.approx(before)


def test_an_edited_observer_starts_afresh_instead_of_from_anothers_snapshot(tmp_path):
    with culture(tmp_path / "edited") as run:
        run.step(10)
        run.estimate()
    with culture(tmp_path / "wanted", {"observers": {"joint-mhe": {"horizon": 1}}}) as other:
        other.step(10)
        expected = other.estimate()
    with closing(connect(run.run.database, write=True)) as connection:
        assert Estimator(connection, other.experiment, ["joint-mhe", "ekf"]).catch_up() == expected


def entered(run, results, at):
    lab.enter_sample(run, results, at, None)
    with closing(sqlite3.connect(run.database)) as log:
        time_s, text = log.execute("SELECT time_s, results FROM lab_samples ORDER BY id DESC").fetchone()
    return time_s, json.loads(text)["X"]


@pytest.mark.parametrize(
    "text", ["X=1.2+-0.12", "X = 1200 mg/L +/- 120", "X=1200 ± 120 mg/L", "X=1.2 +- 10%"]
)
def test_a_result_may_have_a_unit_and_an_error(finished, text):
    assert entered(finished, [text], None) == (1800, pytest.approx({"value": 1.2, "sd": 0.12}))


def test_the_time_may_be_elapsed_ago_or_on_the_clock(finished):
    with closing(sqlite3.connect(finished.database)) as log:
        (utc,) = log.execute("SELECT utc FROM cycles WHERE time_s = 1200").fetchone()
    local, zoned = datetime.fromtimestamp(utc), datetime.fromtimestamp(utc, UTC)
    for at in ("20 min", "10 min ago", f"{local:%H:%M:%S}", f"{local:%d.%m.%Y %H:%M:%S}", zoned.isoformat()):
        assert entered(finished, ["X=1"], at)[0] == pytest.approx(1200, abs=1.01), at


@pytest.mark.parametrize(
    ("results", "at", "withdrawn", "expected"),
    [
        (["x=1"], None, None, 'did you mean "X"?'),
        (["D=0.3 g/L"], None, None, "D means something else"),
        (["X 1"], None, None, "looks like X=1.2"),
        (["X=1,2"], None, None, "write a decimal point"),
        (["X=nan"], None, None, "does not start with a number"),
        (["X=-1"], None, None, "always lies within"),
        (["X=1 mM"], None, None, "cannot be converted"),
        (["X=1+-0"], None, None, "above zero"),
        (["X=1", "X=2"], None, None, "given twice"),
        (["X=1"], "5", None, "has no unit"),
        (["X=1"], "2 h", None, "the run has lasted 30 min"),
        (["X=1"], "1 h ago", None, "before the start"),
        (["X=1"], "01/02/2024 10:00", None, "two ways"),
        (["X=1"], None, "5 L", "over half of the culture"),
        ([], None, None, "give a result"),
    ],
)
def test_a_mistake_enters_nothing(finished, results, at, withdrawn, expected):
    before = lab.list_samples(finished)
    with pytest.raises(InputError) as caught:
        lab.enter_sample(finished, results, at, withdrawn)
    assert expected in str(caught.value)
    assert lab.list_samples(finished) == before


@pytest.fixture
def copy(finished, hil):
    shutil.copytree(finished.path, "run")
    with closing(sqlite3.connect("run/log.sqlite")) as log, log:
        log.execute("DELETE FROM lab_samples")
    return RunDirectory(Path("run"))


def logged(hil):
    hil("export", "run", "--table", "samples", "--out", "samples.csv")
    rows = table("samples.csv")
    return [(float(r["time [h]"]), r["symbol"], float(r["value"]), r["unit"]) for r in rows if r["symbol"]]


def test_an_analyte_that_the_model_lacks_keeps_its_first_unit_and_leaves_the_observers_alone(hil, copy):
    assert "for a new analyte give its unit" in hil("sample", "run", "acetate=0.3").err
    assert hil("sample", "run", "acetate=0.3 g/L", "cells=2e8 CFU/mL", "--at", "6 min").status == 0
    before = copy_of_estimates(copy)
    assert hil("sample", "run", "acetate=250 mg/L", "cells=0", "--at", "15 min").status == 0
    assert copy_of_estimates(copy) == before
    assert 'did you mean "acetate"?' in hil("sample", "run", "Acetate=1 g/L").err
    assert "cannot be converted" in hil("sample", "run", "acetate=5 mM").err
    assert logged(hil) == [
        (0.1, "acetate", 0.3, "g/L"),
        (0.1, "cells", 2e8, "CFU/mL"),
        (0.25, "acetate", 0.25, "g/L"),
        (0.25, "cells", 0, "CFU/mL"),
    ]


def copy_of_estimates(run):
    with closing(sqlite3.connect(run.database)) as log:
        return log.execute(CURRENT).fetchall()


SHEET = "Sample;Time (min);X [mg/L];X sd [mg/L];acetate_mM;withdrawn [mL];remark\nA;6;1200;30;2,5;5;foam\n"


def test_a_growing_sheet_can_be_entered_again_and_again(hil, copy):
    Path("a.csv").write_text(SHEET)
    first = hil("sample", "run", "a.csv").out
    assert "X = 1.2 +- 0.03 g/L, acetate = 2.5 +- 0.125 mM, 5 mL withdrawn" in first
    assert 'Left out: "Sample", "remark"' in first
    Path("a.csv").write_text(SHEET + "B;15;;;3;;\nC;15;;;3;;\n")
    assert "has already: 1" in hil("sample", "run", "a.csv").out
    assert "Nothing is new" in hil("sample", "run", "a.csv").out
    assert logged(hil) == [
        (0.1, "X", 1.2, "g/L"),
        (0.1, "acetate", 2.5, "mM"),
        *[(0.25, "acetate", 3, "mM")] * 2,
    ]
    Path("a.csv").write_text(SHEET.replace("1200", "1300"))
    assert "sample 1 has X = 1.2 at that time" in hil("sample", "run", "a.csv").err


@pytest.mark.parametrize(
    ("row", "expected"),
    [("B;15;-4;;;;", "always lies within"), ("B;90;1;;;;", "has lasted 30 min"), ("B;9;<1;;;;", ':3: "X')],
)
def test_a_sheet_with_one_mistake_enters_nothing(hil, copy, row, expected):
    Path("a.csv").write_text(SHEET + row)
    assert expected in hil("sample", "run", "a.csv").err
    assert logged(hil) == []


def test_a_workbook_with_dates_and_a_row_of_units(hil, copy):
    with closing(sqlite3.connect(copy.database)) as log:
        (utc,) = log.execute("SELECT utc FROM cycles WHERE time_s = 900").fetchone()
    book = openpyxl.Workbook()
    for row in (["Date", "glycerol"], [None, "g/L"], [datetime.fromtimestamp(utc), 0.125]):
        book.active.append(row)
    book.save("a.xlsx")
    assert hil("sample", "run", "a.xlsx").status == 0
    assert logged(hil) == [(pytest.approx(0.25, abs=1e-5), "glycerol", 0.125, "g/L")]


def test_a_title_and_a_row_of_totals_are_no_samples_and_a_sample_needs_its_time(hil, copy):
    Path("a.csv").write_text("Run 7;by Kim;;\n;;HPLC;HPLC\nID;time [min];A [mM];B [mM]\na;;1;2\n")
    assert "no time" in hil("sample", "run", "a.csv").err
    Path("a.csv").write_text(Path("a.csv").read_text() + "b;6;1;2\n")
    assert "results without a time" in hil("sample", "run", "a.csv").err
    Path("a.csv").write_text(Path("a.csv").read_text().replace("a;;", "a;3;") + "Total;9;2;4\n")
    assert hil("sample", "run", "a.csv").status == 0
    assert [row[:3] for row in logged(hil)] == [(0.05, "A", 1), (0.05, "B", 2), (0.1, "A", 1), (0.1, "B", 2)]


def test_a_result_that_is_a_thousand_times_off_its_sensor_is_queried(hil, copy):
    assert "Warning" not in hil("sample", "run", "y=3").out
    assert "so check the unit" in hil("sample", "run", "y=3000").out


def test_a_sheet_may_have_a_ph_an_od_a_dilution_rate_and_results_of_zero(hil, copy):
    Path("a.csv").write_text("time [min],D [1/h],pH,OD600,y\n6,0.6,7.1,0.5,0\n15,0.6,7,0.6,2\n")
    result = hil("sample", "run", "a.csv")
    assert "y = 0 +- 0.02" in result.out and 'Left out: "D"' in result.out
    assert sorted(row[1:3] for row in logged(hil)[:3]) == [("OD600", 0.5), ("pH", 7.1), ("y", 0)]
