import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from hil.tables import reader, sources
from hil.tables.layout import Layout
from hil.tables.reader import read_table

CLEAN = "time,X\n0,0.5\n1.5,\n3,1200.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, /, **layout):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, {"X": "g/L"}, "h", Layout.model_validate(layout))

    return read


def refusal(read, content, **layout):
    with pytest.raises(InputError) as caught:
        read(content, **layout)
    return str(caught.value)


def with_times(*cells):
    return "time;X\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Kultur bei 30 °C\n" + CLEAN).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "time [h]   X [g/L]\n  0  0.5\n1.5   NA\n3  1200.25\n",
    "decimal comma": "time;X\n0;0,5\n1,5;\n3;1.200,25\n",
    "quoted decimal comma": 'time,X\n0,"0,5"\n"1,5",\n3,"1200,25"\n',
    "thousands": 'time,X\n0,0.5\n1.5,\n3,"1,200.25"\n',
    "thin spaces": "time;X\n0;0,5\n1,5;\n3;1\u202f200,25\n",
    "title and blanks": "sep=,\nRun 7, time and X\n\n,\n" + CLEAN.replace("\n", "\n\n") + ",\n",
    "case and spaces": " Time , x \n0, 0.5\n1.5, n/a\n3, 1200.25\n",
    "commented header": "# time,X\n0,0.5\n# calibrated here\n1.5,NaN\n3,1200.25\n",
    "ragged": "time,X,note\n0,0.5\n1.5\n3,1200.25,a,b\n",
    "note over two lines": 'time,X,note\n0,0.5,"foam,\nthen clear"\n1.5,,\n3,1200.25,\n',
    "units in the header": "time_min,X (mg/L)\n0,500\n90,\n180,1200250\n",
    "capitals": "TIME (MIN),X (MG/L)\n0,500\n90,\n180,1200250\n",
    "a row of units": "time,X\n,Value\n(s),[mg/L]\n0,500\n5400,\n10800,1200250\n",
    "units in the cells": "time,X\n0 h,500 mg/L\n90 min,\n3 h,1200.25 g/L\n",
    "stopwatch": "time,X\n0:00:00,0.5\n1:30:00,\n3:00,1200.25\n",
    "newest first": "time,X\n3,1200.25\n1.5,\n0,0.5\n",
    "joined exports": "time,X\n0,0.5\ntime,X\n1.5,\n3,1200.25\nMean,600.4\n",
    "sections": '"[Info]"\n"time";"user"\n1;me\n"[Data]"\ntime;X\n0;0.5\n1.5;""\n3;1200.25\n"[Log]"\n4;on\n',
    "day and clock apart": "Date,Time,X\n31.01.2024,22:30,0.5\n01.02.2024,00:00,\n01.02.2024,01:30,1200.25\n",
    "unix time": "timestamp,X\n1700000000,0.5\n1700005400,\n1700010800,1200.25\n",
    "day numbers": "time,X\n45000.5,0.5\n45000.5625,\n45000.625,1200.25\n",
    "a field without a name": "time;p;X\n0;1;;0.5\n1.5;1;;\n3;1;;1200.25\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    table = read(content)
    np.testing.assert_allclose(table.times, [0, 1.5, 3])
    np.testing.assert_allclose(table.columns["X"], [0.5, np.nan, 1200.25])


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-01-12 22:30:00", "2024-01-13 00:00:00", "2024-01-13 13:30:00"),
        ("2024-01-12T22:30:00Z", "2024-01-13T01:00:00+01:00", "2024-01-13T08:30:00.000-0500"),
        ("12.01.2024 22:30", "13.01.2024", "13.01.2024 13:30"),
        ("1/12/24 10:30 PM", "1/13/24 12:00 AM", "1/13/24 1:30 PM"),
        ("12/01/2024 22:30", "13/01/2024 0:00", "13/01/2024 13:30"),
        ("11/01/2024 22:30", "12/01/2024 0:00", "12/01/2024 13:30"),
        ("12-Jan-2024 22:30", "12-Jan-2024 24:00", "13-Jan-2024 13:30"),
        ("Fri Jan 12 22:30:00 2024", "Sat Jan 13 00:00:00 2024", "January 13, 2024 1:30 pm"),
        ("20240112223000", "20240113", "20240113T133000"),
        ("20240112 22:30", "20240113 00:00", "20240113 13:30"),
    ],
)
def test_dates_in_the_usual_spellings(read, cells):
    assert read(with_times(*cells)).times.tolist() == [0, 1.5, 15]


