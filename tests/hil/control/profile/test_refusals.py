import pytest

from hil.errors import InputError
from hil.experiment.profile.consumption import limits_met, refuse_impossible
from hil.experiment.profile.schedule import lay_out
from tests.hil.control.profile.ideal import TWO_BOTTLES, experiment_with

FIRST = {"hold": "0 /h", "for": "1 h", "until": {"variable": "X", "above": 1}}
HOLD = {"hold": "0.1 /h"}
TURBIDOSTAT = {"variable": "X", "set_point": 1, "max_rate": "1 /h"}
MPC = {"variable": "ekf.S", "set_point": 1, "horizon": "5 h", "max_rate": "1 /h"}
PI = {"variable": "ekf.S", "set_point": 1, "diluting": "raises", "gain": "1 /h", "integral_time": "1 h"}
ABOVE = {"variable": "X", "above": 1}


def refusal(folder, steps, *changes):
    with pytest.raises(InputError) as caught:
        refuse_impossible(experiment_with(folder, steps, TWO_BOTTLES, {"observers": {"ekf": {}}}, *changes))
    assert all("profile[1]" not in problem for problem in caught.value.problems)
    return str(caught.value)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"for": "1 h"}, ": a step needs one of hold, ramp"),
        ({"hlod": "1 /d"}, '.hlod: unknown key; did you mean "hold"?'),
        (HOLD | {"bolus": "1 mL"}, ': "hold" and "bolus" are two steps'),
        ({"hold": "-3 mL/h"}, '.hold: "-3 mL/h" is negative'),
        ({"ramp": ["0 /h", "1 /h"]}, ": a ramp needs a duration"),
        ({"ramp": ["1 /h"], "for": "1 h"}, ".ramp: give the first and the last value"),
        ({"ramp": ["0 /h", "1 mL/h"], "for": "1 h"}, ": this mixes dilution rates and flows"),
        (
            {"sine": {"mean": "1 /d", "amplitude": "2 /d", "period": "1 d"}},
            ".sine: the feed would turn negative",
        ),
        ({"random": {"levels": ["1 /d", "1 /d"], "every": "1 h"}}, ".random: it needs two different levels"),
        ({"exponential": {"start": "0 mL/h", "growth": "1 /d"}}, ".exponential: it would stay at zero"),
        ({"table": "absent.csv"}, ".table.file: there is no file"),
        ({"hold": "0 /h", "volumes": 2}, ".volumes: this feed never adds up to that"),
        (HOLD | {"until": ABOVE}, ": its end may never come; add timeout"),
        (HOLD | {"timeout": "1 h"}, ': "timeout" goes with "until"'),
        (HOLD | {"until": ABOVE | {"for": "2 h"}, "timeout": "1 h"}, ': the step is over before "until"'),
        (HOLD | {"until": {"steady": "X"}, "timeout": "1 h"}, ".until: say how long it must be steady"),
        (
            HOLD | {"until": ABOVE | {"variable": "S"}, "for": "1 h"},
            '.until: nothing measures or estimates "S"',
        ),
        (HOLD | {"pump": "harvest"}, '.pump: there is no feed pump "harvest"'),
        (HOLD | {"inlet": {"S_in": 25}}, ".inlet: 25 cannot be mixed from bottles that hold 0 to 20"),
        (HOLD | {"inlet": {"Sin": 5}}, '.inlet: the model has no input "Sin"'),
        ({"repeat": 2}, ": write repeat = 3"),
        ({"repeat": 2, "steps": [HOLD]}, ".steps[1]: never ends"),
        ({"repeat": 2, "steps": [FIRST, {"hold": "1 L"}]}, '.steps[2].hold: "1 L" is a volume'),
        ({"repeat": 10**12, "steps": [FIRST]}, ": takes the profile past 10000 steps"),
        ({"turbidostat": TURBIDOSTAT | {"between": [1, 2]}}, ".turbidostat: give either set_point"),
        (
            {"turbidostat": TURBIDOSTAT | {"min_rate": "2 /h"}},
            ".turbidostat.min_rate: leaves feedback no choice",
        ),
        ({"pi": PI}, ".pi: feedback needs a greatest rate"),
        ({"pi": PI | {"max_rate": "1 /h", "set_point": -1}}, ".pi.set_point: -1 is outside the bounds of S"),
        ({"mpc": MPC | {"variable": "X"}}, ".mpc.variable: MPC needs the estimate of a state"),
        ({"mpc": MPC | {"below": {"S": 0.5}}}, ".mpc.set_point: 1 is past the limit that keeps S below 0.5"),
        ({"mpc": MPC | {"above": {"x": 1}}}, ".mpc.above.x: the model has no such state"),
        ({"mpc": MPC | {"horizon": "5 min"}}, ".mpc.horizon: is too short for the cycle"),
        ({"random": {"levels": ["0 /d", "1 /d"], "every": "10 s"}}, ".random.every: is too short"),
        (HOLD | {"until": {"steady": "X", "for": "2 min"}, "for": "1 h"}, ".until.for: is too short"),
        ({"exponential": {"start": "1 mL/h", "growth": "1 /d"}}, ": would rise for ever"),
        ({"hold": "60 /h"}, ": asks for 1 L in a cycle, but max_volume leaves room for 100 mL"),
        (
            {"hold": "50 mL/h", "harvest": False, "for": "3 h"},
            ": fills the vessel to its max_volume of 1.1 L after 2 h",
        ),
    ],
)
def test_a_wrong_step_is_named(tmp_path, step, message):
    assert f"profile[2]{message}" in refusal(tmp_path, [FIRST, step])


