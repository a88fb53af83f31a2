"""`hil summary` and the report's results, from the command line."""

import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from benchmarks.real import real_growth
from benchmarks.results import steady_states
from hil.analysis.report import figures
from hil.analysis.report.differences import differences
from hil.analysis.summary.results import summarise
from hil.analysis.summary.run_data import of_run
from hil.record.directory import RunDirectory
from tests.hil.analysis.cultures import table
from tests.hil.analysis.pages import Page

RELEASES = Path(__file__).parents[1] / "record" / "releases"


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """One of the benchmark's, at two rates."""
    with chdir(folder := tmp_path_factory.mktemp("plant")):
        return folder, *steady_states.emulate(3, rates=(0.25, 0.16))


def test_an_emulated_chemostat_gives_its_yield_its_maintenance_and_closed_balances(hil, plant):
    folder, true_yield, maintenance = plant
    result = hil("summary", folder / "run", "--out", "s.csv")
    *steady, short = rows = table("s.csv")
    assert [float(row["D"]) for row in rows] == pytest.approx([0.25, 0.16, 0.3], rel=0.002)
    assert [float(row["volumes"]) for row in steady] == pytest.approx([8, 8], rel=0.002)
    assert [row["steady"] for row in rows] == ["yes", "yes", "no"] and "Step 3: not steady" in result.out
    assert (short["steady_since"], short["q.glucose"]) == ("", "")
    for row in steady:
        assert float(row["acetate"]) == pytest.approx(0.1 * float(row["X"]), rel=0.1)
        assert float(row["q.glucose"]) == pytest.approx(float(row["D"]) / true_yield + maintenance, rel=0.01)
        assert [float(row[f"{name}_recovery"]) for name in ("carbon", "reduction")] == pytest.approx(
            [100] * 2, abs=2
        )
        assert (row["consistency"], row["suspect"]) == ("passed", "")
    for name, truth in {"true_yield.glucose": true_yield, "maintenance.glucose": maintenance}.items():
        found, lower, upper = (float(rows[0][name + end]) for end in ("", ".lower", ".upper"))
        assert abs(found - truth) < upper - lower < 0.05  # how often it is inside is the benchmark's to say


def test_a_gas_analyser_that_is_a_fifth_off_is_named(plant):
    with chdir(plant[0]):
        rows = steady_states.with_analyser_off("CO2", 1.2)
    assert [(row["consistency"], row["suspect"]) for row in rows[:2]] == [("failed", "CER (sensor CO2)")] * 2


def test_an_export_gives_the_same_steps_as_its_run_and_a_workbook_has_the_units(hil, plant):
    hil("summary", plant[0] / "run", "--out", "run.xlsx")
    hil("summary", plant[0] / "all.csv", "--out", "export.csv")
    book = openpyxl.load_workbook("run.xlsx")
    names, *rows = book["steps"].values
    assert [row[names.index("D")] for row in rows] == pytest.approx(
        [float(r["D"]) for r in table("export.csv")]
    )
    units = {name: unit for name, unit, _ in list(book["units"].values)[1:]}
    assert list(units) == list(names)
    assert [units[name] for name in ("D", "acetate", "q.CER", "true_yield.glucose")] == [
        "1/h",
        "g/L",
        "mmol/g/h",
        "g/g",
    ]


def test_the_roles_may_be_written_after_the_run(hil, plant):
    shutil.copytree(plant[0] / "run", "run")
    edited = Path("run/experiment.toml")
    edited.write_text(
        edited.read_text().replace('X = { role = "biomass" }', 'dry_weight = { role = "biomass" }')
    )
    assert "yield dry_weight/glucose" in hil("summary", "run").out
    experiments = [of_run(RunDirectory(path)).experiment for path in (plant[0] / "run", Path("run"))]
    assert ["analytes.dry_weight.role", "", "biomass"] in differences(experiments)


