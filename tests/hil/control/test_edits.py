"""Edits of a run that is under way, and an operator's slips."""

import pytest

from hil.errors import InputError
from tests.hil.control.harness import CHEMOSTAT, merged, stepped, write_experiment

ROOMY = {"vessel": {"max_volume": "1.5 L"}}
INDUCER = {"pumps": {"inducer": {"source": "pump.3", "role": "additive"}}}
JACKET = {
    "buses": {"a": {"port": "COM2"}, "b": {"port": "COM3"}},
    "devices": {"probe": {"driver": "hamilton-ph", "bus": "a"}, "bath": {"driver": "lauda", "bus": "b"}},
    "sensors": {"T": {"source": "probe.temperature", "noise": {"floor": 0.02}}},
    "outputs": {"jacket": {"source": "bath.temperature", "range": [20, 60]}},
    "loops": {"T": {"set_point": 37, "raise_with": "jacket", "every": "30 s"}},
}
RENAMED = {"pumps": {"feed": None, "medium": {"source": "pump.1"}}, "bottles": {"medium": {"volume": "1 L"}}}


def edit(run, *changes, step=None):
    """Between two cycles, the file becomes the plain chemostat with these changes. Gives what was logged."""
    run.wait(run.cycle_s)
    run.kill()
    write_experiment(run.run.path, *changes)
    run.resume(apply=True, automatic=False, step=step)
    return " | ".join(run.events("operator"))


def bolus(volume_ml, minutes):
    return {"profile": [{"bolus": f"{volume_ml} mL", "for": f"{minutes} min"}, {"hold": "0 /h"}]}


@pytest.mark.parametrize(
    ("edited", "given_ml"), [(bolus(60, 3), 60), (bolus(60, 12), 60), (bolus(30, 6), 40), (bolus(90, 6), 90)]
)
def test_an_edited_bolus_counts_what_it_has_given(tmp_path, edited, given_ml):
    with stepped(tmp_path, bolus(60, 6)) as run:
        run.step(4)
        edit(run, edited)
        run.step(8)
        assert run.rig.totals_ml()["feed"] == pytest.approx(given_ml, abs=0.5)


@pytest.mark.parametrize("dose_ml", [5, 0])
def test_an_addition_that_is_still_owed_is_given_as_edited(tmp_path, dose_ml):
    def induction(volume_ml):
        return {"actions": [{"at": "2 min", "dose": {"inducer": f"{volume_ml} mL"}}] if volume_ml else []}

    with stepped(tmp_path, INDUCER, induction(50)) as run:
        run.step()
        run.order("pause")
        run.step(3)
        said = edit(run, INDUCER, induction(dose_ml))
        run.step(4)
        assert run.rig.totals_ml()["inducer"] == pytest.approx(dose_ml, abs=0.1)
        assert "and not 50 mL" in said
        assert "counts as past" not in said


@pytest.mark.parametrize(
    ("changes", "name", "left_ml"),
    [
        ({"bottles": {"feed": {"volume": "200 mL"}}}, "feed", 170),
        ({"bottles": {"feed": {"volume": "5 L"}}}, "feed", 970),
        (RENAMED, "medium", 970),
    ],
)
def test_no_edit_fills_a_bottle(tmp_path, changes, name, left_ml):
    with stepped(tmp_path, {"bottles": {"feed": {"volume": "1 L"}}}) as run:
        run.step(3)
        assert "hil refill" in edit(run, changes)
        run.step()
        assert run.status["bottles"][name]["left_ml"] == pytest.approx(left_ml, abs=1)
        assert run.status["volume_ml"] == pytest.approx(1000, abs=1)


def test_an_edit_of_the_starting_volume_leaves_the_level_that_a_fed_batch_reached(tmp_path):
    steps = {"profile": [{"hold": "20 mL/min", "harvest": False, "for": "4 min"}, {"hold": "10 mL/min"}]}
    with stepped(tmp_path, ROOMY, steps) as run:
        run.step(6)
        assert "still counts as holding 1.08 L" in edit(run, ROOMY, steps, {"vessel": {"volume": "0.9 L"}})
        run.step(4)
        assert run.rig.truth()["volume_ml"] == pytest.approx(1080, abs=2)


def test_a_fed_batch_can_be_lengthened_past_what_a_new_run_would_have_room_for(tmp_path):
    def fed_batch(minutes):
        return {"profile": [{"hold": "10 mL/min", "harvest": False, "for": f"{minutes} min"}]}

    with stepped(tmp_path, fed_batch(8)) as run:
        run.step(2)
        edit(run, fed_batch(14))
        run.step(11)
        assert 1095 < run.rig.truth()["volume_ml"] <= 1100.01


