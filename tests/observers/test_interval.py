"""The guaranteed observers, and reachability."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import odeint

from benchmarks.estimation import generated_models, guarantee
from benchmarks.estimation.mismatch import runs, widths
from benchmarks.estimation.mismatch.cultures import REPORTED
from benchmarks.estimation.papers import moisan
from benchmarks.estimation.papers.results import column, observe
from benchmarks.estimation.scenarios import DROOP_DILUTION, DROOP_PAPER, droop_case, held, simulate
from observers import (
    Interval,
    Noise,
    ObserverError,
    Reachability,
    Sample,
    Status,
    create_observer,
    draw_plant,
    load_model,
    shipped_models,
)
from observers.enclosure.reach import true_inputs
from tests.observers.written import model_of

DAYS = [1, 5, 10, 20, 30]
BOTH = pytest.mark.parametrize("method", ["interval", "interval-bundle"])


def holds(estimates, truth, slack=0.0):
    return all(
        e.lower.get(name, -math.inf) - slack <= truth[name][k] <= e.upper.get(name, math.inf) + slack
        for k, e in enumerate(estimates)
        for name in e.values
    )


def test_the_reference_digester_is_the_published_one():
    truth = moisan.case(None).truth
    rows = [10 * day for day in DAYS]
    assert truth["x"][rows] == pytest.approx([0.530276, 0.552423, 0.639385, 0.477917, 0.544330], rel=1e-5)
    assert truth["s"][rows] == pytest.approx([3.85561, 3.61412, 9.70390, 1.68583, 16.4854], rel=1e-5)


def test_the_bundles_equations_give_the_reference_bounds_on_a_continuous_signal():
    model, noise = load_model("haldane-digester"), {"x": Noise(bound=0)}
    coupled, decoupled = (
        create_observer("interval-bundle", model, noise, theta1=[-10], theta2=[0], decoupled=choice)
        for choice in (False, True)
    )

    derivatives = model.compile().derivatives

    def slope(v, _, u):
        y, inputs = (v[0], v[0]), true_inputs(model, u, u)
        bounds = [
            each.slopes(v[i : i + 4, None], y, inputs)[:, 0] for each, i in ((coupled, 2), (decoupled, 6))
        ]
        for rates, low in zip(bounds, (v[4], v[8]), strict=True):
            rates[2] = max(rates[2], -1e4 * low)  # s- stops at zero
        return [*derivatives(v[:2], u, [0.74, 9.28, 256, 268, 0.5]), *bounds[0], *bounds[1]]

    state, found, start = [0.5, 10, *[0.1, 1.5, 0, 100] * 2], [], 0
    for end in sorted({*DAYS, *moisan.DILUTION, *moisan.INLET} - {0}):
        u = [float(held(schedule, np.array([start]))[0]) for schedule in (moisan.DILUTION, moisan.INLET)]
        state, start = odeint(slope, state, [start, end], (u,), rtol=1e-8, atol=1e-9, mxstep=10**5)[-1], end
        found += [state[[2, 3, 5, 8, 9]]] * (end in DAYS)
    expected = [
        [0.518941, 0.555731, 94.7251, 3.34040, 37.1208],
        [0.541234, 0.579203, 86.1654, 3.16468, 4.14606],
        [0.616470, 0.660428, 103.601, 8.09585, 11.7855],
        [0.472552, 0.504651, 64.4614, 1.50233, 1.89518],
        [0.520646, 0.557483, 94.4864, 13.4225, 20.4546],
    ]
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-5)


@pytest.mark.parametrize(
    ("label", "widths"), [("`interval`", [0.0124, 3.74]), ("`interval-bundle`", [0.0424, 4.29])]
)
def test_the_widths_under_noise_are_the_published_ones(label, widths):
    case = moisan.case(1)
    found = moisan.score(moisan.OBSERVERS[label](case.model, case.noise), case)
    assert found[:2] == [0, 0]
    assert found[2] == pytest.approx(widths[0], rel=0.12)
    assert found[3] == pytest.approx(widths[1], rel=0.02)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (guarantee.digester, {}),
        (guarantee.digester, {"step": 0.5}),
        (guarantee.digester, {"closed_form": False}),
        (guarantee.droop, {}),
    ],
)
def test_no_plant_on_its_bounds_escapes(make, settings):
    checks, *trouble = np.sum([guarantee.run(make, seed, days=5, **settings) for seed in range(4)], axis=0)
    assert checks > 200
    assert trouble == [0, 0, 0]


@pytest.mark.parametrize("name", shipped_models())
def test_every_shipped_model_is_enclosed(name):
    model, rng, times = load_model(name), np.random.default_rng(0), np.arange(6) / 5
    inputs = {
        symbol: 0.01 if entry.role != "volume" else 1.0
        for symbol, entry in model.inputs.items()
        if entry.role
    }
    truth, sensor = simulate(draw_plant(model, rng), times, inputs), next(iter(model.outputs or model.states))
    eps = 0.02 * np.abs(truth[sensor]).max()
    samples = [
        Sample(t, {sensor: y + rng.uniform(-eps, eps)}, inputs)
        for t, y in zip(times, truth[sensor], strict=True)
    ]
    estimates = observe(create_observer("interval", model, {sensor: Noise(bound=eps)}), samples)
    assert all(e.status is Status.OK or "too wide" in e.message for e in estimates)
    assert holds(estimates, truth, slack=1e-7)  # the truth's own integration error


def test_no_generated_model_lets_the_truth_escape():
    checks, escapes, alarms, rested = np.sum([generated_models.run(seed) for seed in range(10)], axis=0)
    assert (checks > 250, rested >= 3) == (True, True)
    assert (escapes, alarms) == (0, 0)


def test_a_substrate_that_rests_on_zero_while_maintenance_goes_on_stays_enclosed():
    model = model_of(
        {"X": "mu * X", "S": "-(mu / 0.5 + 0.03) * X"},
        {"X": 0.2, "S": 10},
        rates={"mu": "0.5 * S / (0.1 + S)"},
        outputs={"used": "10 - S"},
    )
    samples = [Sample(time, {"used": 5}) for time in range(16)]
    last = observe(create_observer("interval", model, {"used": Noise(bound=6)}), samples)[-1]
    # Growth takes 6.5 h, in which maintenance burns 0.3 g/L. After that, X stays as it is.
    assert last.lower["X"] < 5.04 < last.upper["X"] < 5.3
    assert last.status is Status.OK


@pytest.mark.parametrize("name", ["penicillin", "lactic"])
def test_bounds_stay_near_the_spread_of_the_plants_where_no_sum_is_conserved(name):
    culture = next(each for each in REPORTED if each.name == name)
    found, faults = widths.enclose(culture, 0)
    spreads = widths.spread(culture, *runs.simulate(culture, np.random.default_rng(0))[:2], plants=30)
    assert not faults
    assert all(found[state] < widths.WIDEST * spreads[state] for state in "XSP")


def test_a_relative_bound_is_a_share_of_the_true_value():
    observer = create_observer(
        "interval", model_of({"a": "0"}, {"a": [0, 100]}), {"a": Noise(bound=1, relative_bound=0.2)}
    )
    estimate = observer.update(Sample(0, {"a": 12}))
    assert (estimate.lower["a"], estimate.upper["a"]) == pytest.approx((10, 15))


def test_bounds_that_are_finite_but_mean_nothing_are_reported():
    model = model_of({"a": "k * a", "b": "0"}, parameters={"k": [-1, 1]})
    first, last = observe(
        create_observer("interval", model, {"b": Noise(bound=1)}), [Sample(t, {"b": 1}) for t in (0, 4)]
    )
    assert (first.status, last.status) == (Status.OK, Status.UNCONVERGED)
    assert "bounds on a hold, but are too wide" in last.message


def test_droops_quota_and_substrate_are_enclosed_usefully():
    case = droop_case(0, parameters=DROOP_PAPER, days=20)
    D = held(DROOP_DILUTION, case.times)
    samples = [Sample(t, {"X": X}, {"D": u}) for t, X, u in zip(case.times, case.truth["X"], D, strict=True)]
    last = observe(create_observer("interval", case.model, {"X": Noise(bound=1.5)}), samples)[-1]
    assert 2.2 < last.lower["Q"] < 2.390127 < last.upper["Q"] < 2.6
    assert 0.004 < last.lower["S"] < 0.014776 < last.upper["S"] < 0.05


def test_a_measured_output_narrows_the_states():
    model = model_of({"a": "0"}, initial={"a": [0, 10]}, outputs={"y": "a^2 + 1"})
    estimate = create_observer("interval", model, {"y": Noise(bound=1)}).update(Sample(0, {"y": 10}))
    assert (estimate.lower["a"], estimate.upper["a"]) == pytest.approx((8**0.5, 10**0.5), abs=2e-3)


@BOTH
def test_nothing_is_guaranteed_without_a_noise_bound(method):
    with pytest.raises(ObserverError, match="nothing can be guaranteed, as the noise of x has no bound"):
        create_observer(method, load_model("haldane-digester"), {"x": Noise(floor=0.01)})


def test_a_lab_result_counts_only_if_its_noise_has_a_bound():
    case = moisan.case(None, days=0)
    unbounded, bounded = (
        create_observer("interval", case.model, case.noise).update(Sample(0, {"s": 10}, noise={"s": noise}))
        for noise in (Noise(floor=1), Noise(bound=1))
    )
    assert unbounded.upper["s"] >= 100
    assert "has no bound" in unbounded.message
    assert (bounded.lower["s"], bounded.upper["s"]) == pytest.approx((9, 11))


@BOTH
def test_a_contradiction_raises_the_alarm_once_and_the_truth_stays_inside(method):
    case = moisan.case(0, days=8)
    samples = [*case.samples]
    samples[30] = replace(samples[30], measurements={"x": 0.9})
    estimates = observe(create_observer(method, case.model, case.noise), samples)
    assert [k for k, estimate in enumerate(estimates) if estimate.status is not Status.OK] == [30]
    assert estimates[30].status is Status.CONTRADICTED
    assert estimates[30].message.startswith("the data contradict the declared bounds (x = 0.9, against 0.5")
    assert holds(estimates, case.truth)
    assert estimates[-1].upper["s"] - estimates[-1].lower["s"] < 10


@pytest.mark.parametrize(("k", "eps"), [(1.1 * 268, 0.01), (268, 0.005)])
def test_a_wrong_yield_or_noise_bound_is_noticed(k, eps):
    case = moisan.case(0)
    observer = create_observer(
        "interval", case.model.with_values(parameters={"k": k}), {"x": Noise(bound=eps)}
    )
    assert Status.CONTRADICTED in {estimate.status for estimate in observe(observer, case.samples)}


def test_a_bound_that_runs_away_is_left_out_and_reported():
    observer = create_observer("interval", model_of({"a": "a^2", "b": "0"}), {"b": Noise(bound=1)})
    last = observe(observer, [Sample(0, {"b": 1}), Sample(1, {"b": 1})])[-1]
    assert (last.status, "a" in last.upper) == (Status.UNCONVERGED, False)
    assert 0.95 < last.lower["a"] <= 1  # a = 1 / (2 - t) from the lowest start


def test_more_changes_of_input_than_are_kept_stay_enclosed():
    model, times = load_model("haldane-digester"), np.arange(601) / 300
    D = np.where(np.arange(601) % 2, 0.0, 0.8)
    truth = simulate(model.with_values(initial={"x": 0.5, "s": 10}), times, {"D": D})
    observer = create_observer(
        "interval", model.with_values(initial={"x": 0.5, "s": 10}), {"x": Noise(bound=1)}
    )
    for time, rate in zip(times, D, strict=True):
        observer.hold(time, {"D": rate})
    assert holds([observer.update(Sample(2.0))], {name: values[-1:] for name, values in truth.items()})


def test_the_bundle_names_what_it_lacks():
    with pytest.raises(ObserverError, match="droop is not one culture on one substrate"):
        create_observer("interval-bundle", load_model("droop"), {"X": Noise(bound=1)})
    with pytest.raises(ObserverError, match="a sensor for the biomass x"):
        create_observer("interval-bundle", load_model("haldane-digester"), {"s": Noise(bound=1)})


def test_the_bundles_default_gains_suit_another_plant():
    model, times = load_model("monod").with_values(inputs={"D": 0.2}), np.arange(100) / 5
    truth = simulate(draw_plant(model, np.random.default_rng(0)), times, {})
    samples = [Sample(t, {"X": X}) for t, X in zip(times, truth["X"], strict=True)]
    estimates = observe(create_observer("interval-bundle", model, {"X": Noise(bound=0.02)}), samples)
    assert holds(estimates, truth)
    assert column(estimates, "S", "upper")[-1] < 10


def test_reach_has_the_closed_form_of_a_decay():
    model = model_of({"a": "-k * a"}, parameters={"k": [1, 2]}, outputs={"twice": "2 * a"})
    reach = Reachability(model).after({"a": 1}, {"a": 3}, {}, 0.5)
    assert (reach.end["a"].lower, reach.end["a"].upper) == pytest.approx((math.exp(-1), 3 * math.exp(-0.5)))
    assert (reach.throughout["twice"].lower, reach.throughout["twice"].upper) == pytest.approx(
        (2 / math.e, 6)
    )


@pytest.mark.parametrize("name", ["haldane-digester", "haldane"])
def test_reach_holds_a_peak_that_passes_on_the_way(name):
    model, times = load_model(name), np.linspace(0, 12, 200)
    (x, s), (_, inlet) = model.states, model.inputs
    exact = {symbol: entry.value.mid for symbol, entry in model.parameters.items()}
    model = model.with_values(parameters=exact, initial={x: 0.1 if x == "x" else 25, s: 1})
    start, inputs = (
        {symbol: state.value.mid for symbol, state in model.states.items()},
        {"D": 0.2 if x == "x" else 0.1, inlet: 100},
    )
    truth, reach = simulate(model, times, inputs)[s], Reachability(model).after(start, start, inputs, 12)
    assert truth[-1] < truth.max() <= reach.throughout[s].upper
    assert reach.end[s].lower <= truth[-1] <= reach.end[s].upper < reach.throughout[s].upper


def test_reach_takes_a_range_of_inputs_and_refuses_a_wrong_name():
    reachability = Reachability(model_of({"a": "D"}))
    end = reachability.after({"a": 0}, {"a": 0}, {"D": Interval(1, 2)}, 3).end["a"]
    assert (end.lower, end.upper) == pytest.approx((3, 6), rel=1e-5)
    with pytest.raises(ObserverError, match='"d" is not an input; did you mean "D"'):
        reachability.after({}, {}, {"d": 1}, 1)