def test_day_and_month_are_never_guessed(read):
    content = with_times("01/02/2024", "01/03/2024", "01/04/2024")
    assert 'table.csv:2: "01/02/2024" can be read in two ways; set date_order' in refusal(read, content)
    assert read(content, date_order="mdy").times.tolist() == [0, 24, 48]
    assert read(content, date_order="dmy").times.tolist() == [0, 29 * 24, 60 * 24]


def test_a_decimal_mark_is_never_guessed(read):
    content = "time;X\n0;1,250\n1;2,500\n"
    assert 'table.csv:2: "1,250" may be 1.250 or 1250; set decimal' in refusal(read, content)
    assert read(content, decimal=",").columns["X"].tolist() == [1.25, 2.5]
    assert read(content, decimal=".").columns["X"].tolist() == [1250, 2500]
    assert read("time;X\n0,5;1.250\n1;2.500\n").columns["X"].tolist() == [1250, 2500]


@pytest.mark.parametrize(
    ("day", "clocks"),
    [("2024-03-31", "01:00 01:30 03:00 03:30 04:00"), ("2024-10-27", "01:30 02:00 02:30 02:00 02:30")],
)
def test_daylight_saving_needs_a_zone_and_then_leaves_no_trace(read, day, clocks):
    content = with_times(*(f"{day} {clock}" for clock in clocks.split()))
    assert "set timezone" in refusal(read, content)
    assert read(content, timezone="Europe/Berlin").times.tolist() == [0, 0.5, 1, 1.5, 2]


def test_every_unreadable_cell_is_named_with_its_line(read):
    content = "time,X\n0,1\n1,ERR\nsoon,2\n3,<0.1\n4,inf\n5,7\n"
    message = refusal(read, content)
    for expected in (':3: "X" holds "ERR"', ':4: "time" holds "soon"', ':5: "X" holds "<0.1"', ":6:"):
        assert expected in message
    table = read(content, skip_unreadable=True, missing=["err", 7])
    np.testing.assert_equal(table.columns["X"], [1, np.nan, np.nan, np.nan, np.nan])
    assert "unreadable cells left out: 3" in table.notes[-1]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "has no table"),
        ("time,X\n", "no rows of values"),
        ("time,X\n#REF!,1\n1,2\n", ':2: "time" holds "#REF!"'),
        ("time,Xx\n0,1\n", 'did you mean "Xx"?'),
        ("age,X\n0,1\n", 'has no column "time"'),
        ("time,X,X\n0,1,2\n", "columns 2"),
        ("time,X\n0,5,1,5\n", "decimal commas"),
        ("time,X [mM]\n0,1\n", "is in mM, and X in g/L"),
        ("time,X\n0,1\n2,1\n1,1\n", ":4: time goes back"),
        ('time,X,note\n0,1,"3 inch\n1,2,\n2,3,\n', ":2: a quote"),
        ("time,X\n2024-02-28,1\n2024-02-30,1\n", ':3: "time" holds "2024-02-30"'),
        ("time,X\n0," + "1" * 200_000, ":2: is longer than"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "is not a table"),
        (b"\xd0\xcf\x11\xe0", "save it as plain xlsx"),
        (b"PK\x03\x04 cut off", "not a readable xlsx"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, expected):
    assert expected in refusal(read, content)


def test_limits_on_size(read, monkeypatch, tmp_path):
    monkeypatch.setattr(reader, "MOST_ROWS", 2)
    assert "more than 2 rows" in refusal(read, CLEAN)
    monkeypatch.setattr(sources, "LARGEST_BYTES", 1000)
    assert "is larger than" in refusal(read, CLEAN * 100)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 10_000)
    assert "unpacks to more than" in refusal(read, (tmp_path / "packed.xlsx").read_bytes())


def test_a_long_table_is_filtered_by_a_column(read):
    content = "reactor,time,X\nR1,0,1\nR1,1,2\nR2,0,3\nR2,1,4\n"
    assert read(content, where={"Reactor": "r2"}).columns["X"].tolist() == [3, 4]
    assert "choose from R1, R2" in refusal(read, content, where={"reactor": "B"})


