"""The whole path, as a user takes it: through the wire, into the log, and out again."""

import csv
import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

# Goffaux and Vande Wouwer's experiment, integrated independently: day -> X, Q, S.
REFERENCE = {
    2: (1.617272, 6.403464, 40.093855),
    5: (26.510424, 1.903025, 0.0),
    7.5: (28.016973, 1.800694, 0.0),
    10: (25.226628, 3.787346, 0.073935),
    16.5: (28.850074, 3.463881, 0.058448),
    20: (41.832174, 2.390127, 0.014776),
    33.5: (40.270503, 2.482758, 0.018070),
}
PROFILE_VOLUMES = 0.97 * 5 + 0.96 * 4 + 0.9 + 0.48 * 7 + 0.55 * 9


def table(path):
    with Path(path).open(newline="") as stream:
        return [{key: float(cell) for key, cell in row.items() if cell} for row in csv.DictReader(stream)]


def test_the_demo_follows_the_paper_and_replays_exactly(hil):
    demo = hil("demo", "--speed", "max", "--out", "demo")
    assert demo.status == 0
    assert all(word in demo.out for word in ("joint-mhe", "robust-mhe", "RMS", "saved in demo"))
    assert hil("export", "demo", "--out", "live.csv").status == 0
    rows = table("live.csv")
    by_day = {round(row["time"], 6): row for row in rows}
    for day, state in REFERENCE.items():
        assert [by_day[day][f"truth.{symbol}"] for symbol in "XQS"] == pytest.approx(
            state, rel=0.03, abs=1e-6
        )
    volumes = sum(row["D"] * (later["time"] - row["time"]) for row, later in pairwise(rows))
    assert volumes == pytest.approx(PROFILE_VOLUMES, rel=0.005)
    assert hil("replay", "droop-chemostat", "demo", "--out", "again.csv").status == 0
    assert table("again.csv") == rows
    status = json.loads(hil("status", "demo", "--json").out)
    assert (status["state"], status["finished"], status["alive"]) == ("stopped", True, False)


def test_a_seed_repeats_exactly_at_any_speed_and_another_does_not(hil):
    for name, seed, speed in (("a", 1, "max"), ("b", 1, "100000"), ("c", 2, "max")):
        hil(
            "run",
            "droop-chemostat",
            "--emulate",
            f"--seed={seed}",
            f"--speed={speed}",
            "--until=12 h",
            "--out",
            name,
        )
        hil("export", name, "--out", f"{name}.csv")
    assert len(table("a.csv")) == 49
    a, b, c = ([row | {"utc": 0} for row in table(f"{name}.csv")] for name in "abc")  # all but the date
    assert a == b != c


def test_an_existing_folder_is_never_overwritten(hil):
    Path("old").mkdir()
    Path("old/notes.txt").write_text("mine")
    result = hil("run", "droop-chemostat", "--emulate", "--out", "old")
    assert result.status == 2
    assert [path.name for path in Path("old").iterdir()] == ["notes.txt"]


def test_a_missing_port_is_named_and_leaves_no_run_behind(hil):
    result = hil("run", "droop-chemostat", "--port", "rs485=COM250", "--port", "usb=COM251")
    assert result.status == 2
    assert "buses.rs485.port" in result.err
    assert "buses.usb.port" in result.err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["run", "droop-chemostats"], 'did you mean "droop-chemostat"?'),
        (["run", "droop-chemostat", "--speed", "5"], "add --emulate"),
        (["run", "droop-chemostat", "--emulate", "--speed", "fast"], '"max"'),
        (["run", "droop-chemostat", "--emulate", "--until", "3"], "has no unit"),
        (["run", "droop-chemostat", "--port", "rs458=COM3"], 'did you mean "rs485"?'),
        (["status", "."], "not a run directory"),
        (["stop", "nowhere"], "not a run directory"),
        (["new", "droop-chemo"], "droop-chemostat"),
    ],
)
def test_a_wrong_command_line_is_bad_input(hil, arguments, cure):
    result = hil(*arguments)
    assert result.status == 2
    assert cure in result.err


def test_each_example_can_be_copied_and_checked(hil):
    names = [line.split()[0] for line in hil("examples").out.splitlines() if not line.startswith(" ")]
    assert "droop-chemostat" in names
    for name in names:
        assert hil("new", name, f"{name}/mine.toml").status == 0
        assert hil("check", f"{name}/mine.toml", "--emulate").status == 0
        assert hil("new", name, f"{name}/mine.toml").status == 2


def test_asking_and_stopping_import_nothing_heavy():
    code = "import sys, hil.cli, hil.run.stop, hil.monitor.plain; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "pydantic", "pint", "casadi", "textual", "pymodbus"} & set(loaded.split())
