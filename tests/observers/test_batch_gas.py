"""The observers of a batch from its gas flow. The example's test has the Monod values of its own four."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.estimation.papers import rapaport
from benchmarks.estimation.papers.results import column, observe
from benchmarks.estimation.scenarios import simulate
from observers import Noise, ObserverError, Sample, Status, create_observer, load_model
from tests.observers.written import model_of

ROWS = [50, 100, 200, 500, 1000]
PLAIN, ROBUST = ("batch-gas", {}), ("batch-gas-robust", {"window": 0.1})


def run(case, method, settings, samples=None):
    return observe(create_observer(method, case.model, case.noise, **settings), samples or case.samples)


@pytest.mark.parametrize(
    ("law", "first", "x"),
    [
        ("Monod", 0.785714, [1.89910, 2.24892, 2.55852, 2.59998, 2.60000]),
        ("Hill", 1.243151, [2.11763, 2.41727, 2.53324, 2.57805, 2.58971]),
        ("Haldane", 0.202454, [1.60803, 1.73206, 2.04633, 2.59869, 2.60000]),
    ],
)
def test_the_reference_batches_are_the_published_ones(law, first, x):
    truth = rapaport.case(law).truth
    assert [truth["y"][0], *truth["x"][ROWS]] == pytest.approx([first, *x], abs=1e-5)


@pytest.mark.parametrize(
    ("law", "observer", "expected"),
    [
        ("Monod", ("luenberger", {"gains": (-20, -20)}), [1.16944, 1.18895, 1.05003, 1.01733, 1.01731]),
        ("Monod", ("luenberger-log", {"poles": (-2, -2)}), [1.54146, 2.06137, 2.52162, 2.59982, 2.60000]),
        ("Hill", PLAIN, [2.67549, 2.52980, 2.56751, 2.58862, 2.59459]),
        ("Hill", ROBUST, [2.85923, 2.55785, 2.57548, 2.59102, 2.59569]),
        ("Haldane", PLAIN, [2.29383, 1.54185, 1.67239, 2.59758, 2.60000]),
        ("Haldane", ROBUST, [2.50074, 1.57887, 1.67313, 2.59757, 2.60000]),
    ],
)
def test_reference_values(law, observer, expected):
    assert column(run(rapaport.case(law), *observer), "x")[ROWS] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", ["batch-gas", "batch-gas-robust", "luenberger-log"])
def test_any_yield_and_gas_coefficient(method):
    assert run(rapaport.case("Monod", Y=0.4, c=3), method, {})[-1].values["x"] == pytest.approx(
        1.94, abs=2e-4
    )


@pytest.mark.parametrize("law", rapaport.LAWS)
def test_an_estimate_that_is_called_converged_is_within_5_percent(law):
    case = rapaport.case(law, 0.1)
    estimates = run(case, *ROBUST)
    converged = np.array([estimate.status is Status.OK for estimate in estimates])
    assert estimates[5].status is Status.STARTING
    assert "not yet converged" in estimates[50].message
    assert converged[500:].all()
    assert column(estimates, "x")[converged] == pytest.approx(case.truth["x"][converged], rel=0.05)


def test_uneven_samples_of_a_model_with_other_names_and_a_measured_factor():
    model = model_of(
        {"sugar": "-2 * made", "cells": "made - D * cells"},
        initial={"sugar": 3, "cells": 0.4},
        inputs={"light": 1},
        rates={"made": "light * cells / (1 + 0.5 / max(sugar, 1e-30))"},
        outputs={"CO2": "7 * made"},
    )
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.005, 0.05, 400)))
    light = np.maximum(1 - times / 4, 0.5)
    gas = simulate(model, times, {"light": light})["CO2"]
    samples = [Sample(t, {"CO2": y}, {"light": u}) for t, y, u in zip(times, gas, light, strict=True)]
    for method in ("batch-gas", "batch-gas-robust"):
        last = observe(create_observer(method, model, {"CO2": Noise()}), samples)[-1]
        assert last.values == pytest.approx({"cells": 0.4 + 3 / 2}, rel=0.005)


def test_freezing_stops_an_offset_from_adding_up():
    case = rapaport.case("Monod")
    offset = [replace(s, measurements={"y": s.measurements["y"] + 0.01}) for s in case.samples]
    drifting, frozen = (
        run(case, "batch-gas-robust", {"window": 0.1, "freeze_below": share}, offset) for share in (0, 0.03)
    )
    assert drifting[-1].values["x"] == pytest.approx(2.6 + 0.054, abs=1e-3)
    assert frozen[-1].values == frozen[400].values


@pytest.mark.parametrize("rest", [0.001, 0.0])
def test_a_sudden_end_of_the_gas_is_integrated_where_it_happened(rest):
    case = rapaport.case("Monod")
    samples = [Sample(k / 10, {"y": 1.0 if k <= 10 else rest}) for k in range(30)]
    v = 1 + 0.1 * (1 + rest) / 2 + 1.8 * rest
    assert run(case, *PLAIN, samples)[-1].values["x"] == pytest.approx((1 + v) / v + v)


def test_feeding_voids_the_estimate():
    observer = create_observer("batch-gas", load_model("monod"), {"growth": Noise()})
    assert "was fed" in observe(observer, [Sample(t, {"growth": 1}, {"D": 0.1}) for t in (0, 1)])[-1].message


@pytest.mark.parametrize(
    ("name", "sensor", "lack"),
    [
        ("droop", "X", "no biomass that grows on a substrate at a constant yield"),
        ("monod", "X", "proportional to the growth of X"),
        ("monod-gas", "CO2", "CO2 is not"),
        ("contois", "X", "must depend on no state but S"),
    ],
)
def test_a_model_that_will_not_do_is_told_why(name, sensor, lack):
    with pytest.raises(ObserverError, match=lack):
        create_observer("batch-gas", load_model(name), {sensor: Noise()})


def test_coarse_samples_of_a_fading_signal_are_not_taken_for_spikes():
    case = rapaport.case("Monod")
    estimates = run(case, *PLAIN, case.samples[::50])
    assert Status.OUTLIER not in {estimate.status for estimate in estimates}
    assert estimates[-1].values["x"] == pytest.approx(2.6, rel=0.01)


def test_growth_that_needs_no_substrate_is_refused():
    with pytest.raises(ObserverError, match="must stop when s runs out"):
        create_observer("luenberger", model_of({"x": "x", "s": "-x"}, outputs={"y": "x"}), {"y": Noise()})
