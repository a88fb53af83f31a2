"""`bounded-error`, `high-gain` and `asymptotic`. The example's test has the values for the 0.8 mu law."""

import numpy as np
import pytest

from benchmarks.estimation.papers import mata, moisan
from benchmarks.estimation.papers.results import column, observe
from benchmarks.estimation.scenarios import simulate
from observers import Interval, Noise, ObserverError, Sample, Status, create_observer, load_model
from tests.observers.written import model_of

ROWS = [10, 50, 100, 200, 500, 1000]


def test_the_reference_chemostat_is_the_published_one():
    truth = mata.case().truth
    assert truth["S"][ROWS] == pytest.approx([48.8432, 19.1929, 12.0249, 13.6531, 17.3593, 17.7813], abs=1e-4)
    assert truth["X"][ROWS] == pytest.approx([45.3375, 57.2432, 51.8636, 38.9426, 29.3958, 28.7116], abs=1e-4)


@pytest.mark.parametrize(
    ("label", "expected", "J", "tolerance"),
    [
        ("`bounded-error`, k = 1", [36.5225, 51.7602, 48.7007, 37.8796, 29.3579, 28.7115], 4.24125, 2e-4),
        (
            "`bounded-error`, k = Y, 0.8 mu",
            [36.2981, 51.2081, 48.2214, 37.6161, 29.3317, 28.7112],
            4.95045,
            2e-4,
        ),
        (
            "`high-gain`, theta = 2, start = 40",
            [-9.55898, 57.2540, 51.8636, 38.9426, 29.3958, 28.7116],
            51.7813,
            1e-2,
        ),
    ],
)
def test_reference_values(label, expected, J, tolerance):
    case = mata.case()
    found = mata.estimate(label, case)
    assert found[ROWS] == pytest.approx(expected, abs=tolerance)
    assert mata.cost(found - case.truth["X"]) == pytest.approx(J, rel=2e-3)  # summed on the samples


@pytest.mark.parametrize(("k", "final_error"), [(1, -0.639), (2, -3.91), (11, -7.18)])
def test_the_error_bound_holds_with_the_wrong_law(k, final_error):
    case = mata.case()
    model = case.model.with_values(parameters={"mu_max": Interval(0.6, 1)}, initial={"X": Interval(20, 40)})
    estimates = observe(create_observer("bounded-error", model, {"S": Noise(bound=0)}, k=k), case.samples)
    X, lower, upper = case.truth["X"], column(estimates, "X", "lower"), column(estimates, "X", "upper")
    assert X[-1] - estimates[-1].values["X"] == pytest.approx(final_error, rel=1e-3)
    assert ((lower <= X) & (upper >= X)).all()
    if k == 1:
        mu = case.truth["S"] / (140 + case.truth["S"] + case.truth["S"] ** 2 / 81.25)
        a, r = 0.2 * mu.max(), 0.8 * mu.min()
        rate = 0.1 + r / 9
        ultimate = a * X.max() / 9 / rate
        assert [a, r, X.max(), rate, ultimate] == pytest.approx(
            [0.049118, 0.062077, 57.324, 0.10690, 2.9267], rel=1e-4
        )
        assert (upper - lower)[-1] / 2 < ultimate


def test_the_error_bound_covers_bounded_noise_and_there_is_none_without():
    case = mata.case("uniform 5 %")
    model = case.model.with_values(parameters={"Y": Interval(0.85, 0.91)}, initial={"X": Interval(20, 40)})
    bounded, unbounded = (
        observe(create_observer("bounded-error", model, {"S": noise}), case.samples[:300])
        for noise in (Noise(bound=3), Noise(floor=1))
    )
    assert all(e.lower["X"] <= X <= e.upper["X"] for e, X in zip(bounded, case.truth["X"], strict=False))
    assert not any(estimate.lower or estimate.upper for estimate in unbounded)