def test_a_mapping_applies_only_to_the_columns_that_it_names(read):
    layout = {"time": 1, "time_unit": "min", "columns": {"X": {"column": 2, "scale": 2, "offset": 1}}}
    logged, plain = read("Vial 1, Tue\n0,1\n30,2\n", **layout), read("X,time\n1,0\n2,30\n", **layout)
    assert (logged.times.tolist(), logged.columns["X"].tolist()) == ([0, 0.5], [3, 5])
    assert (plain.times.tolist(), plain.columns["X"].tolist()) == ([0, 30], [1, 2])


def test_the_code_page_is_the_one_that_spells_the_column(read):
    name = "Плотность"
    assert read(f"time;{name}\n0;4\n".encode("cp1251"), columns={"X": name}).columns["X"] == [4]


def test_a_workbook_is_searched_for_its_table(read, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Cover", "page"])
    sheet = workbook.create_sheet("Run 1")
    for row in (
        ["Title"],
        [],
        ["time", "X"],
        [dt.datetime(2024, 1, 2, 22), 1.125],
        [dt.date(2024, 1, 3), "0,5"],
    ):
        sheet.append(row)
    workbook.save(tmp_path / "one.xlsx")
    table = read((tmp_path / "one.xlsx").read_bytes())
    assert (table.times.tolist(), table.columns["X"].tolist()) == ([0, 2], [1.125, 0.5])
    workbook.copy_worksheet(sheet).title = "Run 2"
    workbook.save(tmp_path / "two.xlsx")
    assert 'sheet = "Run 1" or "Run 2"' in refusal(read, (tmp_path / "two.xlsx").read_bytes())
    assert len(read((tmp_path / "two.xlsx").read_bytes(), sheet="run 2").times) == 2


PIECES = [
    *',;\t"\n\n\n :.-#',
    "1",
    "2.5",
    "1,234",
    "NA",
    "time",
    "X",
    "[a]",
    "1e999",
    "2024-01-13",
    "10:30",
    "h",
]


@settings(max_examples=150)
@given(st.sampled_from(["", "time,X\n", "time;X\n0;1\n"]), st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, head, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(head + "".join(pieces))
    try:
        table = read_table(path, {"X": "g/L"}, "h")
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert np.isfinite(table.times).all() and (np.diff(table.times) >= 0).all()


@pytest.mark.parametrize(
    ("file", "time", "column", "where", "rows", "hours", "second"),
    [
        ("ampts-report/AMPTSV2.csv", "Day", "Cellulose Volume", {}, 49, 1152, 50.85),
        ("dasware-export/control.csv", "Timestamp", "ODAU1.PV", {}, 2494, 72.72, 0.254),
        ("ecoli-offgas/M1_MS_dasgip_data.csv", "Time&Date", "CO2", {}, 370, 27.72, 0.0015),
        ("ecoli-offgas/M1_dasgip_data.csv", "Hours", "N", {}, 3143, 26.19, 400.714),
        ("ecoli-offgas/1H_OD_and_gDW.csv", "Hours", "OD", {"Bioreactor": "REL01"}, 15, 26, 0.09),
        ("evolver-turbidostat/pump_log/vial1_pump_log.txt", 1, 2, {}, 5, 4.439, 30),
        ("isochrysis-batch/flynn_macromolecules.csv", "t", "biovolume", {}, 48, 25, 2.2),
        ("yeast-fedbatch/F4/CO2.dat", "Date", "Pressure", {}, 1570, 26.15, 1.02),
        ("yeast-fedbatch/F4/online.CSV", "Age", "pH", {}, 313, 26, 5.188025),
        ("yeast-fedbatch/F7/offline.csv", "ts", "cX", {}, 25, 25.4, 1.6),
    ],
)
def test_vendors_files_read_as_they_are(real_data, file, time, column, where, rows, hours, second):
    layout = Layout.model_validate({"time": time, "columns": {"y": column}, "where": where})
    table = read_table(real_data / file, {"y": ""}, "h", layout)
    assert (len(table.times), table.columns["y"][1]) == (rows, second)
    assert table.times[-1] == pytest.approx(hours, abs=0.01)
