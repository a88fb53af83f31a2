import numpy as np
import pytest

from benchmarks.control.closed_loop import Loop
from tests.hil.control.profile.ideal import MONOD, Ideal, experiment_with

# In a litre, 0.06 /h is 1 mL in each cycle.
PI = {"variable": "X", "set_point": 1, "diluting": "lowers", "gain": "0.6 /h", "integral_time": "10 min"}


def steps(**settings):
    return [{"hold": "0.3 /h", "for": "2 min"}, {"pi": PI | {"max_rate": "1.2 /h"} | settings}]


@pytest.mark.parametrize(("diluting", "slope"), [("lowers", 0.5), ("raises", -0.5)])
def test_it_takes_over_without_a_bump_and_integrates(tmp_path, diluting, slope):
    asked = Ideal(tmp_path, steps(diluting=diluting)).run(6, lambda minute: 1.5)
    assert asked == pytest.approx([5, 5, 5, 5 + slope, 5 + 2 * slope, 5 + 3 * slope])


def test_neither_a_new_set_point_nor_the_end_of_an_override_makes_a_bump(tmp_path):
    run = Ideal(tmp_path, steps())
    run.run(4, lambda minute: 1)
    run.profile.command(set_point=0.5)
    assert run.run(1, lambda minute: 1) == pytest.approx([5.5])
    run.profile.command(flow_ml_s=0.2, for_s=60)
    assert run.run(3, lambda minute: 1) == pytest.approx([12, 12, 12.5])


@pytest.mark.parametrize(("given", "most_ml"), [(1.0, 20), (0.0, 5)], ids=["at max_rate", "with a dead pump"])
def test_it_does_not_wind_up(tmp_path, given, most_ml):
    run = Ideal(tmp_path, steps())
    run.run(500, lambda minute: 1.5, given)
    assert run.run(1, lambda minute: 1.0)[0] < most_ml - 2


def test_its_state_survives_a_resume(tmp_path):
    def reading(minute):
        return 1 + 0.3 * (minute % 3)

    whole, broken = (Ideal(tmp_path, steps(smooth="3 min")) for _ in range(2))
    asked = broken.run(10, reading)
    broken.resume(steps(smooth="3 min"))
    assert asked + broken.run(10, reading) == whole.run(20, reading)


@pytest.mark.parametrize(
    ("settings", "expected_ml", "rate"),
    [({}, 2, "0.12"), ({"fallback": "0.18 /h"}, 3, "0.18"), ({"fallback": "recent"}, 5, "0.3")],
)
def test_without_a_reading_it_falls_back_openly_and_returns_smoothly(tmp_path, settings, expected_ml, rate):
    run = Ideal(tmp_path, steps(**settings), {"safety": {"fallback_rate": "0.12 /h"}})
    run.run(10, lambda minute: 1)
    assert run.run(2) == pytest.approx([expected_ml] * 2, rel=1e-4)
    assert run.demands[-1].trouble == f"X has no fresh value, so feedback falls back to {rate} /h"
    assert run.run(1, lambda minute: 1.4) == pytest.approx([expected_ml], rel=1e-4)
    assert not run.demands[-1].trouble


def test_a_nutristat_holds_an_estimated_substrate(tmp_path):
    pi = {"variable": "interval.S", "set_point": 4, "diluting": "raises", "gain": "0.1 /h"}
    profile = [{"pi": pi | {"integral_time": "2 h", "max_rate": "1 /h"}, "for": "40 h"}]
    changes = {
        "model": {"parameters": {"Y": 0.5}, "initial": {"X": 0.2, "S": 9.6}},
        "sensors": {"X": {"noise": {"relative": None, "bound": 0.02}}},
        "timing": {"cycle": "15 min"},
        "observers": {"interval": {}},
    }
    experiment = experiment_with(tmp_path, profile, MONOD, changes)
    plant = experiment.model.with_values(parameters={"mu_max": 0.47})
    loop = Loop(experiment, plant, np.random.default_rng(0)).run()
    assert loop.truth("S", since=25) == pytest.approx(4, abs=0.05)
