import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hil.analysis.evaluation import cases
from hil.analysis.evaluation.ranking import rank
from hil.analysis.evaluation.scores import Error, Score, compare, score
from hil.analysis.recorded.recordings import read_recording
from hil.analysis.recorded.signals import Signal
from hil.experiment.load import load_experiment
from tests.hil.analysis.cultures import MODEL, table

EXPERIMENT = """
timing = { cycle = "15 min" }
profile = [{ hold = "0 /h", for = "4 h" }]
[model]
use = "growth.toml"
parameters = { gain = 2 }
[sensors.y]
noise = { relative = 0.05 }
[observers]
ekf = {}
blind = { method = "mhe", prior_weight = 1e9, outlier_threshold = inf }
"""
TWO_TRIALS = ("--plants", "2", "--observer", "ekf")
# Started outside the tests' process, in which its warnings would be errors.
CLUSTER = """
import sys, distributed
with distributed.LocalCluster(
    n_workers=1, threads_per_worker=2, processes=False, protocol="tcp",
    host="127.0.0.1", dashboard_address="127.0.0.1:0"
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("growth.toml").write_text(MODEL)
    Path("e.toml").write_text(EXPERIMENT)


def scores(hil, *arguments, baselines=False):
    result = hil("evaluate", "e.toml", "--out", "s.csv", *arguments)
    assert result.status == 0, result.err
    rows = [row for row in table("s.csv") if row["observer"].startswith("(") == baselines]
    return [{key: cell for key, cell in row.items() if "seconds" not in key} for row in rows]


def test_a_random_plant_follows_its_equations_and_the_sensors_noise():
    experiment = load_experiment("e.toml")
    (case,) = cases.random(experiment, 1, seed=3, every_s=10, until_s=None)
    plant, run = case.draw(experiment)[0], case.simulate(experiment)
    start, mu = plant.states["X"].value.mid, plant.parameters["mu"].value.mid
    assert run.truth["X"] == pytest.approx(start * np.exp(mu * run.times), rel=1e-6)
    assert np.std(run.measurements["y"] / run.truth["y"]) == pytest.approx(0.05, rel=0.1)


def test_an_observer_that_learns_the_plant_ranks_above_one_that_does_not(hil):
    rows = scores(hil, "--plants", "5", "--jobs", "1", "--observer", "blind", "--observer", "ekf")
    assert {(row["rank"], row["observer"]) for row in rows} == {
        ("1", "ekf"),
        ("3", "blind"),
    }  # the regression is 2


def test_another_seed_draws_other_plants_and_a_small_job_starts_no_process(hil, monkeypatch):
    monkeypatch.delattr("hil.analysis.evaluation.pool.ProcessPoolExecutor")
    assert scores(hil, *TWO_TRIALS) != scores(hil, *TWO_TRIALS, "--seed", "1")


def test_a_sweep_tries_each_combination_on_the_observers_that_have_the_setting(hil):
    sweeps = ["--sweep", "horizon=1,2", "--sweep", "joint-mhe.estimate=all,none"]
    rows = scores(
        hil, "--plants", "1", "--jobs", "1", "--observer", "ekf", "--observer", "joint-mhe", *sweeps
    )
    swept = {f"joint-mhe horizon={n} estimate={what}" for n in (1, 2) for what in ("all", "none")}
    assert {row["observer"] for row in rows} == {"ekf", *swept}


def test_several_cores_give_the_same_scores_as_one_process(hil):
    assert scores(hil, *TWO_TRIALS, "--jobs", "2") == scores(hil, *TWO_TRIALS, "--jobs", "1")


@pytest.mark.not_wine("Dask waits for ever for the clock to show Windows' coarse ticks")
def test_a_cluster_gives_the_same_scores_as_one_process(hil, tmp_path):
    alone = scores(hil, *TWO_TRIALS, "--jobs", "1")
    (tmp_path / "elsewhere").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], cwd="elsewhere", **pipes) as cluster:
        assert scores(hil, *TWO_TRIALS, "--scheduler", cluster.stdout.readline().strip()) == alone


def test_a_recorded_run_is_scored_against_lab_results_that_the_observer_never_sees(hil):
    rows = [
        f"{t},{2 * np.exp(0.5 * t)},{np.exp(0.5 * t) + 1 if t in (2, 3) else ''}" for t in np.arange(17) / 4
    ]
    Path("a.csv").write_text("\n".join(["time,y,X", *rows]))
    (row,) = scores(hil, "a.csv", "--observer", "ekf")
    assert (float(row["rms"]), row["compared"], row["covered"]) == (pytest.approx(1, abs=0.05), "2", "0")
    hil("replay", "e.toml", "a.csv", "--out", "without.csv")
    hil("replay", "e.toml", "a.csv", "--out", "with.csv", "--use-lab")
    without, told = (float(table(name)[8]["ekf.X"]) for name in ("without.csv", "with.csv"))
    assert told > without + 0.05


def test_plain_baselines_are_ranked_too_and_learn_only_from_other_values(hil):
    times = np.arange(8.0)
    for name, X in {"a": 1 + times, "b": 3 + 2 * times}.items():
        np.savetxt(f"{name}.csv", np.c_[times, 5 * X + 1, X], delimiter=",", header="time,y,X")

    def errors(*arguments):
        rows = scores(hil, *arguments, "--observer", "ekf", "--jobs", "1", baselines=True)
        return {row["observer"]: float(row["rms"]) for row in rows if row["run"] == "a.csv"}

    def rms(differences):
        return np.sqrt(np.mean(np.square(differences)))

    assert errors("a.csv", "b.csv") == pytest.approx(
        {
            "(regression)": 0,
            "(mean)": rms(1 + times - 10),
            "(last lab value)": rms([9, *[1] * 7]),
            "(model alone)": rms(1.25 * np.exp(0.55 * times) - 1 - times),
        },
        abs=1e-3,
    )
    assert errors("a.csv", "--settle", "4 h")["(mean)"] == pytest.approx(rms(np.arange(5, 9) - 2.5))
    said = " ".join(hil("evaluate", "e.toml", "a.csv", "--observer", "ekf").out.split())
    assert "flatters them" in said and "No observer does better than (regression)" in said


def test_estimates_are_interpolated_but_not_carried_far_past_their_ends():
    columns = {
        "X": np.array([0, np.nan, 2.0]),
        "X.lower": np.array([-1, np.nan, 1.0]),
        "X.upper": np.full(3, 3.0),
    }
    error = compare(np.array([0, 1, 2.0]), columns, "X", Signal(np.array([1, 2, 9.0]), np.array([1, 4, 0.0])))
    assert error == Error(rms=pytest.approx(np.sqrt(2)), size=pytest.approx(np.sqrt(8.5)), count=2, covered=1)


def test_a_failure_counts_for_more_than_a_small_error():
    exact, rough = ({"X": Error(rms, 1.0, 5, None)} for rms in (0.01, 0.2))
    standings = rank({"brittle": [Score("a", exact, True, 0)], "sturdy": [Score("a", rough, False, 0)]}, None)
    assert [standing.label for standing in standings] == ["sturdy", "brittle"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--sweep estimat=all", 'did you mean "estimate"?'),
        ("--sweep ekg.estimate=all", 'did you mean "ekf"?'),
        ("--sweep estimate", "should look like"),
        ("--sweep outlier_threshold=5,0", "ekf outlier_threshold=0:"),
        ("--scheduler nowhere", "should look like tcp://host:8786"),
        ("--by Z", "neither a state nor an output"),
        ("--until 1min", "needs 2 to"),
        ("--settle 1d --plants 1 --jobs 1", "no estimate falls at a time"),
        ("a.csv", "has no lab results"),
    ],
)
def test_bad_input_is_refused(hil, arguments, expected):
    Path("a.csv").write_text("time,y\n0,1\n1,2\n")
    result = hil("evaluate", "e.toml", *arguments.split())
    assert (result.status, expected in result.err) == (2, True)


def test_the_yeast_example_holds_up_for_twice_the_recorded_length():
    experiment = load_experiment("yeast-fedbatch")
    (case,) = cases.random(experiment, 1, seed=0, every_s=None, until_s=52 * 3600)
    result = score(experiment, "joint-mhe", case.simulate(experiment))
    assert not result.failed and result.errors["X"].rms < 0.1 * result.errors["X"].size


def test_the_yeast_example_beats_the_integral_of_co2_on_a_real_run(real_data):
    experiment = load_experiment("yeast-fedbatch")
    run = read_recording(
        experiment, [str(real_data / "yeast-fedbatch/F7" / f) for f in ("CO2.dat", "offline.csv")]
    )
    assert score(experiment, "joint-mhe", run).errors["X"].rms < 2.25