def test_a_run_of_the_first_release_has_its_steps_from_its_events(hil):
    shutil.unpack_archive(RELEASES / "version-1-killed-emulated.zip")
    assert hil("summary", "run", "--out", "s.csv").status == 0
    starts = [
        float(row[next(iter(row))])
        for row in table("events.csv")
        if row["message"][:7] in ("step 1:", "step 2:")
    ]
    assert [float(row["start"]) for row in table("s.csv")] == pytest.approx(starts, abs=1e-3)


NO_MODEL = """
sensors.cells = { unit = "g/L" }
[analytes]
cells = { role = "biomass" }
sugar = { role = "substrate", unit = "mM", feed = "0.05 mol/L" }
"""


def write(path, **columns):
    np.savetxt(
        path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments=""
    )


def test_a_labs_own_files_need_no_model(hil):
    """A batch at 0.4 /h and 0.09 g/mmol, and then a chemostat with the same yield."""
    times = np.arange(0, 70, 0.25)
    cells = np.minimum(0.1 * np.exp(0.4 * times), 4.5)
    sugar = np.where(times < 10, 50 - (cells - 0.1) / 0.09, 0)
    write("online.csv", time=times, cells=cells, D_per_day=4.8 * (times >= 10))
    write("lab.csv", time=times[::8], sugar=sugar[::8])
    Path("e.toml").write_text(NO_MODEL)
    result = hil("summary", "e.toml", "online.csv", "lab.csv", "--out", "s.csv")
    batch, chemostat = table("s.csv")
    assert "D converted from 1/d to 1/h" in result.out
    assert [float(batch[n]) for n in ("growth_rate", "doubling_time", "yield.cells/sugar")] == pytest.approx(
        [0.4, 1.733, 0.09], rel=0.005
    )
    assert [float(chemostat[n]) for n in ("D", "cells", "q.sugar")] == pytest.approx([0.2, 4.5, 0.2 / 0.09])


def test_a_stop_of_the_feed_moves_the_window_off_it(hil):
    times = np.arange(0, 200, 0.5)
    rate = 0.1 * ((times < 60) | ((times > 63) & (times < 185)))
    write(
        "a.csv",
        time=times,
        step=1 + 0 * times,
        D=rate,
        OD=2 + 0.5 * (times > 185) + 0.3 * (abs(times - 64) < 4),
    )
    assert "from before that" in hil("summary", "a.csv", "--out", "s.csv").out
    (row,) = table("s.csv")
    assert (row["steady"], float(row["D"]), float(row["OD"])) == ("yes", pytest.approx(0.1), 2)
    assert 68 < float(row["from"]) < float(row["to"]) == 185


def test_a_fed_batch_is_corrected_for_its_volume(hil):
    times = np.arange(0, 10.01, 0.1)
    write("a.csv", time=times, X=np.exp(0.2 * times) / (1 + 0.05 * times), F=0.05 + 0 * times)
    Path("e.toml").write_text('model.use = "monod-fed-batch"\nvessel.volume = "1 L"\nsensors.X = {}')
    hil("summary", "e.toml", "a.csv", "--out", "s.csv")
    (row,) = table("s.csv")
    assert (row["kind"], float(row["D"]), float(row["growth_rate"])) == (
        "fed-batch",
        pytest.approx(0, abs=1e-6),
        pytest.approx(0.2),
    )


@pytest.mark.parametrize(
    "flows",
    [{"Dilution rate [1/d]": 4.8}, {"Feed (mL/min)": 5, "Volume [L]": 1.5}, {"dilution 1/h": 0.2}],
)
def test_a_plain_table_may_call_its_columns_what_people_do(hil, flows):
    times = np.arange(0, 60, 0.5)
    columns = {name: size * ((times >= 10) | name.startswith("Volume")) for name, size in flows.items()}
    write("a.csv", time=times, **{"OD600 nm": np.minimum(0.1 * np.exp(0.4 * times), 4)}, **columns)
    hil("summary", "a.csv", "--out", "s.csv")
    batch, chemostat = table("s.csv")
    assert (float(batch["growth_rate"]), float(chemostat["D"])) == pytest.approx((0.4, 0.2), rel=0.01)
    assert (chemostat["kind"], chemostat["steady"]) == ("chemostat", "yes")


