"""The summary's arithmetic, against worked examples and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.balances import Term, consistency, pirt
from hil.analysis.summary.flows import Flows, logged_flows
from hil.analysis.summary.growth import exponential_phase, under_dilution
from hil.analysis.summary.steadiness import judge
from hil.analysis.summary.steps import spans_by_feed
from hil.analysis.summary.uncertainty import Value, mean_of
from hil.experiment.analytes import Compound
from hil.experiment.equipment import PumpSection
from hil.experiment.files import Files
from hil.experiment.schema import Experiment, ExperimentFile


def test_the_textbooks_yeast_fails_the_consistency_test_by_its_oxygen():
    """Stephanopoulos, Aristidou and Nielsen, Metabolic Engineering, chapter 4."""
    measured = {
        "CH2O": (-2.1, 0.06),
        "O2": (-3.8, 0.117),
        "CH1.83O0.56N0.17": (1.0, 0.05),
        "CO2": (1.4, 0.111),
    }
    terms = {
        name: Term(rate, abs(rate) * share, (Compound.of(name).carbon, Compound.of(name).electrons))
        for name, (rate, share) in measured.items()
    }
    test = consistency(terms)
    assert (test.h, test.limit) == pytest.approx((35.07, 5.99), abs=0.01)
    assert list(test.without.values()) == pytest.approx([27.06, 2.12, 26.43, 34.96], abs=0.01)
    assert (test.passed, test.suspects) == (False, ["O2"])


def test_pirts_line_through_the_published_yields():
    line = pirt([0.5, 0.02], [Value(0.5 / 0.49), Value(0.02 / 0.33)])
    assert (line.true_yield[0], line.maintenance.mean) == pytest.approx((0.5001, 0.0206), abs=5e-5)


def test_pirts_intervals_hold_the_truth_with_three_samples_to_a_step():
    rng, rates, held = np.random.default_rng(0), [0.05, 0.1, 0.2, 0.3], []
    for _ in range(200):
        line = pirt(rates, [mean_of((rate / 0.5 + 0.03) * rng.normal(1, 0.03, 3)) for rate in rates])
        (_, lower, upper), (least, most) = line.true_yield, line.maintenance.interval
        held.append((lower < 0.5 < upper, least < 0.03 < most))
    assert np.mean(held, axis=0) == pytest.approx([0.95, 0.95], abs=0.04)


def test_steps_that_leave_pirts_line_widen_its_intervals():
    rates = [0.05, 0.1, 0.2, 0.3]
    line = pirt(rates, [Value(q, 0.001) for q in (0.12, 0.22, 0.42, 0.9)])
    assert line.scattered and line.true_yield[1] < 0.5 < line.true_yield[2]


@pytest.mark.parametrize("memory", [0, 0.9, 0.98])
def test_the_error_of_a_mean_allows_for_readings_that_follow_one_another(memory):
    """At 0.98, the usual standard error would be ten times too small, and cover 16 %."""
    noise = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(200, 2300)))[:, 300:]
    means = [mean_of(row) for row in noise]
    assert np.mean([abs(mean.mean) <= mean.margin() for mean in means]) >= 0.9
    assert np.median([mean.se for mean in means]) == pytest.approx(1 / (1 - memory) / 2000**0.5, rel=0.2)


def test_a_few_results_have_the_ordinary_standard_error():
    assert mean_of(np.array([1.0, 2.0, 3.0])) == Value(2.0, pytest.approx(3**-0.5), 2)


def held(rate, hours, rows=600):
    times = np.linspace(0, hours, rows + 1)
    return times, Flows.of_feed(times, np.broadcast_to(rate(times[:-1]) if callable(rate) else rate, rows))


def noisy(values, share=0.01):
    return values * np.random.default_rng(1).normal(1, share, len(values))


@pytest.mark.parametrize(
    ("hours", "level", "steady", "why"),
    [
        (80, lambda t: 2 - np.exp(-0.1 * t), "yes", ""),
        (30, lambda t: 2 - np.exp(-0.1 * t), "no", "X still rises"),
        (20, lambda t: 2 + 0 * t, "no", "only 2 volumes"),
        (200, lambda t: 2 * np.exp(-0.002 * t), "no", "X still falls"),
        (200, lambda t: 2 + 0.2 * np.cos(2 * np.pi * t / 12.5), "no", "X swings"),
        (200, lambda t: 2 * np.exp(-0.05 * t), "washed out", "X has fallen"),
    ],
)
def test_a_step_that_never_settled_is_marked_so(hours, level, steady, why):
    times, flows = held(0.1, hours)
    window = judge(flows, {"X": Signal(times, noisy(level(times)))}, "X", feedback=False)
    assert (window.steady, window.why[: len(why)]) == (steady, why)
    assert steady != "yes" or 2 - level(window.start) < 0.01


def test_a_slow_ramp_is_not_steady_and_a_blind_step_only_by_assumption():
    times, flows = held(lambda t: 0.1 + t / 1000, 100)
    assert judge(flows, {"X": Signal(times, noisy(1 + 0 * times))}, "X", feedback=False).why.startswith(
        "the feed"
    )
    assert [judge(held(0.1, hours)[1], {}, None, feedback=False).steady for hours in (40, 60)] == [
        "no",
        "assumed",
    ]


def test_three_lab_results_that_climb_overrule_the_five_volumes():
    climbing = Signal(np.array([40.0, 50, 60]), np.array([1.0, 1.5, 2.1]))
    assert judge(held(0.1, 60)[1], {"X": climbing}, "X", feedback=False).why.startswith("X still rises")


def test_a_table_is_cut_into_steps_where_its_rate_changes_but_not_at_a_short_stop():
    def rate(t):
        return noisy(np.select([t < 10, (t >= 40) & (t < 42), t < 80, t < 140], [0, 0, 0.1, 0.2], 0.1), 0.05)

    spans = spans_by_feed(held(rate, 200, 2000)[1])
    assert [span.start for span in spans] == pytest.approx([0, 10, 80, 140], abs=0.3)


@pytest.mark.parametrize("rows", [14, 1500])
def test_a_batch_grows_between_its_lag_and_its_plateau(rows):
    times, flows = held(0, 28, rows)
    density = noisy(0.05 * np.exp(0.35 * (np.clip(times, 4, 18) - 4)), 0.02)
    growth = exponential_phase(Signal(times, density), flows)
    assert growth.rate.mean == pytest.approx(0.35, rel=0.01)
    assert (growth.start, growth.end) == pytest.approx((4, 18), abs=2)
    assert growth.doubling_time[1] < np.log(2) / 0.35 < growth.doubling_time[2]


def test_a_washout_tells_the_greatest_growth_rate():
    times, flows = held(0.6, 10)
    assert under_dilution(Signal(times, noisy(np.exp(-0.2 * times))), flows).rate.mean == pytest.approx(
        0.4, rel=0.01
    )


def test_between_bursts_the_stated_size_of_a_dose_does_not_matter():
    times, flows = held(lambda t: 99.0 * (np.round(t * 60) % 60 == 0), 10)
    density = noisy(np.exp(0.7 * ((times - 0.01) % 1)))
    assert under_dilution(Signal(times, density), flows).rate.mean == pytest.approx(0.7, rel=0.02)


def test_the_dilution_rate_is_all_that_flows_out_and_goes_by_a_balance_where_there_is_one():
    pumps = {name: PumpSection(source="a.1") for name in ("feed", "harvest")}
    pumps |= {role: pumps["feed"].model_copy(update={"role": role}) for role in ("additive", "sampler")}
    file = ExperimentFile.model_validate(
        {
            "bottles": {name: {"volume": "9 L"} for name in pumps},
            "vessel": {"volume": "1 L", "harvest": "dip-tube"},
        }
    )
    experiment = Experiment(Path("e.toml"), "", file.model_copy(update={"pumps": pumps}), Files(Path()), None)
    times = np.array([0.0, 1, 3, 4, 10])
    flows_ml_min = {"feed": 2.0, "additive": 0.5, "harvest": 2.0, "sampler": 0.4}
    series = {f"pump.{name}": np.full(5, flow) for name, flow in flows_ml_min.items()}
    series |= {
        "volume": np.full(5, 1000.0),
        "step": np.ones(5),
        "withdrawn": np.array([np.nan] * 3 + [60, 60]),
    }
    flows, _ = logged_flows(experiment, times, series, {}, 3600)
    assert flows.left[-1] == pytest.approx(1.2 + 0.24 + 0.06)
    emptied_once = Signal(times, np.array([5000, 5090, 5270, 10, 550.0]))
    flows, notes = logged_flows(experiment, times, series, {"harvest": emptied_once}, 3600)
    assert flows.left[-1] == pytest.approx(0.9 + 0.24 + 0.06) and "moved 75 %" in notes[0]
    flows, _ = logged_flows(experiment, times, series, {"feed": Signal(times, 5000 - 90 * times)}, 3600)
    assert (flows.fed[-1], flows.left[-1]) == pytest.approx((0.9, 1.2 + 0.24 + 0.06))


@pytest.mark.parametrize("rows", [100, 400, 6000])
def test_a_few_hours_of_growth_are_found_before_days_of_stationary_phase(rows):
    times, flows = held(0, 200, rows)
    growth = exponential_phase(Signal(times, noisy(0.2 * np.exp(0.45 * np.minimum(times, 7)), 0.02)), flows)
    assert growth.rate.mean == pytest.approx(0.45, rel=0.03)
