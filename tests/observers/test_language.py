"""Time, conditions and roots mean the same to the simulator, the observers and the guaranteed bounds."""

import math

import numpy as np
import pytest

from observers import (
    Interval,
    ModelError,
    Noise,
    Reachability,
    Sample,
    Simulator,
    create_observer,
    load_model,
    shipped_models,
    unit_mismatches,
)
from observers.model.expression import FLOATS
from observers.model.schema import build_model
from tests.observers.written import model_of

TIMES = np.arange(0, 6.1, 0.25)
CLOSED_FORMS = {
    "cos(time)": 1 + np.sin(TIMES),
    "0.2 * sin(2 * pi * time / 4)": 1 + 0.4 / math.pi * (1 - np.cos(math.pi * TIMES / 2)),
    "if(time > 2 and time <= 3.6, 1, 0)": 1 + np.clip(TIMES - 2, 0, 1.6),
    "log10(10 + time)": 1 + ((10 + TIMES) * np.log(10 + TIMES) - TIMES) / math.log(10) - 10,
    "(1 - x / 2)^0.5": 2 - 2 * np.maximum(math.sqrt(0.5) - TIMES / 4, 0) ** 2,
}


@pytest.mark.parametrize("slope", CLOSED_FORMS)
def test_each_arithmetic_gives_the_closed_form(slope):
    model, exact = model_of({"x": slope}, {"x": 1}), CLOSED_FORMS[slope]
    simulated = Simulator(model, sensitivities=True).run(TIMES).values["x"]
    assert simulated == pytest.approx(exact, abs=2e-4)
    start = {name: state.value.mid for name, state in model.states.items()}
    reach = Reachability(model, step=0.02).after(start, start, {}, 6).end["x"]
    assert reach.lower <= exact[-1] <= reach.upper < reach.lower + 0.2


@pytest.mark.parametrize("method", ["joint-mhe", "ekf", "ukf", "mhe"])
def test_no_surprise_in_the_data_moves_the_clock(method):
    observer = create_observer(method, model_of({"x": "cos(time)"}), {"x": Noise(floor=0.01)})
    for time in TIMES:
        estimate = observer.update(Sample(100 + time, {"x": 2 + math.sin(time + 0.3) + (time > 3)}))
    assert estimate.values["run_time"] == pytest.approx(6, abs=1e-3)


def test_an_older_file_may_use_the_new_words_as_names():
    words = {"sin": 1, "cos": 2, "log10": 3, "if": 4, "and": 5, "or": 6, "pi": 7, "run_time": 8}
    model = model_of({"x": "sin + cos * log10 + if - and / or + pi + run_time + sin(time)"}, parameters=words)
    slopes = model.compile().derivatives([1, math.pi / 2], [0], list(words.values()))
    assert slopes == pytest.approx([1 + 6 + 4 - 5 / 6 + 7 + 8 + 1, 1])


def test_the_sides_of_a_comparison_and_the_branches_must_agree_in_their_units():
    def mismatches(slope):
        document = {
            "time_unit": "h",
            "states": {"x": {"unit": "g", "initial": 1}},
            "parameters": {"v": {"unit": "g/h", "value": 1}},
            "derivatives": {"x": slope},
        }
        return unit_mismatches(build_model(document, "mine", ""))

    assert mismatches("if(time > 8, v, 0) * sin(2 * pi * time / 24)") == []
    assert "x is in g but time is in h" in mismatches("if(time > x, v, 0)")[0]
    assert "v is in g/h but x is in g" in mismatches("if(time > 8, v, x)")[0]


def test_a_best_guess_is_where_the_simulator_and_the_observers_start():
    model = model_of({"x": "-k * x"}, {"x": [1, 2, 9]}, {"k": [0.1, 0.2, 2]})
    assert model.parameters["k"].value == Interval(0.1, 2, best=0.2)
    assert Simulator(model).run([0, 1]).values["x"][-1] == pytest.approx(2 * math.exp(-0.2), rel=1e-5)
    first = create_observer("joint-mhe", model, {"x": Noise(floor=1)}).update(Sample(0))
    assert first.values == pytest.approx({"x": 2, "k": 0.2})
    with pytest.raises(ModelError, match=r"write \[1, 2, 9\]"):
        model_of({"x": "-x"}, {"x": [1, 9, 2]})


@pytest.mark.parametrize("name", ["glucose-chemostat", "ecoli-overflow"])
def test_the_gases_close_the_balances_of_carbon_and_electrons(name):
    times = np.linspace(0, 16, 1601)
    run = Simulator(load_model(name)).run(times).values
    used = run["S"][0] - run["S"][-1] - run.get("A", [0])[-1]
    grown = run["X"][-1] - run["X"][0]
    # Glucose and acetic acid weigh 30.03 g for a mole of carbon, and CH1.8 O0.5 N0.2 weighs 24.63 g.
    assert np.trapezoid(run["CER"], times) == pytest.approx(used / 0.03003 - grown / 0.02463, rel=0.01)
    assert np.trapezoid(run["OUR"], times) == pytest.approx(used / 0.03003 - 1.05 * grown / 0.02463, rel=0.01)
    assert ("A" in run and run["A"].max() > 0.5) == (name == "ecoli-overflow")


@pytest.mark.parametrize("name", shipped_models())
def test_compiled_equations_equal_their_trees_even_where_undefined(name):
    model, rng = load_model(name), np.random.default_rng(0)
    by_tree = model.evaluator([state.derivative for state in model.states.values()], FLOATS)
    derivatives = model.compile().derivatives
    for _ in range(30):
        groups = (model.states, model.inputs, model.parameters)
        x, u, p = (rng.choice([0.0, -1.5, 0.3, 2.0, 900.0], len(group)) for group in groups)
        inside = [
            np.clip(v, s.bounds.lower, s.bounds.upper) for v, s in zip(x, model.states.values(), strict=True)
        ]
        names = [name for group in groups for name in group]
        expected = by_tree(dict(zip(names, map(float, (*inside, *u, *p)), strict=True)))
        np.testing.assert_array_equal(derivatives(x, u, p), expected)
