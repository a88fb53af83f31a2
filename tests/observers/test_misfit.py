"""Estimates say when they are wrong, name the cause, and allow for the errors that a sensor declares."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.estimation.mismatch.cultures import REPORTED
from benchmarks.estimation.mismatch.runs import case, observe
from observers import (
    Interval,
    ModelError,
    Noise,
    ObserverError,
    Sample,
    Status,
    create_observer,
    load_model,
    with_sensor_errors,
)
from observers.errors import NumericalError
from observers.model.schema import build_model
from tests.observers.written import model_of

WITH_SD = ["joint-mhe", "ekf", "ukf"]
TIMES = np.arange(120) / 20
DECAY = model_of({"x": "-k * x"}, {"x": [8, 12]}, {"k": [0.2, 0.4]})
TRUTH = 10 * np.exp(-0.3 * TIMES)
CULTURES = {culture.name: culture for culture in REPORTED}


def run(signal, model=DECAY, method="ekf", noise=0.05, declared=0.05, lab=None):
    observer = create_observer(method, model, {"x": Noise(floor=declared)}, estimate="all")
    estimates, read = [], signal + np.random.default_rng(0).normal(0, noise, len(TIMES))
    for k, time in enumerate(TIMES):
        if lab is not None and k % 20 == 10:
            observer.update(Sample(time, {"x": lab[k]}, noise={"x": Noise(floor=0.05)}))
        estimates.append(observer.update(Sample(time, {"x": read[k]})))
    return estimates


@pytest.mark.parametrize("method", WITH_SD)
def test_a_parameter_held_at_its_limit_is_named_for_good_and_its_sd_widens(method):
    right, wrong = (run(10 * np.exp(-k * TIMES), method=method) for k in (0.39, 0.45))
    assert {estimate.status for estimate in right} == {Status.OK}
    assert {estimate.status for estimate in wrong[-40:]} == {Status.MISFIT}
    said = wrong[-1]
    assert "k is held at its upper limit of 0.4" in said.message
    assert said.sd["k"] > 2 * right[-1].sd["k"]


@pytest.mark.parametrize(
    ("declared", "words"), [(0.01, "times as much as declared"), (0, "no declared noise")]
)
def test_noise_that_is_declared_too_small_is_named_and_allowed_for(declared, words):
    honest, last = run(TRUTH)[-1], run(TRUTH, declared=declared)[-1]
    assert (last.status, words in last.message) == (Status.MISFIT, True)
    assert last.residual_sd["x"] == pytest.approx(honest.residual_sd["x"], rel=0.5)
    assert abs(last.values["x"] - TRUTH[-1]) < 2 * last.sd["x"]


@pytest.mark.parametrize("blank", [0.1, 5])
def test_a_blank_that_is_too_large_is_named(blank):
    empty = model_of({"x": "0"}, {"x": [0, 1]})
    last = run(np.full(len(TIMES), -blank), empty)[-1]
    assert (last.status, "x reads -" in last.message, "blank" in last.message) == (Status.MISFIT, True, True)


def test_a_culture_that_never_shows_is_a_misfit_until_it_does():
    growing = model_of({"x": "0.3 * x"}, {"x": [0.3, 3]})
    dead = run(np.zeros(len(TIMES)), growing)
    assert {estimate.status for estimate in dead[15:]} == {Status.MISFIT}
    assert "has stayed at zero" in dead[-1].message
    inoculated_late = run(np.exp(0.3 * TIMES) * (TIMES > 1), growing)
    assert "stayed at zero" in inoculated_late[18].message and "zero" not in inoculated_late[-1].message
    assert (
        run(np.zeros(len(TIMES)), growing.with_values(initial={"x": Interval(0, 3)}))[-1].status is Status.OK
    )


def test_a_misfit_soon_after_a_start_in_another_unit_points_to_that():
    said = next(e.message for e in run(1000 * TRUTH, noise=50) if e.status is Status.MISFIT)
    assert "though its declared start is [8, 12]; check its unit" in said


def test_ekf_does_not_blame_a_parameter_for_a_first_guess_on_the_flat_of_a_rate_law():
    # Without its allowance for what the tangent leaves out, it soon holds mu_max at a limit, and is sure.
    model = model_of(
        {"x": "mu_max * s / (1 + s) * x", "s": "0"}, {"x": 1, "s": [0, 40]}, {"mu_max": [0.9, 1.1]}
    )
    last = run(np.exp(0.5 * TIMES), model, noise=0.01, declared=0.01)[-1]
    assert abs(last.values["s"] - 1) < 2 * last.sd["s"] < 2 and last.status is Status.OK


def test_lab_results_show_a_gain_that_the_readings_alone_cannot():
    assert run(1.1 * TRUTH)[-1].status is Status.OK
    last = run(1.1 * TRUTH, lab=TRUTH)[-1]
    assert (last.status, "the lab finds x below its estimate" in last.message) == (Status.MISFIT, True)
    assert abs(last.values["x"] - TRUTH[-1]) < 2 * last.sd["x"]


def test_a_misfit_clears_once_the_readings_have_long_agreed_and_survives_a_snapshot():
    still, rng = model_of({"x": "0"}), np.random.default_rng(0)
    first, second = (create_observer("ekf", still, {"x": Noise(floor=0.01)}) for _ in range(2))
    for time in range(60):
        first.update(Sample(time, {"x": rng.normal(1, 0.05)}))
    second.restore(json.loads(json.dumps(first.snapshot())))
    later = [second.update(Sample(time, {"x": rng.normal(1, 0.01)})).status for time in range(60, 200)]
    assert (set(later[:20]), set(later[-20:])) == ({Status.MISFIT}, {Status.OK})


def test_chance_does_not_reach_the_thresholds_in_a_long_run():
    observer = create_observer("ekf", model_of({"x": "0"}), {"x": Noise(floor=0.01)}, state_drift=0)
    readings = np.random.default_rng(0).normal(1, 0.01, 5000)
    assert Status.MISFIT not in {observer.update(Sample(k, {"x": y})).status for k, y in enumerate(readings)}


@pytest.mark.parametrize("method", ["joint-mhe", "ekf"])
@pytest.mark.parametrize(
    ("kind", "declared", "true", "signal"),
    [
        ("offset", Interval(-1, 1), 0.6, TRUTH + 0.6),
        ("gain", Interval(0.8, 1.2), 1.1, 1.1 * TRUTH),
        ("drift", Interval(-0.2, 0.2), 0.1, TRUTH + 0.1 * TIMES),
        ("lag", Interval(0, 1), 0.5, (TRUTH - 1.5 * np.exp(-2 * TIMES)) / 0.85),
    ],
    ids=["offset", "gain", "drift", "lag"],
)
def test_lab_results_pin_down_a_declared_error_of_a_sensor(method, kind, declared, true, signal):
    estimates = run(signal, with_sensor_errors(DECAY, "x", **{kind: declared}), method, lab=TRUTH)
    last = estimates[-1]
    assert Status.MISFIT not in {estimate.status for estimate in estimates}
    assert abs(last.values[f"x_{kind}"] - true) < 2.5 * last.sd[f"x_{kind}"] < 0.5 * declared.half_width
    assert last.values["x"] == pytest.approx(TRUTH[-1], abs=0.06)


def test_guaranteed_bounds_allow_for_an_offset_or_are_refused():
    model = with_sensor_errors(load_model("haldane-digester"), "x", offset=Interval(0, 0.1))
    estimate = create_observer("interval", model, {"x": Noise(bound=0.01)}).update(Sample(0, {"x": 0.6}))
    assert (estimate.lower["x"], estimate.upper["x"]) == pytest.approx((0.49, 0.61), abs=1e-3)
    with pytest.raises(ObserverError, match="cannot allow for the offset"):
        create_observer("interval-bundle", model, {"x": Noise(bound=0.01)})
    assert create_observer("asymptotic", model, {"x": Noise(floor=0.01)}).variables == ("s",)
    with pytest.raises(ModelError, match="has a x_reading of its own"):
        with_sensor_errors(model, "x", gain=Interval(0.9, 1.1))


@pytest.mark.parametrize("method", WITH_SD)
def test_a_failed_step_keeps_a_batchs_progress_and_waits_for_the_readings(method, monkeypatch):
    def fail(*_):
        raise NumericalError("the solver gave up")

    batch = case(CULTURES["ethanol"], 0, lab=False)
    observer = create_observer(method, batch.model, batch.noise, estimate="all")
    before = [observer.update(sample) for sample in batch.samples[:96:3]][-1]
    with monkeypatch.context() as patch:
        patch.setattr(observer, "advance", fail)
        observer.update(batch.samples[96])
    blind = observer.update(Sample(batch.samples[97].time))
    assert blind.status is Status.UNCONVERGED
    assert before.values["P"] < blind.values["P"] < 1.2 * before.values["P"]
    assert blind.sd["P"] > before.sd["P"]
    after = [observer.update(sample) for sample in batch.samples[99::3]]
    assert [estimate.status for estimate in after[:3]] == [Status.UNCONVERGED] * 3
    assert after[-1].status is Status.OK
    assert (
        abs(after[-1].values["X"] - batch.truth["X"][-1])
        < 2.5 * after[-1].sd["X"]
        < 0.5 * batch.truth["X"][-1]
    )


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_an_output_agrees_with_its_reading_though_its_parameter_is_not_estimated(method):
    model = model_of({"x": "0"}, {"x": 1}, {"c": [0.5, 4.5]}, outputs={"y": "c * x"})
    observer = create_observer(method, model, {"y": Noise(floor=0.02)})
    for time in range(3):
        estimate = observer.update(Sample(time, {"y": 1}))
        assert (estimate.values["y"], estimate.sd["y"]) == pytest.approx((1, 0.02), abs=0.005)


@pytest.mark.parametrize("method", [*WITH_SD, "mhe"])
def test_a_model_in_seconds_gives_the_estimates_of_the_same_in_hours(method):
    def last(unit, per_hour):
        document = {
            "time_unit": unit,
            "states": {"x": [0.5, 2]},
            "parameters": {"mu": [0.2 / per_hour, 0.6 / per_hour]},
            "derivatives": {"x": "mu * x * (1 - x / 5)"},
        }
        observer = create_observer(method, build_model(document, "m", ""), {"x": Noise(floor=0.1)})
        samples = [
            Sample(hour, {"x": 5 / (1 + 4 * math.exp(-hour / 3)) + 0.1 * (-1) ** hour}) for hour in range(24)
        ]
        return [observer.update(replace(sample, time=sample.time * per_hour)) for sample in samples][-1]

    hours, seconds = last("h", 1), last("s", 3600)
    assert (seconds.values["x"], seconds.sd.get("x", 0)) == pytest.approx(
        (hours.values["x"], hours.sd.get("x", 0)), rel=1e-4
    )


@pytest.mark.parametrize("fault", ["none", "drift", "shift"])
def test_a_culture_from_the_literature_is_a_misfit_only_if_something_is_wrong(fault):
    record = observe("joint-mhe", case(CULTURES["lactic"], 0, fault, lab=True))
    assert (bool(record.misfit), record.failures) == (fault != "none", 0)
    assert fault != "none" or record.coverage > 0.8
