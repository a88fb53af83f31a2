"""The observers that integrate the model, against closed forms and on plants whose truth is known."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from benchmarks.estimation.droop_plants import TARGETS
from benchmarks.estimation.papers.goffaux import BOX, CONTESTANTS, WRONG_MHE
from benchmarks.estimation.scenarios import (
    DROOP_PAPER,
    Case,
    digester_case,
    droop_case,
    held,
    measure,
    score,
    simulate,
)
from observers import Interval, Noise, ObserverError, Sample, Status, create_observer, load_model

WITH_SD = [("joint-mhe", {}), ("ekf", {"estimate": "all"}), ("ukf", {"estimate": "all"})]
TIMES = np.array([0, 0.3, 0.5, 1.4, 1.4, 2, 3.5, 3.6, 5])


@pytest.fixture
def model_of(tmp_path):
    def load(text):
        (path := tmp_path / "model.toml").write_text('time_unit = "h"\n' + text, encoding="utf-8")
        return load_model(path)

    return load


@pytest.fixture
def decay(model_of):
    return model_of("states.x.initial = [1, 3]\nparameters.k = [0.1, 0.5]\nderivatives.x = '-k * x'")


@pytest.fixture(scope="module")
def on_plants():
    cases = [droop_case(seed) for seed in range(30, 36)]

    @cache
    def scores(method, **settings):
        observer = create_observer(method, cases[0].model, cases[0].noise, **settings)
        fresh = observer.snapshot()  # going back is much quicker than making another
        return [observer.restore(fresh) or score(observer.update, case) for case in cases]

    return scores


def last(observer, samples):
    return [observer.update(sample) for sample in samples][-1]


@pytest.mark.parametrize(("method", "settings"), [("joint-mhe", {"horizon": 2}), *WITH_SD])
def test_on_a_linear_model_it_is_bayesian_regression(model_of, method, settings):
    line = model_of(
        "states.x = { initial = [-3, 3], bounds = [-inf, inf] }\nparameters.v = [-3, 3]\n"
        "derivatives.x = 'v'\noutputs.y = '2 * x'"
    )
    y = 2 * (1 + 0.5 * TIMES) + np.random.default_rng(0).normal(0, 1, len(TIMES))
    observer = create_observer(
        method, line, {"y": Noise(floor=1)}, state_drift=0, parameter_drift=0, **settings
    )
    estimate = last(observer, [Sample(t, {"y": value}) for t, value in zip(TIMES, y, strict=True)])

    A, now = 2 * np.column_stack([np.ones_like(TIMES), TIMES]), np.array([1, TIMES[-1]])
    covariance = np.linalg.inv(np.eye(2) / 3 + A.T @ A)
    mean, sd = covariance @ A.T @ y, math.sqrt(now @ covariance @ now)
    assert estimate.values == pytest.approx({"x": now @ mean, "y": 2 * now @ mean, "v": mean[1]}, rel=1e-4)
    assert estimate.sd == pytest.approx({"x": sd, "y": 2 * sd, "v": math.sqrt(covariance[1, 1])}, rel=1e-4)


@pytest.mark.parametrize(("method", "rates"), [("mhe", [0.3]), ("minmax-mhe", [0.1, 0.5])])
def test_a_horizon_minimises_its_stated_cost(decay, method, rates):
    observer = create_observer(
        method,
        decay.with_values(initial={"x": 2}),
        {"x": Noise(floor=0.1)},
        scale={"x": 1},
        outlier_threshold=math.inf,
    )
    observer.update(Sample(0))
    estimate = observer.update(Sample(2, {"x": 0.8}))

    def cost(x):
        return (x - 2) ** 2 + max((0.8 - x * math.exp(-2 * k)) ** 2 for k in rates) / 0.1**2

    assert estimate.values["x"] == pytest.approx(minimize_scalar(cost).x * math.exp(-0.6), rel=1e-3)
    assert estimate.residuals["x"] == pytest.approx(0.8 - 2 * math.exp(-0.6), rel=1e-3)


@pytest.mark.parametrize("form", ["box", "ball"])
def test_linearising_a_narrow_interval_gives_the_nonlinear_min_max(decay, form):
    model, noise = decay.with_values(parameters={"k": Interval(0.27, 0.33)}), {"x": Noise(floor=0.05)}
    samples = [Sample(t, {"x": 2.4 * math.exp(-0.33 * t)}) for t in TIMES]
    plain, exact = (
        last(create_observer(m, model, noise), samples).values["x"] for m in ("mhe", "minmax-mhe")
    )
    robust = last(
        create_observer("robust-mhe", model, noise, form=form, prior_weight=1, offset_gain=0), samples
    ).values["x"]
    assert abs(robust - exact) < 0.3 * abs(plain - exact)


@pytest.mark.parametrize("method", TARGETS)
def test_random_droop_plants_are_tracked_within_the_targets(on_plants, method):
    scores = on_plants(method)
    assert not any(s.failures for s in scores)
    assert Status.MISFIT not in {estimate.status for s in scores for estimate in s.estimates}
    assert (np.median([[s.rms["X"], s.rms["Q"]] for s in scores], axis=0) <= TARGETS[method]).all()


@pytest.mark.parametrize(("method", "settings"), [*WITH_SD, ("ekf", {}), ("ukf", {})])
def test_the_truth_is_within_two_sd_as_often_as_it_should_be(on_plants, method, settings):
    scores = on_plants(method, **settings)
    assert 0.9 <= np.mean([list(s.covered.values()) for s in scores]) <= 0.99


def test_a_wrong_model_is_several_times_worse_on_the_quota_than_the_robust_observer():
    case = droop_case(0, parameters=DROOP_PAPER)
    wrong, robust = (CONTESTANTS[label](case, 0).rms for label in (WRONG_MHE, BOX))
    assert (wrong["X"], wrong["Q"]) == pytest.approx((2.16, 0.74), rel=0.25)
    assert (robust["X"], robust["Q"]) == pytest.approx((1.53, 0.17), rel=0.25)


@pytest.mark.parametrize(("method", "settings"), WITH_SD)
def test_an_inlet_that_is_off_by_a_share_is_estimated_through_its_changes(method, settings):
    model, times = load_model("haldane-digester"), np.arange(0, 12, 0.1)
    inputs, noise = (
        {"D": held({0: 0.4, 6: 0.7}, times), "s_in": held({0: 80, 5: 100}, times)},
        {"x": Noise(floor=0.003)},
    )
    truth = simulate(model.with_values(initial={"s": 10}), times, inputs | {"s_in": 1.04 * inputs["s_in"]})
    samples = measure(times, truth, inputs, noise, np.random.default_rng(0))
    assert last(create_observer(method, model, noise, **settings), samples).values["s_in"] == pytest.approx(
        104, abs=1.5
    )


def test_a_parameter_that_is_not_estimated_still_widens_the_sd(decay):
    observers = [
        create_observer("ekf", m, {"x": Noise(floor=1e-3)}, state_drift=0, parameter_drift=0)
        for m in (decay, decay.with_values(parameters={"k": 0.3}))
    ]
    doubtful, exact = (last(observer, [Sample(0, {"x": 2}), Sample(1)]) for observer in observers)
    assert set(doubtful.values) == {"x"}
    assert doubtful.sd["x"] == pytest.approx(2 * math.exp(-0.3) * 0.2 / math.sqrt(3), rel=0.01)
    assert exact.sd["x"] < 1e-3


@pytest.mark.parametrize(("method", "settings"), [*WITH_SD, ("mhe", {}), ("robust-mhe", {})])
@pytest.mark.parametrize("factor", [1.15, 2])
def test_a_lab_result_is_believed_even_when_it_surprises(method, settings, factor):
    case = droop_case(100, days=12)
    observer = create_observer(method, case.model, case.noise, **settings)
    before = last(observer, case.samples)
    result = factor * before.values["Q"]
    after = observer.update(Sample(before.time, {"Q": result}, noise={"Q": Noise(relative=0.005)}))
    assert after.residuals["Q"] == pytest.approx(result - before.values["Q"], rel=0.05)
    assert abs(after.values["Q"] - result) < 0.5 * after.residuals["Q"]


@pytest.mark.parametrize(("method", "settings"), WITH_SD)
def test_estimates_stay_within_the_bounds_and_intervals(decay, method, settings):
    observer = create_observer(method, decay, {"x": Noise(floor=0.3)}, **settings)
    estimates = [observer.update(Sample(t, {"x": 2 - t})) for t in np.arange(0, 3, 0.1)]
    assert all(e.values["x"] >= 0 and 0.1 <= e.values["k"] <= 0.5 for e in estimates)
    assert estimates[-1].values["k"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("method", "settings"), WITH_SD)
def test_a_change_during_a_long_gap_is_no_outlier(model_of, method, settings):
    still = model_of("states.x.initial = [1, 3]\nderivatives.x = 0")
    observer = create_observer(method, still, {"x": Noise(floor=0.01)}, state_drift=0.01, **settings)
    estimate = last(observer, [*(Sample(t, {"x": 2}) for t in range(5)), Sample(400, {"x": 2.5})])
    assert (estimate.status, estimate.values["x"]) == (Status.GAP, pytest.approx(2.5, abs=0.01))


@pytest.mark.parametrize("method", ["joint-mhe", "mhe", "robust-mhe", "minmax-mhe", "ekf", "ukf"])
def test_a_model_of_one_exact_state_and_a_sensor_without_noise_will_do(model_of, method):
    observer = create_observer(method, model_of("states.x = 2\nderivatives.x = '-x'"), {"x": Noise()})
    estimate = last(observer, [Sample(t, {"x": 2 * math.exp(-t)}) for t in TIMES])
    assert estimate.values["x"] == pytest.approx(2 * math.exp(-5), rel=1e-3)


def test_doses_in_pulses_give_the_estimate_of_their_mean_at_a_bounded_cost():
    case = digester_case(0, days=2)
    smooth, pulsed = (create_observer("joint-mhe", case.model, case.noise) for _ in range(2))
    for sample in case.samples:
        expected, found = smooth.update(sample), pulsed.update(sample)
        for tick in range(60):
            pulsed.hold(sample.time + tick / 600, {"D": 3 * sample.inputs["D"] * (tick % 3 == 1)})
    assert found.values == pytest.approx(expected.values, rel=0.03)
    assert len(str(pulsed.snapshot())) < 12 * len(str(smooth.snapshot()))


def test_a_model_that_explodes_fails_openly_and_then_recovers():
    case = droop_case(100)
    samples = list(case.samples)
    samples[60] = replace(samples[60], inputs={"D": -1e6})
    result = score(
        create_observer("joint-mhe", case.model, case.noise).update,
        Case(case.model, case.noise, samples, case.truth, 22),
    )
    assert [k for k, e in enumerate(result.estimates) if e.status is Status.FAILED] == [61]
    assert result.rms["X"] < 1.5


@pytest.mark.parametrize(
    ("method", "settings", "expected"),
    [
        ("joint_mhe", {}, 'did you mean "joint-mhe"'),
        ("joint-mhe", {"horizon": 0}, "horizon: 0 cannot be used; it should be greater than or equal to 1"),
        ("joint-mhe", {"state_drift": {"X": -1}}, "state_drift: -1 cannot be used; it should be greater"),
        ("joint-mhe", {"parameter_drift": {"kQ": 1}}, 'did you mean "k_Q"'),
        ("ekf", {"estimate": ["S_in"]}, '"S_in" is not a parameter or input with an interval'),
        ("ekf", {"estimate": "k_Q"}, r"""should be "all", "none" or a list"""),
        ("robust-mhe", {"form": "cube"}, "'box' or 'ball'"),
        ("mhe", {"scale": {"Z": 1}}, '"Z" is not a state'),
    ],
)
def test_a_wrong_setting_is_explained(method, settings, expected):
    with pytest.raises(ObserverError, match=expected):
        create_observer(method, load_model("droop"), {"X": Noise(floor=1)}, **settings)


def test_many_uncertain_parameters_need_the_ball(model_of):
    names = [f"k{i}" for i in range(15)]
    model = model_of(
        f"states.x.initial = 1\nderivatives.x = '-x * ({' + '.join(names)})'\n"
        + "\n".join(f"parameters.{name} = [0, 0.1]" for name in names)
    )
    for method in ("robust-mhe", "minmax-mhe"):
        with pytest.raises(ObserverError, match="there are 15"):
            create_observer(method, model, {"x": Noise(floor=0.1)})
    ball = create_observer("robust-mhe", model, {"x": Noise(floor=0.1)}, form="ball")
    estimate = last(ball, [Sample(t, {"x": math.exp(-0.75 * t)}) for t in TIMES[:4]])
    assert estimate.values["x"] == pytest.approx(math.exp(-0.75 * 1.4), rel=0.01)
