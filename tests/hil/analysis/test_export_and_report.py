import re
import shutil
from contextlib import closing
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from rich.console import Console

from hil.analysis import lab
from hil.analysis.closing import summarise
from hil.analysis.report import figures
from hil.analysis.report.panels import thin
from hil.record.schema import connect
from hil.tables import writer
from tests.hil.analysis.cultures import culture, table
from tests.hil.analysis.pages import Page

NOTE = '=HYPERLINK("x") <script>alert(1)</script> [red]é'
NAME = "<b>$x_1$</b> & \\frac"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    profile = [{"hold": "0 /h", "for": "5 min"}, {"hold": "0.6 /h"}]
    with culture(tmp_path_factory.mktemp("out"), {"name": NAME, "profile": profile}) as run:
        run.step(12)
        run.order("note", text=NOTE)
        run.estimate()
    lab.enter_sample(run.run, ["X=1.25+-0.05"], "6 min", "2 mL")
    return run.run


def test_an_input_holds_from_its_row_until_the_next(hil, run):
    assert "12 rows" in hil("export", run.path, "--out", "a.csv").out
    rows = table("a.csv")
    assert list(rows[0])[:5] == ["time", "D", "y", "joint-mhe.X", "joint-mhe.X.sd"]
    assert [float(row["D"]) for row in rows[3:7]] == pytest.approx([0, 0, 0.6, 0.6], abs=0.01)
    assert float(rows[6]["time"]) == 0.1


def test_the_export_has_the_flows_the_step_and_the_date_as_numbers_with_units(hil, run):
    hil("export", run.path, "--out", "a.csv")
    rows = [{name: float(cell) for name, cell in row.items() if cell} for row in table("a.csv")]
    assert [row["step"] for row in rows[3:7]] == [1, 1, 2, 2]
    assert [row["dilution.delivered"] for row in rows] == pytest.approx([row["D"] for row in rows])
    assert (rows[6]["pump.feed"], rows[6]["volume"]) == pytest.approx((10, 1000), rel=0.01)
    assert rows[6]["utc"] - run.manifest()["started_utc"] == pytest.approx(360, abs=10)
    hil("export", run.path, "--table", "units", "--out", "units.csv")
    units = {row["column"]: row["unit"] for row in table("units.csv")}
    assert list(units) == list(table("a.csv")[0])
    expected = {"time": "h", "ekf.X.sd": "g/L", "pump.feed": "mL/min", "volume": "mL", "D": "1/h", "utc": "s"}
    assert units.items() >= expected.items()


def test_raw_records_have_utc_times_and_units(hil, run):
    for kind in ("readings", "doses", "samples", "superseded"):
        hil("export", run.path, "--table", kind, "--out", f"{kind}.csv")
    first, second = (datetime.fromisoformat(row["utc"]) for row in table("readings.csv")[1:3])
    assert (first.tzname(), (second - first).total_seconds()) == ("UTC", pytest.approx(60, abs=0.01))
    assert {float(row["intended [mL]"]) for row in table("doses.csv") if row["pump"] == "feed"} == {10}
    (sample,) = table("samples.csv")
    assert [sample[key] for key in ("time [h]", "value", "unit", "withdrawn [mL]")] == [
        "0.1",
        "1.25",
        "g/L",
        "2.0",
    ]
    assert min(float(row["time [h]"]) for row in table("superseded.csv")) == 0.1


def test_a_note_stays_text_in_a_spreadsheet(hil, run):
    hil("export", run.path, "--table", "events", "--out", "events.csv")
    assert f"'{NOTE}" in [row["message"] for row in table("events.csv")]
    hil("export", run.path, "--out", "all.xlsx")
    cells = [
        cell for row in openpyxl.load_workbook("all.xlsx")["events"] for cell in row if cell.value == NOTE
    ]
    assert [cell.data_type for cell in cells] == ["s"]


