"""Ordinary files that could pass with wrong values, or be blamed for the wrong thing."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from hil.analysis.recorded.recordings import read_recording
from hil.errors import InputError
from hil.experiment.load import parse_experiment
from hil.tables.layout import Layout
from hil.tables.names import split_unit
from hil.tables.reader import read_table


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, unit="g/L", /, **layout):
    path = content if isinstance(content, Path) else Path("a.csv")
    if isinstance(content, str):
        path.write_text(content, "utf-8")
    return read_table(path, {"X": unit}, "h", Layout.model_validate(layout))


def values(*arguments, **layout):
    return read(*arguments, **layout).columns["X"].tolist()


def refusal(*arguments, **layout):
    with pytest.raises(InputError) as caught:
        read(*arguments, **layout)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *((f"biomass{end}", "g/L") for end in ("_mg.L", " mg/L", ", mg/l", "_mg_per_L", "..mg.L.", "_mgL")),
        *((f"biomass{end}", "g/L") for end in (" in MG/L", " / mg L⁻¹", " [mgDW/L]", " (µg/mL) mean")),
        *((f"Feed{end}", "L/h") for end in (", ml/h", "_ml_h", " Ml/h", " mL h-1", " [Ml/h]")),
        ("glucose_mM", "mol/L"),
        ("Volume_mL", "L"),
        ("weight g", "kg"),
    ],
)
def test_a_unit_counts_with_or_without_brackets(name, unit):
    assert values(f"time;{name}\n0;120\n", unit, columns={"X": name}) == pytest.approx([0.12])


@pytest.mark.parametrize(
    "name", ["S_in", "Pump A", "mu_max", "X_min", "vial_d", "OD 600", "lag", "S_L", "X_1"]
)
def test_the_end_of_a_name_is_not_taken_for_a_unit(name):
    assert split_unit(name) == (name, "")
    assert values(f"time;{name}\n0;120\n", columns={"X": name}) == [120]


def test_a_symbol_is_found_before_its_unit_and_the_wrong_kind_is_refused():
    assert values("time,X_per_day\n0,24\n", "1/h") == pytest.approx([1])
    assert "is in mM, and X in g/L" in refusal("time,X_mM\n0,1\n")


def test_a_column_of_units_counts_for_each_row():
    assert values("time,X,Unit\n0,120,mg/L\n1,0.2,g/L\n") == pytest.approx([0.12, 0.2])


def test_the_span_and_the_units_are_said():
    assert read("Time [min],X mg/L\n30,1\n90,2\n").description[1] == (
        "  0.5 to 1.5 h: time in min; X converted from mg/L to g/L"
    )
    assert "time taken to be in h; X taken to be in g/L" in read("time,X\n0,1\n").description[1]


def workbook(rows, number_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if number_format:
        book.active["B2"].number_format = number_format
    book.save("a.xlsx")
    return Path("a.xlsx")


@pytest.mark.parametrize(("shown", "value"), [('0.0"%"', 0.5), ("0.0\\%", 0.5), ("0.0_%", 0.5), ("0.0%", 50)])
def test_only_a_bare_percent_sign_in_a_format_scales(shown, value):
    assert values(workbook([["time", "X"], [0, 0.5]], shown), "%") == [value]


def with_results(path, *results):
    """As a program that works out formulas, or pretends to, would save it."""
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("b.xlsx", "w") as copy:
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for result in results:
                content = content.replace(b"</f><v></v>", b"</f><v>%g</v>" % result, 1)
            copy.writestr(name, content)
    return Path("b.xlsx")


def test_formulas_without_results_are_not_taken_for_empty_cells():
    path = workbook([["time", "X", "other"], [0, "=A2+1", "=1"], [1, "=A3+1", "=1"]])
    assert 'a.xlsx:2: there are formulas without results in "X"; open' in refusal(path, skip_unreadable=True)
    assert "formulas without results" in refusal(with_results(path, 0, 0, 0, 0))
    assert values(with_results(path, 1, 1, 2)) == [1, 2]


def test_an_xls_workbook_is_read_but_its_percentages_are_not_guessed():
    path = Path(__file__).with_name("batch.xls")
    table = read(path)
    assert (table.times.tolist(), table.columns["X"].tolist()) == ([0, 1.5], [0.5, 1.234125])
    assert "is 0.5 % or 50 %" in refusal(path, "%", columns={"X": "CO2"})
    assert values(path, "%", columns={"X": {"column": "CO2", "scale": 100}}) == pytest.approx([0.5, 0.7])


def ods(last_cell):
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    rows = [word("time") + word("X"), number(0) + number(0.125), number(2) + last_cell]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="A">'
            + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return Path("a.ods")


def test_an_ods_workbook_is_read():
    assert values(ods('<table:table-cell office:value-type="float" office:value="3"/>')) == [0.125, 3]
    assert "formulas without results" in refusal(ods('<table:table-cell table:formula="of:=1+2"/>'))


def two_cultures(name, labels, lag):
    rows = (
        f"{label},{n + lag * k},{0.1 + k + n / 100}\n" for n in range(4) for k, label in enumerate(labels)
    )
    return f"{name},time,X\n" + "".join(rows)


@pytest.mark.parametrize("lag", [0, 0.001])
@pytest.mark.parametrize(("name", "labels"), [("pioreactor_unit", "AB"), ("od_led", "12"), ("which", "ABC")])
def test_several_cultures_are_not_read_as_one(name, labels, lag):
    content = two_cultures(name, labels, lag)
    assert f'"{name}" ({", ".join(labels)})' in (message := refusal(content)) and "where" in message
    assert values(content, where={name: labels[0]}) == pytest.approx([0.1, 0.11, 0.12, 0.13])


def test_sorting_does_not_merge_reactors_and_listing_them_does():
    content = "Reactor,time,X\nR1,0,1\nR1,2,2\nR2,1,3\n"
    assert '"Reactor" (R1, R2)' in refusal(content, sort=True)
    assert values(content, sort=True, where={"Reactor": ["R1", "R2"]}) == [1, 3, 2]


def test_replicates_phases_and_operators_are_one_culture():
    noise = np.random.default_rng(0).normal(0, 0.01, 40)
    rows = (
        f"{n // 2},{1 + n // 2 / 10 + noise[n]:.4f},{n % 2},{'AB'[n // 20]},{'XY'[n // 2 % 2]},{n // 2}\n"
        for n in range(40)
    )
    assert len(values("time,X,replicate,phase,operator,vial\n" + "".join(rows))) == 40


def test_a_pump_that_goes_on_and_off_is_no_second_culture():
    rows = (f"{n},{n % 2 * (6 + n / 100)},{('off', 'on')[n % 2]}\n" for n in range(20))
    assert len(values("time,X,pump\n" + "".join(rows))) == 20


def recording(columns):
    Path("a.csv").write_text("time,Biomass,Glucose conc,Dilution\n0,0.12,9.5,0.1\n1,0.17,9.3,0.2\n")
    text = f'model.use = "monod"\nsensors.X.noise.relative = 0.05\ndata.columns = {{ {columns} }}'
    return read_recording(parse_experiment(text, Path("e.toml")), ["a.csv"])


def test_a_mapped_column_that_no_file_has_is_never_dropped_in_silence():
    with pytest.raises(InputError, match=r'(?s)"Glucose".*"Glucose conc"\?.*"Dilution rate".*"Dilution"\?'):
        recording('X = "Biomass", S = "Glucose", D = "Dilution rate"')
    notes = recording('X = "Biomass", S = "HPLC"').notes
    assert any(note.startswith('Warning: no file has the column "HPLC"') for note in notes)


DATED = "Timestamp;Age;X\n2024-05-13 08:00;0;1\n2024-05-13 14:00;0.25;2\n2024-05-13 20:00;0.5;3\n"


@pytest.mark.parametrize("content", [DATED, DATED.replace(" ", ";").replace("Timestamp", "Day;Clock")])
def test_dates_beside_an_elapsed_time_tell_its_unit(content):
    assert read(content, time="Age").times.tolist() == [0, 6, 12]
    assert "shows it to be in d" in refusal(content, time="Age", time_unit="min")


def test_a_time_without_a_unit_is_not_believed_beyond_reason():
    content = "Time;X\n45;1\n3645;2\n7245;3\n"
    assert "the run would last 301.9 d; set time_unit" in refusal(content)
    assert read(content, time_unit="s").times.tolist() == [0.0125, 1.0125, 2.0125]


@pytest.mark.parametrize("days", ["240531 240601 240602", "310524 010624 020624"])
def test_dates_of_six_digits(days):
    assert read("Date,X\n" + "".join(f"{day},1\n" for day in days.split())).times.tolist() == [0, 24, 48]


@pytest.mark.parametrize("order", ["Setpoint Mode Value", "Value Setpoint Mode", "Value Mode Setpoint"])
@pytest.mark.parametrize("names", ["FEED;FEED;FEED", "FEED;;"])
def test_value_set_point_and_mode_go_by_their_names(order, names):
    cells = {"Value": ("1/d", "2.4"), "Setpoint": ("1/h", "0.2"), "Mode": ("", "1")}
    unit, value = (";".join(cells[aspect][n] for aspect in order.split()) for n in (0, 1))
    content = f"time;T;{names}\n;Value;{order.replace(' ', ';')}\n;K;{unit}\n0;300;{value}\n"
    assert values(content, "1/h", columns={"X": "FEED"}) == pytest.approx([0.1])
    assert values(content, "1/h", columns={"X": "FEED Setpoint"}) == [0.2]
    for time in ("time", 1):
        numbered = {"X": 3 + order.split().index("Setpoint")}
        assert 'is the Setpoint of "FEED"' in refusal(content, "1/h", time=time, columns=numbered)


def test_a_date_under_the_heading_of_an_elapsed_time():
    table = read("F-Time;X\n13.05.2024 08:00;Value\nmin;mg/L\n0;120\n30;140\n", time="F-Time")
    assert (table.times.tolist(), table.columns["X"].tolist()) == ([0, 0.5], [0.12, 0.14])


def test_rows_before_the_clock_starts_are_left_out_but_a_later_gap_is_a_mistake():
    content = "Batch Time (since inoc.), sec;X\n" + ";0.01\n" * 60 + "0;0.12\n3600;0.17\n"
    table = read(content, time=1, columns={"X": "X"})
    assert (table.times.tolist(), table.columns["X"].tolist()) == ([0, 1], [0.12, 0.17])
    assert table.notes == ["a.csv: rows before the clock started, left out: 60"]
    assert ':3: "time" holds "", which is no time' in refusal("time;X\n0;1\n;2\n")
    assert values("time;X\n0;1\n;2\n", missing=[""]) == [1]


def test_where_blames_only_what_is_at_fault():
    plate = "Type;Well;time;X\nC;;5;\nM;001;6;0.12\nM;002;6;0.5\nM;001;7;0.13\n"
    assert values(plate, where={"Type": "M", "Well": 1}) == [0.12, 0.13]
    assert 'no row with "M" in "Type" has "3" in "Well"' in refusal(plate, where={"Type": "M", "Well": 3})
    assert '"Time" holds "8h00"' in refusal("Time,Vessel,X\n8h00,A,1\n8h00,B,2\n", where={"Vessel": "A"})


def test_a_long_table_without_names_is_filtered_by_number():
    rows = ["08:00:00\tDW\tmg/L\t120", "08:00:20\tGLC\tg/L\t9.5", "10:00:00\tDW\tg/L\t0.24"]
    table = read("".join(f"2024-05-13 {row}\n" for row in rows), time=1, columns={"X": 4}, where={"2": "DW"})
    assert (table.times.tolist(), table.columns["X"].tolist()) == ([0, 2], [0.12, 0.24])
