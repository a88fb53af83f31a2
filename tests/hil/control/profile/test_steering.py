import math

import pytest

from hil.errors import InputError
from hil.record import commands
from tests.hil.control.harness import stepped
from tests.hil.control.profile.ideal import TWO_BOTTLES, Ideal

RAMP = {"ramp": ["0 mL/min", "10 mL/min"], "for": "10 min"}
PI = {"variable": "X", "set_point": 1, "diluting": "lowers", "gain": "1 /h", "integral_time": "1 h"}
STEPS = [RAMP, {"pi": PI | {"max_rate": "1 /h"}}]


def test_the_profile_waits_for_an_override_which_survives_a_resume(tmp_path):
    run = Ideal(tmp_path, STEPS)
    run.run(2)
    assert "0.6 /h until it is released" in run.profile.command(rate_per_s=0.6 / 3600)
    run.resume(STEPS)
    assert run.run(2) == pytest.approx([10, 10])
    assert run.profile.status()["override"] == "0.6 /h"
    run.profile.command(release=True)
    assert run.run(1) == pytest.approx([2.5])


def test_an_override_can_release_itself(tmp_path):
    run = Ideal(tmp_path, [{"hold": "2 mL/min"}])
    run.profile.command(flow_ml_s=0.1, for_s=90)
    assert run.run(3) == pytest.approx([6, 4, 2])
    assert "the override is over; back to the profile" in run.events


def test_skipping_in_a_steps_last_cycle_does_not_lose_the_next_step(tmp_path):
    run = Ideal(tmp_path, [{"hold": f"{n} mL/min", "for": "1 min"} for n in (1, 2, 3)])
    run.run(1)
    run.profile.command(skip=True)
    assert run.run(9) == pytest.approx([2, 3])


def test_an_override_never_runs_the_pump_of_a_bolus(tmp_path):
    run = Ideal(tmp_path, [{"bolus": "5 mL", "pump": "water", "for": "1 h"}], TWO_BOTTLES)
    run.profile.command(flow_ml_s=0.1)
    run.run(1)
    assert run.demands[0].feed_ml == {"feed": pytest.approx(6)}


def test_a_set_point_holds_for_its_step_and_is_plotted(tmp_path):
    run = Ideal(tmp_path, STEPS)
    run.profile.command(skip=True)
    assert "from 1 to 1.5" in run.profile.command(set_point=1.5)
    run.run(1, lambda minute: 1)
    run.profile.command(release=True)
    run.run(1, lambda minute: 1)
    assert [demand.set_points for demand in run.demands] == [{"X": 1.5}, {"X": 1}]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give one of"),
        ({"rate_per_s": 1e-5, "skip": True}, "give one of"),
        ({"rate_per_s": -1e-5}, "negative"),
        ({"rate_per_s": math.nan}, "finite"),
        ({"rate_per_s": "fast"}, "finite"),
        ({"rate_per_s": 1.0}, "above safety.max_rate, 2 /h"),
        ({"skip": True, "for_s": 5}, "goes with a rate"),
        ({"set_point": 2}, "step 1 .* has no set point"),
        ({"release": True}, "nothing is overridden"),
        ({"skip": True}, "is the last"),
    ],
)
def test_a_refused_command_changes_nothing(tmp_path, arguments, cause):
    run = Ideal(tmp_path, [RAMP], {"safety": {"max_rate": "2 /h"}})
    before = run.profile.snapshot()
    with pytest.raises(InputError, match=cause):
        run.profile.command(**arguments)
    assert run.profile.snapshot() == before


def test_hil_set_reaches_the_pumps_and_the_log(hil, tmp_path, monkeypatch):
    with stepped(tmp_path) as run:
        monkeypatch.setattr(commands, "send", lambda _, name, **arguments: run.order(name, **arguments))
        result = hil("set", str(run.run.path), "--rate", "120 mL/h", "--for", "2 min")
        run.step(3)
        run.wait(60)
        assert (result.status, result.out) == (0, "the feed is set to 120 mL/h for 2 min; step 1 waits\n")
        assert run.events("operator") == [result.out.strip()]
        assert run.rig.totals_ml()["feed"] == pytest.approx(2 + 2 + 10, rel=0.005)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "give one of"),
        (["--skip", "--release"], "give one of"),
        (["--rate", "0.5"], '--rate: "0.5" has no unit'),
        (["--skip", "--for", "1 h"], "--for: goes with --rate"),
    ],
)
def test_hil_set_explains_bad_options(hil, tmp_path, options, cause):
    result = hil("set", str(tmp_path), *options)
    assert result.status == 2
    assert cause in result.err