def test_a_long_table_goes_on_in_a_further_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_EXCEL_ROWS", 3)
    writer.write_tables(tmp_path / "a.xlsx", {"t": [["n"], [1], [2], [3]]})
    sheets = {
        sheet.title: [row[0] for row in sheet.values] for sheet in openpyxl.load_workbook(tmp_path / "a.xlsx")
    }
    assert sheets == {"t": ["n", 1, 2], "t 2": ["n", 3]}


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.tsv", "\t")])
def test_numbers_are_written_in_full_and_no_value_as_an_empty_cell(tmp_path, monkeypatch, name, separator):
    monkeypatch.setattr(writer, "_CHUNK", 2)
    values = [0.1 + 0.2, -4.19e-05, 1e22, 5e-324, np.inf]
    rows = writer.NumberRows({"time": np.array(values), "X": np.full(5, np.nan)})
    assert writer.write_tables(tmp_path / name, {"t": rows}) == {"t": 5}
    names, *lines = (line.split(separator) for line in (tmp_path / name).read_text().splitlines())
    assert (names, [(float(a), b) for a, b in lines]) == (["time", "X"], [(value, "") for value in values])


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def rows():
        yield ["n"]
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(OSError, match=r"a\.csv"):
        writer.write_tables(tmp_path / "a.csv", {"t": rows()})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["log.sqlite", "run.json", "experiment.toml"])
def test_an_export_never_replaces_part_of_the_run(hil, run, name):
    assert "is one of the inputs" in hil("export", run.path, "--out", run.path / name).err


def test_the_summary_gives_the_errors_that_the_export_shows(hil, run):
    hil("export", run.path, "--out", "a.csv")
    error = np.sqrt(np.mean([(float(row["ekf.X"]) - float(row["truth.X"])) ** 2 for row in table("a.csv")]))
    console = Console(width=80, record=True)
    console.print(summarise(run))
    text = console.export_text()
    assert re.search(rf"ekf +0 to 0.1833 +{error:.3g} ", text)
    assert NAME in text and "Pumped: feed" in text


def test_a_report_is_self_contained_and_shows_users_words_as_text(hil, run):
    assert hil("report", run.path, "--out", "page.html").status == 0
    page = Page("page.html")
    assert not page.tags & {"script", "b", "link", "a"}
    assert all(words in page.text for words in (NOTE, NAME, "emulated", 'hold = "0.6 /h"', "RMS error"))
    assert all(ElementTree.fromstring(image).tag.endswith("svg") for image in page.images.values())
    assert all(word in page.images["X [g/L]"].decode() for word in ("ekf ± 2 sd", "lab", "truth"))
    assert all(word in page.images["Dilution rate [1/h]"].decode() for word in ("requested", "delivered"))


def test_a_report_opens_with_each_alarm_once_and_the_results(hil, run, monkeypatch):
    monkeypatch.setattr(figures, "over_time", lambda runs, panel: b"")
    shutil.copytree(run.path, "run")
    events = [(60, "alarm", "warning", "pH", "pH is low"), (120, "cleared", "info", "pH", "over")]
    events += [(180, "alarm", "critical", "feed", "the <b>feed</b> is jammed")] * 2
    with closing(connect(Path("run/log.sqlite"), write=True)) as log, log:
        log.executemany("INSERT INTO events VALUES (NULL, ?, 0, ?, ?, ?, ?)", events)
    hil("report", "run")
    opening = Page("run/report.html").text.partition("Over time")[0]
    assert "critical0.05not over2the <b>feed</b> is jammed\nwarning0.016670.033331pH is low" in opening
    assert "mean ± standard error" in opening


def test_a_replay_is_reported_as_a_page_or_a_picture(hil, run):
    hil("export", run.path, "--out", "live.csv")
    hil("replay", run.path.parent / "experiment.toml", "live.csv", "--observer", "ukf", "--out", "a.csv")
    assert hil("report", "a.csv", "--out", "a.png").status == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    hil("report", "a.csv", "--experiment", run.path.parent / "experiment.toml")
    assert "ukf" in Page("a.html").images["X [g/L]"].decode()
    Path("raw.csv").write_text("time,X\n0,1\n")
    assert "replay it first" in hil("report", "raw.csv").err


def test_thinning_for_a_plot_keeps_a_spike():
    values = np.sin(np.arange(100_000) / 1000)
    values[54_321] = 9
    times, kept = thin(np.arange(100_000.0), values)
    assert len(kept) <= 1400 and times[kept.argmax()] == 54_321