def test_a_k_that_is_too_large_is_reported():
    case = mata.case()
    observer = create_observer("bounded-error", case.model, case.noise, k=30)
    last = observe(observer, [Sample(t, {"S": 0.01}) for t in range(3)])[-1]
    assert (last.status, "the error grows" in last.message) == (Status.UNCONVERGED, True)


def test_high_gain_says_so_while_its_biomass_is_negative():
    case = mata.case()
    last = observe(
        create_observer("high-gain", case.model, case.noise, theta=2, start=40), case.samples[:11]
    )[-1]
    assert (last.status, "is impossible" in last.message) == (Status.UNCONVERGED, True)


def test_the_guard_carries_high_gain_through_its_singularity():
    model, times = mata.chemostat()[0].with_values(inputs={"D": 0.0}), np.arange(400) / 10
    truth = simulate(model.with_values(initial={"X": 40, "S": 60}), times, {})
    assert truth["S"][-1] == pytest.approx(1.2716, abs=1e-3)  # where growth and decay cancel
    y = np.random.default_rng(0).normal(truth["S"], 0.05)
    samples = [Sample(t, {"S": value}) for t, value in zip(times, y, strict=True)]
    estimates = observe(create_observer("high-gain", model, {"S": Noise(floor=0.05)}, theta=1), samples)
    assert "hardly affects" in estimates[-1].message
    assert column(estimates, "X")[100:] == pytest.approx(truth["X"][100:], rel=0.1)


@pytest.mark.parametrize("method", ["bounded-error", "high-gain", "asymptotic"])
def test_other_names_and_spellings_with_the_default_settings(method):
    model = model_of(
        {
            "food": "5 * D - D * food - 4 * bugs * (1 - exp(-food))",
            "bugs": "bugs - bugs * exp(-food) - D * bugs",
        },
        inputs={"D": {"role": "dilution", "value": 0.5}},
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 200))
    truth = simulate(model.with_values(initial={"bugs": 0.6}), times, {})
    samples = [Sample(t, {"food": y}) for t, y in zip(times, truth["food"], strict=True)]
    estimates = observe(create_observer(method, model, {"food": Noise()}), samples)
    assert (estimates[0].status, estimates[-1].status) == (Status.UNCONVERGED, Status.OK)
    assert estimates[-1].values["bugs"] == pytest.approx(truth["bugs"][-1], rel=1e-3)


def test_the_asymptotic_error_decays_with_the_dilution_whatever_the_kinetics():
    case = moisan.case(None, days=8)
    wrong = case.model.with_values(parameters={"mu0": 5, "ks": 1})
    errors = (
        column(observe(create_observer("asymptotic", wrong, case.noise), case.samples), "s") - case.truth["s"]
    )
    assert errors == pytest.approx(40 * np.exp(-0.4 * case.times), abs=0.02)


@pytest.mark.parametrize(
    ("name", "sensors", "found"), [("am2", ("S1", "S2"), {"X1", "X2"}), ("droop", ("X", "S"), {"Q"})]
)
def test_asymptotic_solves_several_balances_and_a_quota(name, sensors, found):
    model, times = load_model(name).with_values(inputs={"D": 0.5}), np.arange(300) / 10
    truth = simulate(
        model.with_values(initial={n: s.value.upper for n, s in model.states.items()}), times, {}
    )
    samples = [Sample(t, {n: truth[n][k] for n in sensors}) for k, t in enumerate(times)]
    last = observe(create_observer("asymptotic", model, dict.fromkeys(sensors, Noise())), samples)[-1]
    assert last.values == pytest.approx({n: truth[n][-1] for n in found}, rel=0.01)


@pytest.mark.parametrize(
    ("method", "name", "sensor", "lack"),
    [
        ("bounded-error", "haldane", "X", "needs a sensor for a substrate"),
        ("high-gain", "contois", "S", "contois has no such pair for S"),
        ("asymptotic", "droop", "X", "no mass balance of droop gives another state from X"),
    ],
)
def test_a_model_that_will_not_do_is_told_why(method, name, sensor, lack):
    with pytest.raises(ObserverError, match=lack):
        create_observer(method, load_model(name), {sensor: Noise()})
