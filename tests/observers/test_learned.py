"""The learned observer and its maps. The examples' test has the estimates on the probe runs."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.estimation.papers import alamir
from benchmarks.estimation.papers.results import column, observe
from benchmarks.estimation.scenarios import simulate as integrate
from observers import Interval, Noise, ObserverError, Sample, Status, create_observer, load_model
from observers.learned.curve import basis, fit_curve
from observers.learned.training import Design, simulate, train
from tests.observers.written import model_of


@cache
def clean_set():
    return simulate(load_model("van-der-pol"), {"y": Noise()}, alamir.VAN_DER_POL)


@cache
def trained():
    case = alamir.probe()
    return train(case.model, case.noise, alamir.VAN_DER_POL)


def run(samples, model=None, **settings):
    case = alamir.probe()
    return observe(
        create_observer("learned-mho", model or case.model, case.noise, map=trained(), **settings), samples
    )


def test_the_basis_has_the_reference_values_and_its_own_slopes():
    values, slopes = basis(np.array([0.3, 0.3 + 1e-7]), 5, 0.5)
    expected = [0.206312, 0.136190, 0.087281, 0.054821, 0.3, 0.414038, 0.538102, 0.657619, 0.760004]
    assert values[0] == pytest.approx(expected, abs=1e-6)
    assert slopes[0] == pytest.approx((values[1] - values[0]) / 1e-7, rel=1e-5)


@pytest.mark.parametrize(
    ("target", "true", "linear", "errors", "cost"),
    [
        (
            "x1",
            [-0.610279, -1.40855, -1.76331, 1.35364],
            [-0.584601, -1.40507, -1.74438, 1.34672],
            [0.0636372, 0.0640155],
            2.76417e-4,
        ),
        (
            "x2",
            [4.46455, -2.20138, -1.52561, 2.28312],
            [4.43888, -2.20485, -1.54454, 2.29004],
            [0.0295330, 0.0318530],
            8.32043e-5,
        ),
    ],
)
def test_the_fit_has_the_reference_errors_and_cost(target, true, linear, errors, cost):
    (Z, r), truth, samples = alamir.rows(clean_set(), target, 10), alamir.probe().truth, [10, 20, 50, 100]
    curve, line = fit_curve(Z, r, 5, 0.5), fit_curve(Z, r, 1, 0.5)
    assert len(r) == 1456
    assert truth[target][samples] == pytest.approx(true, abs=1e-5)
    assert line(np.array([truth["y"][k : k - 10 : -1] for k in samples]))[0] == pytest.approx(
        linear, abs=1e-4
    )
    unclipped = line.lowest + (Z @ line.weights + line.offset) * (line.highest - line.lowest)
    assert [alamir.nrmse(curve(Z)[0], r), alamir.nrmse(unclipped, r)] == pytest.approx(errors, abs=1e-5)
    gamma = np.interp(r, np.linspace(curve.lowest, curve.highest, len(curve.gamma)), curve.gamma)
    assert np.mean((gamma - Z @ curve.weights - curve.offset) ** 2) == pytest.approx(cost, rel=1e-4)


def test_a_monotone_target_is_recovered_wherever_its_origin_lies():
    rng = np.random.default_rng(0)
    (Z, r), (fresh, truth) = alamir.monotone_rows(0, rng), alamir.monotone_rows(0, rng)
    for shift in (0, 100):
        assert alamir.nrmse(fit_curve(Z, r + shift, 5, 0.5)(fresh)[0] - shift, truth) < 0.02


def test_training_picks_the_window_and_the_curve_that_the_model_needs():
    model = model_of({"a": "0"}, initial={"a": [0.2, 3]}, outputs={"y": "log(a)"})
    design = Design(1, 12, runs=24, windows=[1, 6], sizes=[1, 3], betas=[1.0])
    learned = train(model, {"y": Noise(floor=0.1)}, design)
    assert (learned.window("a"), learned.targets["a"].size) == (6, 3)


def test_a_map_takes_the_inputs_as_they_were_held():
    model = model_of(
        {"a": "C * D - a", "b": "2 * a - b"}, initial={"a": [0, 2], "b": [0, 4]}, inputs={"C": 1}
    )
    design = Design(0.5, 20, inputs={"D": np.ones(20)}, input_spread=1, runs=12, windows=[2], sizes=[1])
    times, D = np.arange(20) / 2, np.random.default_rng(0).uniform(0.5, 1.5, 20)
    truth = integrate(model, times, {"D": D})
    observer = create_observer("learned-mho", model, {"b": Noise()}, map=train(model, {"b": Noise()}, design))
    estimates = observe(
        observer, [Sample(t, {"b": b}, {"D": u}) for t, b, u in zip(times, truth["b"], D, strict=True)]
    )
    assert column(estimates, "a")[2:] == pytest.approx(truth["a"][2:], abs=1e-5)


def test_noisy_data_are_tracked_with_a_cautious_sd_and_better_with_the_blend():
    case = alamir.probe(seed=3)
    plain, blended = run(case.samples), run(case.samples, blend=0.7)
    assert [e.status for e in plain[:9]] == [Status.STARTING] * 9
    errors = [np.sqrt(np.mean((column(e, "x2") - case.truth["x2"])[30:] ** 2)) for e in (plain, blended)]
    assert errors[0] < plain[-1].sd["x2"] < 2.5 * errors[0]  # the sd covers the starts as well
    assert errors[1] < 0.8 * errors[0]


def test_a_gap_spoils_the_window_unless_the_blend_bridges_it():
    case = alamir.probe()
    samples = [*case.samples[:50], *case.samples[53:]]
    plain, blended = run(samples), run(samples, blend=0.5)
    assert [(e.status, e.values) for e in plain[50:59]] == [(Status.GAP, {})] * 9
    assert plain[59].values == pytest.approx(run(case.samples)[62].values)
    assert column(blended, "x1")[50:59] == pytest.approx(case.truth["x1"][53:62], abs=0.3)


def test_faster_uneven_samples_are_read_at_the_maps_period():
    model, times = load_model("van-der-pol"), np.cumsum(np.random.default_rng(0).uniform(0.001, 0.03, 400))
    truth = integrate(model.with_values(initial={"x1": 2, "x2": 0.5}), times, {})
    estimates = run([Sample(t, {"y": y}) for t, y in zip(times, truth["y"], strict=True)])
    assert column(estimates, "x2")[100:] == pytest.approx(truth["x2"][100:], abs=0.4)


def test_clipping_and_a_changed_model_are_flagged():
    case = alamir.probe(0)
    large = [replace(s, measurements={"y": 1.4 * s.measurements["y"]}) for s in case.samples]
    assert Status.CLIPPED in {estimate.status for estimate in run(large)}
    wider = case.model.with_values(initial={"x1": Interval(-9, 9)})
    assert "trained for other x1" in run(case.samples[:21], wider)[-1].message


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: text[:200], "is not a whole map"),
        (lambda text: "[]", "is not a whole map"),
        (
            lambda text: json.dumps(json.loads(text) | {"version": 2}),
            "has version 2, and this reads 1; upgrade",
        ),
        (lambda text: json.dumps(json.loads(text) | {"period": -1}), r"is damaged \(period: "),
        (lambda text: text.replace('"y"', '"z"'), "needs a sensor for z"),
        (lambda text: text.replace('"x2"', '"x3"'), "which is not like van-der-pol"),
    ],
)
def test_a_map_that_cannot_be_used_is_refused(tmp_path, spoil, complaint):
    (path := tmp_path / "map.json").write_text(spoil(trained().model_dump_json()))
    with pytest.raises(ObserverError, match=complaint):
        create_observer("learned-mho", load_model("van-der-pol"), {"y": Noise()}, map=path)


def test_a_constant_target_is_refused():
    model = model_of({"a": "-a", "b": "0"}, initial={"b": 1})
    with pytest.raises(ObserverError, match="nothing to learn about b"):
        train(model, {"a": Noise()}, Design(0.1, 10, runs=4))