def test_the_step_after_a_deleted_one_gets_all_of_its_time(tmp_path):
    steps = [{"hold": "0.6 /h", "for": "9 min"}, {"hold": "0.3 /h", "for": "9 min"}]
    with stepped(tmp_path, {"profile": steps}) as run:
        run.step(4)
        assert "at the start of step 1" in edit(run, {"profile": steps[1:]})


def test_an_edit_says_that_an_exponential_jumps(tmp_path):
    def rising(growth):
        return {"profile": [{"exponential": {"start": "60 mL/h", "growth": growth}, "for": "20 min"}]}

    with stepped(tmp_path, rising("6 /h")) as run:
        run.step(5)
        assert "from 99 to 77.1 mL/h" in edit(run, rising("3 /h"))  # 60 exp(0.5), and 60 exp(0.25)


def test_a_jump_past_a_step_names_the_set_point_that_it_missed(tmp_path):
    hold = {"hold": "0 /h", "for": "5 min"}
    steps = {"profile": [hold, hold | {"set": {"T": 30}}, hold]}
    with stepped(tmp_path, JACKET, steps) as run:
        run.step()
        assert "T stays at 37, where the file has 30" in edit(run, JACKET, steps, step=3)


def test_a_setting_that_an_edit_gives_to_the_present_step_prevails_over_an_earlier_action(tmp_path):
    cooling = merged(JACKET, {"actions": [{"at": "1 min", "set": {"T": 30}}]})
    with stepped(tmp_path, cooling) as run:
        run.step(3)
        edit(run, cooling, {"profile": [CHEMOSTAT["profile"][0] | {"set": {"T": 25}}]})
        run.step()
        assert run.status["loops"]["T"]["set_point"] == 25


def test_a_volume_with_a_slipped_unit_is_refused_and_any_other_says_what_follows(tmp_path):
    with stepped(tmp_path) as run:
        run.step(2)
        for volume_ml in (10_000, 1):
            with pytest.raises(InputError, match="check the unit"):
                run.order("refill", bottle="vessel", volume_ml=volume_ml)
        assert "harvest will draw 50" in run.order("refill", bottle="vessel", volume_ml=1050.3)


def test_a_far_set_point_and_a_dose_beyond_its_bottle_get_a_warning(tmp_path):
    with stepped(tmp_path, JACKET, INDUCER, {"bottles": {"inducer": {"volume": "20 mL"}}}) as run:
        run.step()
        assert "WARNING" not in run.order("set", name="T", value="30")
        assert "WARNING" in run.order("set", name="T", value="98.6")
        assert "its bottle allows 20 mL" in run.order("set", name="inducer", value="50 mL")


def test_a_thermometer_that_reads_zero_does_not_cook_the_culture(tmp_path):
    with stepped(tmp_path, JACKET, {"emulator": {"reactor": {"start_c": 37}}}) as run:
        run.step(2)
        run.rig.inject("zero", "T")
        run.step(12)
        assert {"sensor:T", "loop:T"} <= run.alarms
        assert run.rig.truth()["T"] < 38


def test_an_edit_of_a_past_setting_does_not_undo_a_later_one(tmp_path):
    def cooling(first):
        return {"actions": [{"at": "1 min", "set": {"T": first}}, {"at": "2 min", "set": {"T": 25}}]}

    with stepped(tmp_path, JACKET, cooling(30)) as run:
        run.step(4)
        edit(run, JACKET, cooling(31))
        run.step()
        assert run.status["loops"]["T"]["set_point"] == 25


def test_the_setting_of_a_step_that_an_outage_covered_is_caught_up_with(tmp_path):
    hold = {"hold": "0 /h", "for": "3 min"}
    steps = {"profile": [hold, hold | {"set": {"T": [37, 30]}}, {"hold": "0 /h"}]}
    with stepped(tmp_path, JACKET, steps, {"timing": {"profile_runs_in_outage": True}}) as run:
        run.step()
        run.kill()
        run.sleep(600)
        run.resume()
        run.step()
        assert run.status["loops"]["T"]["set_point"] == 30


def test_a_loop_that_is_left_in_manual_still_raises_its_alarm(tmp_path):
    with stepped(tmp_path, JACKET, {"loops": {"T": {"alarm_after": "3 min"}}}) as run:
        run.step()
        run.order("set", name="jacket", value="60")
        run.order("set", name="T", value="manual")
        run.step(25)
        assert "in manual" in run.state.alarms.listed["loop:T"].message


def test_a_rate_with_a_slipped_unit_gets_a_warning_in_a_fed_batch(tmp_path):
    with stepped(tmp_path, {"profile": [{"hold": "6 mL/h", "harvest": False}]}) as run:
        run.step()
        assert "60 times" in run.order("set", flow_ml_s=0.1)