def test_a_dilution_rate_without_a_unit_beside_days_is_refused(hil):
    Path("a.csv").write_text("time [d],D,OD\n0,0.5,1\n1,0.5,1\n2,0.5,1\n")
    assert 'head it "D [1/d]" or "D [1/h]"' in hil("summary", "a.csv").err


def test_a_step_that_the_operator_takes_through_several_rates_has_a_row_for_each(hil):
    times = np.arange(0, 150, 0.5)
    rate = np.select([times < 10, times < 50, times < 53, times < 90], [0, 0.3, 0, 0.3], 0.1)
    density = np.minimum(0.1 * np.exp(0.4 * times), 4 - np.roll(rate, 1))
    write("a.csv", time=times, step=1 + 0 * times, D=rate, OD=density)
    assert "a row for each part" in hil("summary", "a.csv", "--out", "s.csv").out
    batch, *steady = table("s.csv")
    assert (batch["kind"], float(batch["growth_rate"])) == ("batch", pytest.approx(0.4, rel=0.01))
    assert [(r["step"], float(r["D"]), float(r["OD"])) for r in steady] == [("1", 0.3, 3.7), ("1", 0.1, 3.9)]


def test_lab_results_that_are_rounded_alike_keep_their_stated_error(hil):
    write("a.csv", time=[0, 10, 11, 12], sugar=[9, 4, 4, 4])
    Path("e.toml").write_text('analytes.sugar.unit = "g/L"')
    hil("summary", "e.toml", "a.csv", "--out", "s.csv")
    assert float(table("s.csv")[0]["sugar.se"]) == pytest.approx(0.05 * 4 / 3**0.5)


def test_a_minute_of_feeding_is_no_batch(hil):
    write("a.csv", time=[0, 1 / 120, 1 / 60], D=[0.1] * 3, OD=[1] * 3)
    hil("summary", "a.csv", "--out", "s.csv")
    assert table("s.csv")[0]["kind"] == "chemostat"


WITH_BASE = """
vessel = { volume = "1 L", max_volume = "1.5 L" }
timing = { cycle = "1 h" }
model = { use = "monod" }
buses = { usb = { port = "COM3" }, rs485 = { port = "COM4" } }
devices.pump = { driver = "ismatec-reglo-icc", bus = "usb" }
devices.probe = { driver = "hamilton-dencytee", bus = "rs485" }
sensors.X = { source = "probe.cell_density", noise = { relative = 0.002 } }
pumps.feed.source = "pump.1"
pumps.harvest.source = "pump.2"
pumps.base = { source = "pump.3", role = "additive" }
actions = [{ every = "1 h", dose = { base = "20 mL" } }]
profile = [{ hold = "0.18 /h", for = "40.5 h" }, { hold = "0 /h", for = "3.5 h" }]
analytes = { X = { role = "biomass" }, S = { role = "substrate" } }
emulator = { parameters = { Y = 0.5, mu_max = 0.4, K_S = 0.2 }, initial = { X = 4.4, S = 0.2 } }
"""


@pytest.fixture(scope="module")
def with_base(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("base")):
        Path("e.toml").write_text(WITH_BASE)
        steady_states.hil("run", "e.toml", "--emulate", "--speed=max", "--no-ui", "--out=run")
    return folder / "run"


def test_base_does_not_thin_the_medium_and_a_batch_may_begin_within_a_cycle(hil, with_base):
    assert "Nothing has been measured of S" in hil("summary", with_base).out
    shutil.copytree(with_base, "run")
    hil("sample", "run", "S=0.2", "--at", "39 h")
    hil("summary", "run", "--out", "s.csv")
    chemostat, batch = table("s.csv")
    assert float(chemostat["D"]) == pytest.approx(0.2)
    assert float(chemostat["yield.X/S"]) == pytest.approx(0.5, rel=0.02)  # doses this large are a little off
    assert batch["kind"] == "batch"


