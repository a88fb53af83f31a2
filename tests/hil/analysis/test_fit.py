from pathlib import Path

import numpy as np
import pytest

from benchmarks.estimation.fit_coverage import trials
from hil.analysis.fitting.search import fit
from hil.analysis.fitting.unknowns import choose_unknowns
from hil.analysis.recorded.recordings import read_recordings
from hil.experiment.load import load_experiment
from observers import Noise, Sample, Simulator
from tests.hil.analysis.cultures import MODEL

EXPERIMENT = """# My own words.
[model]
use = "growth.toml"
[sensors.y]
noise = { relative = 0.05 }
[observers]
robust-mhe = {}
[data]
lab_noise.X = { relative = 0.02 }
"""
TIMES = np.linspace(0, 4, 41)


@pytest.fixture(autouse=True)
def _experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("growth.toml").write_text(MODEL)
    Path("e.toml").write_text(EXPERIMENT)


def record(name, start, mu=0.5, errors=None, times=TIMES):
    """A run with gain 2, and its lab results in a file of their own."""
    errors = np.random.default_rng(1).normal(0, 0.05, len(times)) if errors is None else errors
    biomass = start * np.exp(mu * times)
    np.savetxt(f"{name}.csv", np.c_[times, 2 * biomass * (1 + errors)], delimiter=",", header="time,y")
    np.savetxt(f"{name}-lab.csv", np.c_[times, biomass][::20], delimiter=",", header="time,X")
    return [f"{name}.csv", f"{name}-lab.csv"]


def findings(files, vary=(), confine=False):
    experiment = load_experiment("e.toml")
    recordings = read_recordings(experiment, files)
    result = fit(
        experiment, recordings, choose_unknowns(experiment.model, recordings, vary, confine), starts=3
    )
    return {(found.unknown.symbol, found.unknown.run): found for found in result.findings}


def test_the_interval_is_that_of_a_log_linear_regression():
    mu = findings(record("a", 1.0, errors=np.zeros(41))[:1])["mu", None]
    assert mu.value == pytest.approx(0.5, rel=1e-3)
    assert mu.interval.half_width == pytest.approx(1.96 * 0.05 / np.sqrt(41 * TIMES.var()), rel=0.02)


def test_runs_share_parameters_and_each_has_its_own_start():
    found = findings([*record("a", 0.7), *reversed(record("b", 1.8))])
    expected = {("mu", None): 0.5, ("gain", None): 2, ("X", 0): 0.7, ("X", 1): 1.8}
    assert {key: each.value for key, each in found.items()} == pytest.approx(expected, rel=0.02)


def test_spikes_hardly_move_the_fit():
    errors = np.zeros(41)
    errors[[3, 30, 38]] = 20, -1, -500
    assert findings(record("a", 1.0, errors=errors))["mu", None].value == pytest.approx(0.5, rel=0.02)


def test_an_error_that_lasts_is_not_averaged_away():
    times = np.linspace(0, 4, 400)
    white = np.random.default_rng(0).normal(0, 0.05, 400)
    lasting = 0.05 * np.sqrt(2) * np.sin(5 * times)
    narrow, wide = (
        findings(record("a", 1.0, errors=e, times=times)[:1])["mu", None] for e in (white, lasting)
    )
    assert wide.interval.half_width > 4 * narrow.interval.half_width
    assert wide.interval.lower < 0.5 < wide.interval.upper


def test_the_data_overrule_a_wrong_interval_unless_confined(hil):
    files = record("a", 1.0, mu=1.4)
    assert findings(files)["mu", None].value == pytest.approx(1.4, rel=0.02)
    assert findings(files, confine=True)["mu", None].value == pytest.approx(0.9)
    assert "mu lies outside its declared interval" in hil("fit", "e.toml", *files).out


def test_what_only_shows_as_a_product_is_named(hil):
    online, lab = record("a", 1.0)
    assert "cannot tell gain from X(0)" in hil("fit", "e.toml", online).out
    assert "Warning" not in hil("fit", "e.toml", online, lab).out


def test_the_written_experiment_is_ready_for_use_from_another_folder(hil):
    files = [*record("a", 0.7), *record("b", 1.8)]
    Path("next").mkdir()
    assert hil("fit", "e.toml", *files, "--out", "next/f.toml", "--margin", "0.2").status == 0
    fitted = load_experiment("next/f.toml")
    mu, start = fitted.model.parameters["mu"].value, fitted.model.states["X"].value
    assert [mu.lower, mu.upper, start.lower, start.upper] == pytest.approx([0.4, 0.6, 0.56, 2.16], rel=0.02)
    assert fitted.text.startswith("# My own words.")
    assert hil("replay", "next/f.toml", "a.csv", "--out", "o.csv").status == 0


