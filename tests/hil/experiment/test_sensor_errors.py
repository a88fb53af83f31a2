"""Best guesses, correlations and a sensor's lasting errors, as the experiment file gives them."""

from pathlib import Path

import pytest

from hil.commission.model_remarks import model_remarks
from hil.errors import InputError
from hil.experiment.load import parse_experiment


def loaded(text):
    return parse_experiment(f'model.use = "monod"\n{text}', Path("e.toml"))


def test_errors_are_converted_to_the_models_units_and_estimated():
    experiment = loaded(
        'sensors.X.offset = ["-50 mg/L", 0.1]\nsensors.X.drift = [0, "0.24 g/L/d"]\n'
        'sensors.X.lag = ["3 min", "6 min", "30 min"]\n'
        "observers.ekf = {}"
    )
    values = experiment.model.values
    assert values["X_offset"].lower == pytest.approx(-0.05)
    assert (values["X_drift"].upper, values["X_lag"].best) == pytest.approx((0.01, 0.1))
    assert {"X_offset", "X_drift", "X_lag"} < set(experiment.create_observer("ekf").variables)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sensors.X.gain = [-0.1, 0.1]", "gain: .* is not above zero"),
        ('sensors.X.lag = "3 mL"', "sensors.X.lag: "),
        ("sensors.pH.offset = [-0.1, 0.1]", '"pH" is not a state or output'),
        ("model.parameters.mu_max = [0.3, 0.5, 0.4]", r"between the limits; write \[0.3, 0.4, 0.5\]"),
        ("model.inputs.S_in = [8, 9, 12]", "an input takes no best guess"),
        ("model.correlations.mu_max.KS = 0.5", 'did you mean "K_S"'),
        ("model.correlations = { X.Y = 0.5, Y.X = 0.2 }", "give each pair once"),
        ("model.drift.Z = 0.1", "neither a parameter nor a state"),
    ],
)
def test_a_mistake_is_explained(text, expected):
    with pytest.raises(InputError, match=expected):
        loaded(text)


def test_check_notes_a_sensor_without_noise_and_an_observer_that_ignores_an_offset():
    experiment = loaded("sensors.X.offset = [-0.1, 0.1]\nobservers = { growth-rate = {}, joint-mhe = {} }")
    notes = [words for is_well, words in model_remarks(experiment, experiment.model) if not is_well]
    assert [note.split()[:4] for note in notes] == [
        ["X", "has", "no", "noise,"],
        ["growth-rate", "takes", "no", "account"],
    ]


def test_models_are_listed_and_shown_with_their_units(hil):
    assert "OUR [mmol/L/h]" in " ".join(hil("models").out.split())
    shown = " ".join(hil("models", "monod").out.split())
    assert "dX/dt = (mu - D) * X" in shown and "1/h" in shown
    assert 'did you mean "monod"' in hil("models", "monad").err