@pytest.mark.parametrize(
    ("limit", "message"),
    [({"max_rate": "0.05 /h"}, "safety.max_rate is 0.05 /h"), ({"max_dose": "1 mL"}, "max_dose is 1 mL")],
)
def test_a_step_past_the_files_own_limits_is_refused(tmp_path, limit, message):
    problem = refusal(tmp_path, [FIRST, HOLD], {"safety": limit})
    assert "profile[2]: asks for" in problem
    assert message in problem


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("time,rate\n0,0.1\n1,-0.2\n", "rate is -0.2 at 1 h"),
        ("time,rate\n1,0.1\n2,0.2\n", "has no rate at time 0"),
        ("time,rate\n0,0.1\n1,fast\n2,0\n", '"fast"'),
        ("time,rate,flow\n0,0.1,5\n1,0.1,5\n", "it needs one of rate, flow, D"),
        ("time,rate\n0,0.1\n", "has only one time"),
    ],
)
def test_a_wrong_table_is_named(tmp_path, rows, message):
    (tmp_path / "rates.csv").write_text(rows)
    problem = refusal(tmp_path, [FIRST, {"table": "rates.csv"}])
    assert "profile[2].table: " in problem
    assert message in problem


def test_a_fed_batch_that_ends_at_a_volume_does_not_overflow(tmp_path):
    filling = {
        "hold": "1 L/h",
        "harvest": False,
        "until": {"variable": "volume", "above": 1050},
        "for": "9 h",
    }
    experiment = experiment_with(tmp_path, [filling, HOLD])
    assert not list(limits_met(experiment, lay_out(experiment)))


def test_a_step_that_outruns_a_pump_is_refused(tmp_path):
    experiment = experiment_with(tmp_path, [FIRST, {"bolus": "30 mL"}])
    refuse_impossible(experiment, {"feed": 0.5, "harvest": 0.5})
    with pytest.raises(
        InputError, match=r"profile\[2\]: asks for 30 mL/min of harvest, which gives at most 24"
    ):
        refuse_impossible(experiment, {"feed": 0.5, "harvest": 0.4})


def test_the_safety_filter_needs_an_enclosure(tmp_path):
    problem = refusal(tmp_path, [HOLD], {"safety_filter": {"observer": "ekf", "below": {"S": 1}}})
    assert 'safety_filter.observer: "ekf" is no interval observer' in problem


@pytest.mark.parametrize("command", [["check"], ["run", "--no-ui"]])
def test_the_commands_refuse_an_impossible_profile(hil, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    path = experiment_with(tmp_path, [FIRST, {"bolus": "500 mL", "harvest": False}]).path
    result = hil(*command, str(path), "--emulate")
    assert result.status == 2
    assert "profile[2]: fills the vessel" in result.err
    assert list(tmp_path.iterdir()) == [path]
