"""Every kind of step through the wire. Each expected volume is worked out by hand, for one litre."""

import math
from itertools import groupby

import numpy as np
import pytest

from hil.experiment.profile.schedule import planned, pump_flows_ml_s
from hil.experiment.profile.waves import random_steps
from tests.hil.control.harness import stepped
from tests.hil.control.profile.ideal import TWO_BOTTLES, Ideal, experiment_with

ROOMY = {"vessel": {"max_volume": "2 L"}, "timing": {"cycle": "7 min"}}  # no step ends on a cycle
SINE = {"mean": "0.2 /h", "amplitude": "0.1 /h", "period": "80 min"}
RANDOM = {"levels": ["0.1 /h", "0.3 /h"], "every": "10 min", "order": 3}
KINDS = {
    "hold": ({"hold": "0.3 /h", "for": "1 h"}, 300),
    "accelerostat": ({"ramp": ["0.1 /h", "0.4 /h"], "for": "1 h"}, 250),
    "sine": ({"sine": SINE, "for": "1 h"}, 200 + 100 * (4 / 3) / math.tau),
    "table": ({"table": "rates.csv"}, 100 * 0.25 + 400 * 0.75),
    "interpolated table": ({"table": {"file": "rates.csv", "interpolate": True}}, 250 * 0.25 + 200 * 0.75),
    "bolus": ({"bolus": "25 mL"}, 25),
    "volumes": ({"hold": "0.3 /h", "volumes": 0.25}, 250),
    "repeat": ({"repeat": 3, "steps": [{"bolus": "5 mL"}, {"hold": "60 mL/h", "for": "10 min"}]}, 45),
    "constant fed-batch": ({"hold": "70 mL/h", "harvest": False, "for": "1 h"}, 70),
    "linear fed-batch": ({"ramp": ["0 mL/h", "100 mL/h"], "harvest": False, "for": "1 h"}, 50),
    "fed-batch at a rate": ({"hold": "0.3 /h", "harvest": False, "for": "1 h"}, 1000 * math.expm1(0.3)),
    "exponential fed-batch": (
        {"exponential": {"start": "50 mL/h", "growth": "1 /h"}, "harvest": False, "for": "1 h"},
        50 * math.expm1(1),
    ),
    "levelled exponential": (
        {"exponential": {"start": "50 mL/h", "growth": "1 /h", "up_to": "100 mL/h"}, "for": "1 h"},
        50 + 100 * (1 - math.log(2)),
    ),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "rates.csv").write_text("time (min),rate (1/h)\n0,0.1\n15,0.4\n60,0\n")
    return tmp_path


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_delivers_its_integral(folder, kind):
    step, expected_ml = KINDS[kind]
    with stepped(folder, ROOMY, {"profile": [step]}) as run:
        run.step(20)
        assert run.status["finished"]
        assert run.rig.totals_ml()["feed"] == pytest.approx(expected_ml, rel=0.005)
        grown_ml = 0 if step.get("harvest", True) else expected_ml
        assert run.rig.plant.vessel.volume_ml == pytest.approx(1000 + grown_ml, abs=0.5)
        assert run.status["volume_ml"] == pytest.approx(1000 + grown_ml, abs=0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_agrees_with_the_integral(folder, kind):
    step, expected_ml = KINDS[kind]
    times_s = np.linspace(-600, 7200, 27)
    means = planned(experiment_with(folder, [step], ROOMY), times_s)
    assert sum(mean.flow_ml_s * 300 for mean in means) == pytest.approx(expected_ml, rel=1e-9)


def test_random_steps_deliver_their_integral(tmp_path):
    with stepped(tmp_path, ROOMY, {"profile": [{"random": RANDOM, "for": "70 min"}]}) as run:
        run.step(20)
        # A sequence of order 3 spends four of its seven slots at one level.
        slots_ml = 6 * run.rig.totals_ml()["feed"]
        assert slots_ml in (pytest.approx(4 * 100 + 3 * 300, rel=0.005), pytest.approx(1500, rel=0.005))


@pytest.mark.parametrize(
    ("step", "expected_ml"),
    [
        ({"hold": "0.5 mL/h"}, 6),
        ({"ramp": ["0 mL/h", "1 mL/h"]}, 6),
        ({"sine": {"mean": "0.5 mL/h", "amplitude": "0.5 mL/h", "period": "6 h"}}, 6),
    ],
)
def test_a_flow_below_the_least_speed_is_delivered_in_full(tmp_path, step, expected_ml):
    with stepped(tmp_path, {"timing": {"cycle": "20 min"}, "profile": [step | {"for": "12 h"}]}) as run:
        assert run.state.pumps["feed"].range.min_rate_ml_min > 1 / 60
        run.step(40)
        assert run.rig.totals_ml()["feed"] == pytest.approx(expected_ml, rel=0.005)


def test_two_bottles_follow_an_inlet_ramp_and_the_observers_hear_of_it(tmp_path):
    step = {"hold": "0.3 /h", "inlet": {"S_in": [2, 14]}, "for": "1 h"}
    with stepped(tmp_path, TWO_BOTTLES, {"timing": {"cycle": "10 min"}, "profile": [step]}) as run:
        run.step(10)
        totals = run.rig.totals_ml()
        assert (totals["feed"], totals["water"]) == pytest.approx((300 * 8 / 20, 300 * 12 / 20), rel=0.005)
        heard = run.query("SELECT json_extract(inputs, '$.S_in') FROM cycles WHERE cycle > 0")
        assert [value for (value,) in heard] == pytest.approx([3, 5, 7, 9, 11, 13], rel=0.005)
        assert pump_flows_ml_s(run.experiment)["feed"] == pytest.approx((30 / 3600, 210 / 3600), rel=1e-3)


def test_the_growing_volume_reaches_the_observers(tmp_path):
    changes = {"model": {"use": "monod-fed-batch"}, "pumps": {"harvest": None}}
    with stepped(tmp_path, ROOMY, changes, {"profile": [{"hold": "300 mL/h"}]}) as run:
        run.step(4)
        heard = run.query("SELECT json_extract(inputs, '$.V'), json_extract(inputs, '$.F') FROM cycles")
        assert np.array(heard[1:]) == pytest.approx(
            np.array([[1.0175, 0.3], [1.0525, 0.3], [1.0875, 0.3]]), 1e-3
        )


def test_a_table_can_steer_the_inlet(tmp_path):
    (tmp_path / "feed.csv").write_text("time (min);flow (mL/min);S_in\n0;10;5\n1;20;\n2;10;20\n3;0;\n")
    run = Ideal(tmp_path, [{"table": "feed.csv"}], TWO_BOTTLES)
    assert run.run(9) == pytest.approx([10, 20, 10])
    assert [demand.feed_ml["feed"] for demand in run.demands] == pytest.approx([2.5, 5, 10])


def test_a_large_bolus_is_spread_so_that_no_limit_cuts_it(tmp_path):
    run = Ideal(
        tmp_path, [{"bolus": "50 mL", "pump": "water"}], TWO_BOTTLES, {"safety": {"max_dose": "20 mL"}}
    )
    assert run.run(9) == pytest.approx([50 / 3] * 3)
    assert list(run.demands[0].feed_ml) == ["water"]


@pytest.mark.parametrize("order", range(2, 13))
def test_two_random_levels_are_a_maximal_length_sequence(order):
    wave, length = random_steps([-1.0, 1.0], 1.0, order, seed=order), 2**order - 1
    slots = np.array([wave.total(n, n + 1) for n in range(2 * length)])
    assert max(len(list(stay)) for _, stay in groupby(slots)) == order
    spectrum = np.abs(np.fft.fft(slots[:length])) ** 2
    assert spectrum[1:] == pytest.approx(length + 1)  # white, which is what identification wants
