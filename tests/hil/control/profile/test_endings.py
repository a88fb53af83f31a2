import math

import numpy as np
import pytest

from tests.hil.control.harness import stepped
from tests.hil.control.profile.ideal import PROBE, Ideal

NEXT = {"hold": "5 mL/min"}


def waiting(until, **keys):
    return [{"hold": "1 mL/min", "until": until, "timeout": "10 h"} | keys, NEXT]


def test_a_crossing_must_last(tmp_path):
    run = Ideal(tmp_path, waiting({"variable": "X", "above": 2, "for": "3 min"}))
    readings = [1, 1, 3, 3, 1, 3, 3, None, 3, 3, 3, 3, 3]
    assert run.run(13, readings.__getitem__) == pytest.approx([1] * 11 + [5] * 2)
    assert "step 1 is done after 11 min: X is above 2" in run.events


def test_a_condition_can_be_ignored_at_first(tmp_path):
    run = Ideal(tmp_path, waiting({"variable": "X", "below": 2, "after": "4 min"}))
    assert run.run(6, lambda minute: 1) == pytest.approx([1] * 4 + [5] * 2)


def test_steady_state_is_seen_through_noise_but_not_during_a_drift(tmp_path):
    run, rng = Ideal(tmp_path, waiting({"steady": "X", "for": "2 h"})), np.random.default_rng(0)
    asked = run.run(600, lambda minute: 10 * (1 - math.exp(-minute / 60)) * rng.normal(1, 0.015))
    # The block means, 100 min apart, come within 2 % of each other at about minute 330.
    assert 300 <= asked.index(pytest.approx(5)) <= 400


def test_a_slow_drift_is_never_steady(tmp_path):
    run = Ideal(tmp_path, waiting({"steady": "X", "for": "2 h"}))
    assert run.run(599, lambda minute: math.exp(minute * 0.0003)) == pytest.approx([1] * 599)


def test_a_time_out_is_logged_and_obeyed(tmp_path):
    run = Ideal(tmp_path, waiting({"variable": "X", "above": 2}, timeout="150 s", on_timeout="next"))
    assert run.run(4) == pytest.approx([1, 1, 3, 5])
    assert any("timed out after 2.5 min" in event for event in run.events)


def test_a_time_out_that_stops_the_run_is_a_fault_and_not_the_end_of_the_profile(tmp_path):
    steps = waiting({"variable": "X", "above": 1e6}, timeout="150 s", on_timeout="stop")
    with stepped(tmp_path, PROBE, {"profile": steps}) as run:
        run.step(5)
        assert (run.status["state"], run.status["finished"]) == ("faulted", False)
        assert run.status["cause"] == "step 1 timed out after 2.5 min, which ends the run"
        run.kill()
        run.resume(automatic=False)
        run.step(2)
        assert (run.status["state"], run.status["profile"]["step"]) == ("running", 1)


def test_waiting_past_a_time_out_is_an_alarm_until_the_condition_is_met(tmp_path):
    run = Ideal(tmp_path, waiting({"variable": "X", "above": 2}, timeout="2 min", on_timeout="wait"))
    assert run.run(5, lambda minute: 0.6 * minute) == pytest.approx([1, 1, 1, 1, 5])
    assert [bool(demand.trouble) for demand in run.demands] == [False, False, True, True, False]


def test_volumes_count_what_was_delivered(tmp_path):
    run = Ideal(tmp_path, [{"hold": "10 mL/min", "volumes": 0.05}])
    run.run(3, given=0.0)
    assert sum(run.run(20)) == pytest.approx(50)


def test_the_profiles_clock_follows_the_plan_when_a_step_ends_early(tmp_path):
    run = Ideal(tmp_path, [*waiting({"variable": "X", "above": 2})[:1], NEXT | {"for": "1 h"}])
    run.run(3, lambda minute: minute + 1)
    status = run.profile.status()
    assert (status["step"], status["elapsed_s"], status["remaining_s"]) == (2, 36060, 3540)


def test_an_outage_can_pass_through_several_steps(tmp_path):
    run = Ideal(tmp_path, [{"hold": f"{n} mL/min", "for": "2 min"} for n in (1, 2, 3)])
    run.run(1)
    run.profile.pass_time(210)
    assert run.run(9) == pytest.approx([3, 1.5])


RAMP = {"ramp": ["0 mL/min", "10 mL/min"], "for": "10 min"}


@pytest.mark.parametrize(
    ("edited", "asked"),
    [
        ([NEXT | {"for": "1 min"}, RAMP], [4.5]),
        ([NEXT | {"for": "1 min"}, {"bolus": "1 mL"}, RAMP], [4.5]),
        ([NEXT | {"for": "1 min"}, RAMP | {"for": "20 min"}], [2.25]),
        ([NEXT | {"for": "1 min"}, {"bolus": "7 mL"}], [7]),
        ([NEXT | {"for": "1 min"}], []),
    ],
    ids=["unchanged", "moved", "lengthened", "replaced", "removed"],
)
def test_resuming_finds_its_place_in_an_edited_profile(tmp_path, edited, asked):
    run = Ideal(tmp_path, [NEXT | {"for": "1 min"}, RAMP])
    run.run(5)
    run.resume(edited)
    assert run.run(1) == pytest.approx(asked)