@pytest.mark.parametrize(
    "model", ['[model]\nuse = "growth.toml"', 'model = { use = "growth.toml" }', 'model.use = "growth.toml"']
)
def test_the_observers_start_from_the_fit_and_know_what_it_could_not_tell_apart(hil, model):
    Path("growth.toml").write_text(MODEL.replace("[0.5, 2]", "[0.02, 2]").replace("[1, 3]", "[1, 100]"))
    Path("e.toml").write_text(f"{model}\n[sensors.y]\nnoise.relative = 0.05\n[observers.joint-mhe]\n")
    assert hil("fit", "e.toml", record("a", 1.0)[0], "--starts", "1", "--out", "f.toml").status == 0
    fitted = load_experiment("f.toml")
    assert Simulator(fitted.model).run([0]).values["y"] == pytest.approx(2, rel=0.05)
    assert fitted.model.correlations["gain", "X"] < -0.95
    assert not fitted.model.drift
    assert "model = {" not in fitted.text
    # Told twice the fitted biomass, it lowers the gain before it has seen a reading.
    X, gain = (fitted.model.values[symbol].nominal for symbol in ("X", "gain"))
    told = fitted.create_observer("joint-mhe").update(Sample(0, {"X": 2 * X}, noise={"X": Noise(floor=0.01)}))
    assert told.values["gain"] < 0.9 * gain
    # Nor does a reading, which gives only the product, make it sure of the biomass.
    assert fitted.create_observer("joint-mhe").update(Sample(0, {"y": 2})).sd["X"] > 0.5 * X


def test_a_sensors_offset_is_fitted_and_written_back_and_so_is_its_missing_noise(hil):
    Path("e.toml").write_text('model.use = "growth.toml"\nsensors.X.offset = [-1, 1]\n')
    read = np.exp(0.5 * TIMES) + 0.4 + np.random.default_rng(0).normal(0, 0.03, len(TIMES))
    np.savetxt("a.csv", np.c_[TIMES, read], delimiter=",", header="time,X")
    assert (
        "X has no noise"
        in hil("fit", "e.toml", "a.csv", "--vary", "mu,X,X_offset", "--starts", "1", "--out", "f.toml").out
    )
    fitted = load_experiment("f.toml")
    assert fitted.file.sensors["X"].offset[1] == pytest.approx(0.4, abs=0.08)
    assert fitted.noise["X"].floor == pytest.approx(0.03, rel=0.3)


def test_a_gain_that_wanders_is_written_as_its_drift_and_leaves_the_biomass_alone(hil):
    Path("e.toml").write_text(
        EXPERIMENT.replace("robust-mhe = {}", 'ekf.estimate = "all"').replace("0.05", "0.01")
    )
    X = np.exp(0.5 * TIMES)
    np.savetxt(
        "a.csv", np.c_[TIMES, 2 * X * (1 + 0.3 * np.sin(2 * TIMES)), X], delimiter=",", header="time,y,X"
    )
    assert hil("fit", "e.toml", "a.csv", "--starts", "1", "--out", "f.toml").status == 0
    fitted = load_experiment("f.toml")
    assert "gain" in fitted.model.drift and "X" not in fitted.model.drift


def test_only_the_chosen_symbols_vary():
    assert list(findings(record("a", 1.25), vary=["mu"])) == [("mu", None)]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("a.csv --vary mux", 'did you mean "mu"?'),
        ("a.csv --vary D", "D is an input"),
        ("a.csv --out e.toml", "is one of the inputs"),
        ("a.csv --out growth.toml", "is one of the inputs"),
        ("a.csv --out f.csv", "should end in .toml"),
        ("feed.csv", "no values of a state or an output"),
    ],
)
def test_bad_input_is_refused(hil, arguments, expected):
    record("a", 1.0)
    Path("feed.csv").write_text("time,D\n0,0\n1,1\n")
    result = hil("fit", "e.toml", *arguments.split())
    assert (result.status, expected in result.err) == (2, True)


def test_intervals_hold_the_truth_on_random_plants():
    Path("e.toml").write_text(
        'timing = { cycle = "12 min" }\nprofile = [{ hold = "0 /h", for = "4 h" }]\n' + EXPERIMENT
    )
    outcomes = trials("e.toml", 40, starts=1)
    assert all(rows[:, 0].mean() >= 0.9 for rows in outcomes.values())
    assert np.median(outcomes["mu"][:, 1]) < 0.1
