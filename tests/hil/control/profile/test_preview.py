import math

import pytest
from rich.console import Console

from hil.experiment.profile.washout import washout_rate_per_s
from hil.monitor.preview import show_profile
from observers import load_model
from tests.hil.control.profile.ideal import TWO_BOTTLES, experiment_with


def shown(folder, steps, *changes):
    console = Console(width=200)
    with console.capture() as capture:
        show_profile(experiment_with(folder, steps, *changes), console)
    return capture.get()


def droop_washout(rho_m, k_S, mu_bar, k_Q):
    rho = rho_m * 100 / (100 + k_S)
    return mu_bar * rho / (rho + mu_bar * k_Q)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("monod", 0.3 * 10 / (0.5 + 10)),
        ("monod-fed-batch", 0.3 * 200 / (0.5 + 200)),
        ("haldane-digester", 0.703 / (1 + 2 * math.sqrt(9.28 / 256)) / 0.5),
        ("droop", droop_washout(7.44, 0.1575, 1.6, 2.7)),
    ],
)
def test_the_washout_rate_is_that_of_the_closed_form(name, expected):
    model = load_model(name)
    assert washout_rate_per_s(model, {}) * model.seconds_per_unit == pytest.approx(expected, rel=0.002)


def test_a_model_without_a_culture_has_no_washout():
    assert washout_rate_per_s(load_model("van-der-pol"), {}) is None


def test_the_medium_is_totalled_by_bottle_and_washout_is_warned_of(tmp_path):
    steps = [
        {"hold": "0.2 /h", "for": "10 h"},
        {"hold": "0.28 /h", "for": "10 h", "inlet": {"S_in": 5}, "name": "[bold]thin"},
    ]
    text = shown(tmp_path, steps, TWO_BOTTLES, {"bottles": {"feed": {"volume": "2 L"}}})
    assert "Pump feed needs 2.7 L.\nPump harvest takes out 4.8 L.\nPump water needs 2.1 L." in text
    assert "profile[2]: 0.28 /h is more than the 0.2727 /h" in text
    assert "profile[1]" not in text
    assert "bottles.feed: 2 L is not enough" in text
    assert "[bold]thin: hold 0.28 /h at S_in 5 for 10 h" in text


def test_what_depends_on_the_culture_is_given_as_a_bound(tmp_path):
    steps = [
        {"hold": "50 mL/h", "harvest": False, "until": {"variable": "X", "above": 1}, "timeout": "3 h"},
        {"turbidostat": {"variable": "X", "set_point": 1, "max_rate": "1 /h"}},
    ]
    text = shown(tmp_path, steps)
    assert "shaded: feedback chooses" in text
    assert "Pump feed needs at most 100 mL, and then 26.4 L a day." in text
    assert "warning profile[1]: fills the vessel to its max_volume of 1.1 L after 2 h" in text
