"""The papers' examples: on the emulator, and replayed on clean data against the reference values."""

import csv
from pathlib import Path

import numpy as np
import pytest

from benchmarks.estimation.papers import alamir, mata, moisan, rapaport
from benchmarks.estimation.scenarios import simulate
from observers import Sample, load_model


def read(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True))


@pytest.fixture
def replay(hil):
    def run(example, samples):
        rows = [{"time": sample.time, **sample.inputs, **sample.measurements} for sample in samples]
        lines = [",".join(rows[0]), *(",".join(repr(float(cell)) for cell in row.values()) for row in rows)]
        Path("clean.csv").write_text("\n".join(lines))
        result = hil("replay", example, "clean.csv", "--out", "out.csv")
        assert result.status == 0, result.err
        return read("out.csv")

    return run


def test_haldane_digester(replay):
    case, rows = moisan.case(None), [10, 50, 100, 200, 300]
    table = replay("haldane-digester", case.samples)
    assert table["interval.s.lower"][rows] == pytest.approx(
        [3.17369, 3.08326, 7.82615, 1.46574, 12.8760], rel=1e-5
    )
    assert table["interval.s.upper"][rows] == pytest.approx(
        [38.8077, 4.26477, 12.2357, 1.94520, 21.3532], rel=1e-5
    )
    assert table["interval.x.upper"][rows] == pytest.approx(case.truth["x"][rows] + 0.01, rel=1e-5)
    assert table["interval.x.lower"][rows] == pytest.approx(case.truth["x"][rows] - 0.01, rel=1e-5)
    assert (table["interval-bundle.s.lower"] <= case.truth["s"]).all()
    assert (table["interval-bundle.s.upper"] >= case.truth["s"]).all()


def test_batch_gas(replay):
    table = replay("batch-gas", rapaport.case("Monod").samples)
    for name, expected in {
        "batch-gas": [3.15352, 2.58376, 2.58651, 2.59999, 2.60000],
        "batch-gas-robust": [3.35809, 2.61908, 2.58896, 2.59999, 2.60000],
        "luenberger": [1.56489, 2.02378, 2.40108, 2.44990, 2.44992],
        "luenberger-log": [1.88575, 2.24887, 2.55852, 2.59998, 2.60000],
    }.items():
        assert table[f"{name}.x"][[50, 100, 200, 500, 1000]] == pytest.approx(expected, abs=1e-4)


def test_haldane_substrate(replay):
    case, rows = mata.case(), [10, 50, 100, 200, 500, 1000]
    table = replay("haldane-substrate", case.samples)
    bounded, high_gain = table["bounded-error.X"], table["high-gain.X"]
    assert bounded[rows] == pytest.approx([36.6865, 52.4001, 49.4629, 38.6081, 30.0075, 29.3508], abs=2e-4)
    assert high_gain[rows] == pytest.approx([-14.5754, 71.3829, 66.1092, 49.3945, 36.8811, 35.9851], abs=1e-2)
    costs = [mata.cost(found - case.truth["X"]) for found in (bounded, high_gain)]
    assert costs == pytest.approx([3.70033, 141.182], rel=1e-3)


def test_van_der_pol(replay):
    case, rows = alamir.probe(0), [10, 20, 50, 100]
    table = replay("van-der-pol", case.samples)
    assert table["noise-free.x1"][rows] == pytest.approx([-0.588224, -1.40516, -1.76109, 1.34671], abs=1e-4)
    assert table["noise-free.x2"][rows] == pytest.approx([4.44003, -2.20266, -1.54511, 2.29295], abs=1e-4)
    for name in ("x1", "x2"):
        assert alamir.nrmse(table[f"learned-mho.{name}"][10:], case.truth[name][10:]) < 0.08


def test_ecoli_light(replay):
    times, rows = np.arange(41) / 5, [5, 10]
    truth = simulate(load_model("ecoli-light").with_values(initial={"S": 3, "P": 0.1}), times, {})
    table = replay(
        "ecoli-light", [Sample(t, {n: truth[n][k] for n in ("X", "light")}) for k, t in enumerate(times)]
    )
    assert [*truth["P"][rows], *truth["mu_X"][rows]] == pytest.approx(
        [0.193043, 0.317735, 1.23168, 1.49441], abs=1e-5
    )
    assert table["noise-free.P"][rows] == pytest.approx([0.193542, 0.345263], abs=1e-4)
    assert table["noise-free.mu_X"][rows] == pytest.approx([1.22928, 1.49692], abs=1e-4)


@pytest.mark.parametrize(
    ("example", "until", "observer", "symbol", "tolerance"),
    [
        ("haldane-digester", "2 d", "interval", "s", 2),
        ("batch-gas", "1.5 h", "batch-gas-robust", "x", 0.25),
        ("haldane-substrate", "3 h", "bounded-error", "X", 8),
        ("van-der-pol", "2 h", "learned-mho", "x1", 0.5),
        ("ecoli-light", "2 h", "learned-mho", "P", 0.2),
    ],
)
def test_each_runs_on_the_emulator(hil, example, until, observer, symbol, tolerance):
    result = hil(
        "run",
        example,
        "--emulate",
        "--speed",
        "max",
        "--seed",
        1,
        "--until",
        until,
        "--no-ui",
        "--out",
        "run",
    )
    assert result.status == 0, result.err
    assert hil("export", "run", "--out", "run.csv").status == 0
    table, name = read("run.csv"), f"{observer}.{symbol}"
    known = np.isfinite(table[name])
    truth = table[f"truth.{symbol}"][known]
    assert table[name][known][-1] == pytest.approx(truth[-1], abs=tolerance)
    if f"{name}.lower" in table:
        assert ((table[f"{name}.lower"][known] <= truth) & (truth <= table[f"{name}.upper"][known])).all()
