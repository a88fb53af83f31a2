import csv
from pathlib import Path

import numpy as np
import pytest

from benchmarks.speed.large_table import write_log
from hil.analysis.recorded.recordings import read_playback, read_recording
from hil.analysis.replay import estimates
from hil.errors import InputError
from hil.experiment.load import load_experiment
from observers import Sample

EXPERIMENT = """
[model]
use = "monod-gas"
[sensors.CO2]
noise = { floor = 0.005 }
"""
OBSERVERS = """
[observers]
joint-mhe = { horizon = 4 }
robust-mhe = { horizon = 2 }
"""
TABLE = "time,D,CO2,X\n0,0,0.011,0.02\n1,,0.014,\n1.5,0.1,,\n2,,0.018,0.03\n3,0,0.022,\n"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(extra="", observers=OBSERVERS, **files):
    Path("e.toml").write_text(EXPERIMENT + observers + extra)
    for name, text in files.items():
        Path(f"{name}.csv").write_text(text)


def prepare(extra="", observers="", **files):
    """Without observers unless they are asked for, since they are slow to build."""
    write(extra, observers, **files)
    return load_experiment("e.toml")


def table(path):
    with Path(path).open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_replay_equals_the_observer_told_the_rows_by_hand(hil):
    observer = prepare(observers=OBSERVERS, a=TABLE).create_observer("joint-mhe")
    expected = [
        observer.update(Sample(0, {"CO2": 0.011}, {"D": 0})),
        observer.update(Sample(1, {"CO2": 0.014})),
    ]
    observer.hold(1.5, {"D": 0.1})
    expected += [
        observer.update(Sample(2, {"CO2": 0.018})),
        observer.update(Sample(3, {"CO2": 0.022}, {"D": 0})),
    ]

    result = hil("replay", "e.toml", "a.csv", "--out", "o.csv", "--observer", "joint-mhe")

    rows = table("o.csv")
    assert list(rows[0])[:7] == ["time", "D", "S_in", "CO2", "lab.X", "joint-mhe.X", "joint-mhe.X.sd"]
    assert [row["D"] for row in rows] == ["0.0", "0.0", "0.1", "0.1", "0.0"]
    assert rows.pop(2)["joint-mhe.S"] == ""
    assert [float(row["joint-mhe.S"]) for row in rows] == [estimate.values["S"] for estimate in expected]
    assert "robust-mhe.X" not in rows[0]
    assert "S_in is in no table, so it stays at 23" in result.out


def test_a_replay_can_be_replayed(hil):
    write(a=TABLE)
    hil("replay", "e.toml", "a.csv", "--out", "o.xlsx")
    hil("replay", "e.toml", "a.csv", "--out", "once.csv")
    assert hil("replay", "e.toml", "o.xlsx", "--out", "twice.csv").status == 0
    assert table("twice.csv") == table("once.csv")