def test_the_report_totals_the_base_and_has_no_plot_of_a_medium_that_never_changed(with_base):
    results = summarise(of_run(RunDirectory(with_base)))
    titles = [panel.title for panel in figures.panels_over_time({"run": results})]
    assert "Added so far [mL]" in titles and not any("S_in" in title for title in titles)


def test_the_modes_of_an_export_are_drawn_as_lanes_and_are_no_estimates(hil):
    times = np.arange(5.0)
    write("a.csv", time=times, pH=[7] * 5, step=[1] * 5, utc=3600 * times, **{"mode.pH": [1, 1, 2, 1, 1]})
    assert "Estimated" not in hil("summary", "a.csv").out
    hil("report", "a.csv")
    lanes = Page("a.html").images["Modes of the loops"].decode()
    assert all(f"<!-- {word} -->" in lanes for word in ("pH", "auto", "manual")) and "stale" not in lanes


def test_a_labs_own_files_make_one_report(hil, monkeypatch):
    monkeypatch.setattr(figures, "over_time", lambda runs, panel: b"")
    write("online.csv", time=[0, 1, 2, 3], cells=[1, 2, 4, 8])
    write("lab.csv", time=[0, 1, 2, 3], sugar=[90, 80, 60, 20])
    Path("e.toml").write_text(NO_MODEL)
    assert hil("report", "e.toml", "online.csv", "lab.csv").status == 0
    assert "yield cells/sugar" in Page("online.html").text


def test_a_heading_stays_text(hil):
    Path("a.csv").write_text("time,=cmd|x [<b>],OD\n0,1,1\n1,1,2\n2,1,4\n3,1,8\n")
    hil("summary", "a.csv", "--out", "s.xlsx")
    cell = next(cell for cell in openpyxl.load_workbook("s.xlsx")["steps"][1] if cell.value == "=cmd|x")
    assert cell.data_type == "s"


@pytest.mark.parametrize("name", real_growth.BATCHES)
def test_real_batches_agree_with_a_plain_line(hil, real_data, name):
    (rate, lower, upper), line = real_growth.batch(name)
    assert rate == pytest.approx(line, rel=0.1) and lower < line < upper


def test_a_real_turbidostat_agrees_with_a_plain_line(hil, real_data):
    for (rate, *_), line in real_growth.vial(1):
        assert rate == pytest.approx(line, rel=0.1)


def test_runs_are_laid_over_one_another_with_their_differences(hil, plant, monkeypatch):
    def only(title, draw):  # each plot takes a tenth of a second
        return lambda runs, panel: draw(runs, panel) if panel.title == title else b""

    monkeypatch.setattr(figures, "over_time", only("X [g/L]", figures.over_time))
    monkeypatch.setattr(figures, "against_dilution", only("q glucose [g/g/h]", figures.against_dilution))
    shutil.copytree(plant[0] / "run", "other")
    for path in (Path("other/experiment.toml"), *Path("other/revisions").glob("*/experiment.toml")):
        path.write_text(
            path.read_text().replace('"1.5 L"', '"1500 mL"').replace("0.16 /h", "0.17 /h") + "# new"
        )
    assert hil("report", plant[0] / "run", "other").status == 0
    page = Page("comparison.html")
    assert "profile[2].hold0.16 /h0.17 /h" in page.text and "max_volume" not in page.text
    assert page.text.index("maintenance") < page.text.index("Against the dilution rate")
    assert all(f"<!-- {name} -->" in page.images["X [g/L]"].decode() for name in ("run", "other"))
    assert b"D [1/h]" in page.images["q glucose [g/g/h] against D"]