def test_every_thins_the_samples(hil):
    write(a=TABLE)
    hil("replay", "e.toml", "a.csv", "--out", "o.csv", "--every", "2 h")
    assert [row["time"] for row in table("o.csv") if row["joint-mhe.X"]] == ["0.0", "2.0"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("a.csv --out a.csv", "is one of the inputs"),
        ("a.csv --out e.toml", "is one of the inputs"),
        ("a.csv --out no/o.csv", "there is no folder"),
        ("b.csv --out o.csv", "there is no such file"),
        ("a.csv a.csv --out o.csv", "given twice"),
        ("a.csv --out o.csv --observer joint", 'did you mean "joint-mhe"?'),
        ("a.csv --out o.csv --where Reactor=1", 'no table has a column "Reactor"'),
        ("a.csv --out o.csv --start 2024-01-13", "has only elapsed time"),
        ("a.csv --out o.csv --start 9h", "no values after the start"),
        ("lab.csv --out o.csv", "has no values of CO2"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(hil, arguments, expected):
    write(observers="[observers.ekf]", a=TABLE, lab="time,X\n0,1\n", o="earlier")
    result = hil("replay", "e.toml", *arguments.split())
    assert (result.status, expected in result.err) == (2, True)
    assert (Path("a.csv").read_text(), Path("o.csv").read_text()) == (TABLE, "earlier")


def test_files_on_different_clocks_are_merged_by_time():
    experiment = prepare(
        """
        [data]
        timezone = "Europe/Berlin"
        start = 2024-07-01 09:00:00
        [data.tables.lab]
        time = "Age"
        columns = { X = "dry weight" }
        [data.tables.pump]
        files = "pump*"
        shift = "-30 min"
        """,
        gas="time;CO2\n01.07.2024 08:00;9\n01.07.2024 10:00;0,1\n01.07.2024 12:00;0,2\n",
        pump="time,D\n2024-07-01T06:00Z,0.2\n2024-07-01T09:00Z,0.3\n",
        lab="Age [min],Dry weight [mg/L]\n120,50\n120,54\n",
    )
    recording = read_recording(experiment, ["gas.csv", "pump.csv", "lab.csv"])
    assert recording.times.tolist() == [0, 1, 1.5, 2, 2, 3]
    assert recording.inputs["D"].tolist() == [0.2, 0.2, 0.3, 0.3, 0.3, 0.3]
    np.testing.assert_equal(recording.measurements["CO2"], [np.nan, 0.1, np.nan, np.nan, np.nan, 0.2])
    assert recording.lab["X"].values == pytest.approx([0.05, 0.054])


def test_a_file_without_a_zone_is_not_merged_with_one_that_has_it():
    experiment = prepare(a="time,CO2\n2024-07-01 10:00,1\n", b="time,D\n2024-07-01T09:00Z,0.3\n")
    with pytest.raises(InputError, match=r"a\.csv: names no time zone"):
        read_recording(experiment, ["a.csv", "b.csv"])


def test_a_table_of_tags_and_values_gives_a_column_for_each_tag():
    experiment = prepare(
        """
        [data.tables]
        gas = { where = { tag = "XCO2" }, columns = { CO2 = "value" } }
        rate = { where = { tag = "DIL" }, columns = { D = "value" } }
        """,
        a="time,tag,value\n0,XCO2,1\n0,DIL,0.1\n1,XCO2,2\n1,pH,7\n",
    )
    recording = read_recording(experiment, ["a.csv"])
    assert (recording.measurements["CO2"].tolist(), recording.inputs["D"].tolist()) == ([1, 2], [0.1, 0.1])


def test_a_log_of_doses_becomes_a_rate_with_the_same_integral():
    experiment = prepare(
        '[data.tables.doses]\ncolumns = { D = { column = "seconds", scale = 0.01, over = "36 s" } }',
        a="time,CO2\n0,1\n2,1\n",
        doses="time,seconds\n0.5,10\n0.505,20\n",
    )
    recording = read_recording(experiment, ["a.csv", "doses.csv"])
    assert np.diff(recording.times) @ recording.inputs["D"][:-1] == pytest.approx(0.3)
    assert recording.inputs["D"][-1] == 0


def test_a_pattern_goes_by_the_name_of_the_file_and_not_of_its_folder():
    experiment = prepare('[data.tables.doses]\nfiles = "*pump*"\ntime = 1\ncolumns = { D = 2 }')
    Path("pump trials").mkdir()
    Path("pump trials/gas.csv").write_text(TABLE)
    assert read_recording(experiment, ["pump trials/gas.csv"]).measurements["CO2"][0] == 0.011


def test_exports_may_overlap_but_two_runs_are_not_mixed():
    experiment = prepare(
        a="time,CO2\n0,1\n1,2\n2,3\n", b="time,CO2\n1,2\n2,3\n3,4\n", c="time,CO2\n0,7\n1,8\n"
    )
    assert read_recording(experiment, ["a.csv", "b.csv"]).measurements["CO2"].tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"c\.csv: has other values of CO2"):
        read_recording(experiment, ["a.csv", "c.csv"])


def test_an_input_in_no_table_follows_the_profile():
    Path("a.csv").write_text("time,X\n0,0.1\n10,20\n14,25\n")
    recording = read_recording(load_experiment("droop-chemostat"), ["a.csv"])
    assert np.diff(recording.times) @ recording.inputs["D"][:-1] == pytest.approx(5 * 0.97 + 1.5 * 0.96)
    assert recording.times[recording.listed].tolist() == [0, 10, 14]
    assert "D is in no table, so it follows the profile" in recording.notes


def test_playback_gives_each_sensor_in_seconds():
    Path("a.csv").write_text("time,X,Q\n0,0.1,4\n0.25,,5\n0.5,2,6\n")
    signals = read_playback(load_experiment("droop-chemostat"), Path("a.csv"))
    assert {name: [part.tolist() for part in pair] for name, pair in signals.items()} == {
        "X": [[0, 43200], [0.1, 2]]
    }


def test_mistakes_in_the_data_section_are_all_reported():
    with pytest.raises(InputError) as caught:
        prepare(
            '[data]\ntimezone = "Europe/Berlim"\ncolumns = { C02 = "a" }\n'
            'runs.a = { files = "a", initial = { Z = 1 } }'
        )
    for expected in ('did you mean "Europe/Berlin"?', 'did you mean "CO2"?', "data.runs.a.initial.Z"):
        assert expected in str(caught.value)


def test_growth_rate_takes_ordinary_rows_many_at_a_time_with_the_same_result(hil):
    write_log(Path("a.csv"), 700, dated=False)
    lines = Path("a.csv").read_text().splitlines()
    for row, cell in {300: "9", 400: ""}.items():
        lines[row] = f"{lines[row].partition(',')[0]},{cell},0"
    Path("a.csv").write_text("\n".join(lines))
    assert "outlier" in hil("replay", "turbidostat", "a.csv", "--out", "b.csv").out
    experiment = load_experiment("turbidostat")
    singly = estimates(
        experiment.create_observer("growth-rate"), read_recording(experiment, ["a.csv"]), ["OD"]
    )
    found = {row: float(cell) for row, each in enumerate(table("b.csv")) if (cell := each["growth-rate.mu"])}
    assert found == {row: estimate.values["mu"] for row, estimate in singly}
