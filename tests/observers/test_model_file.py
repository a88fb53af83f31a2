import pickle
import subprocess
import sys

import pytest

from observers import Interval, ModelError, load_model, shipped_models

MONOD = """\
version = 1
time_unit = "h"

[states]
X = { unit = "g/L", initial = [0.1, 0.3], description = "cells of 2 \N{MICRO SIGN}m" }
S = { unit = "g/L", initial = 10 }

[parameters]
mu_max = { unit = "1/h", value = [0.3, 0.5] }
K = { unit = "g/L", value = 2 }
yield = 0.5

[inputs]
D = { unit = "1/h", role = "dilution" }

[rates]
growth = "mu * X"
mu = "mu_max * S / (K + S)"

[derivatives]
X = "growth - D * X"
S = "-D * S - growth / yield"

[outputs]
gas = { unit = "g/L/h", value = "3 * growth" }
"""


@pytest.fixture
def load(tmp_path):
    def load(text=MONOD, encoding="utf-8"):
        (path := tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return load_model(path)

    return load


def problems(load, text):
    with pytest.raises(ModelError) as caught:
        load(text)
    return caught.value.problems


def test_a_file_gives_its_equations_whatever_the_order_of_its_rates(load):
    model = load()
    equations = model.compile()
    assert (model.name, model.seconds_per_unit, model.inputs["D"].role) == ("mine", 3600, "dilution")
    assert model.states["X"].value == Interval(0.1, 0.3)
    assert equations.derivatives([2, 6], [0.1], [0.4, 2, 0.5]) == pytest.approx([0.4, -1.8])
    assert equations.outputs([2, 6], [0.1], [0.4, 2, 0.5]) == pytest.approx([1.8])


def test_an_overshoot_below_zero_does_not_reach_the_kinetics(load):
    assert load().compile().derivatives([2, -3], [0], [0.4, 2, 0.5]) == [0, 0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_saved_by_notepad_is_the_same_model(load, encoding):
    assert load(MONOD.replace("\n", "\r\n"), encoding) == load()


def test_all_mistakes_are_reported_together_with_file_place_and_cure(load):
    text = MONOD.replace("[0.3, 0.5]", "[0.5, 0.3]").replace("(K + S)", "(k + S)")
    text = text.replace('"dilution"', '"dilutoin"').replace("initial = 10", "intial = 10")
    found = [problem.split("mine.toml: ")[1] for problem in problems(load, text)]
    assert found == [
        'states.S.intial: unknown key; did you mean "initial"?',
        "states.S.initial: missing; give a number or [lower, upper]",
        "parameters.mu_max.value: [0.5, 0.3] is the wrong way round; write [0.3, 0.5]",
        "inputs.D.role: 'dilutoin' is not a role; did you mean \"dilution\"?",
        'rates.mu: character 15 of \'mu_max * S / (k + S)\': "k" is not declared; did you mean "K"?',
    ]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("version = 1", "version = 2", "newer"),
        ("version = 1", 'version = "one"', "not a version"),
        ('time_unit = "h"', "", "time_unit: missing"),
        ('time_unit = "h"', 'time_unit = "L"', "not a unit of time"),
        ('"mu * X"', "mu * X", "line 17"),
        ('"mu_max * S', '"growth * S', "defined by itself"),
        ('X = "growth - D * X"', "", "derivatives.X: missing"),
        ('X = "growth - D', 'Z = "growth - D', "derivatives.Z: not a state"),
        ("yield = 0.5", "yield = 0.5\nX = 1", "already declared"),
        ("yield = 0.5", "yield = 0.5\nexp = 1", "reserved"),
        ("yield = 0.5", "yield = nan", "not finite"),
        ("yield = 0.5", "yield = true", "not a number"),
        ("initial = 10", "initial = -1", "outside the state's bounds"),
        ("[rates]", "[rate]", 'did you mean "rates"'),
        ("[rates]", "#" * 200_000, "over the limit"),
        ("yield = 0.5", "yield = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(load, old, new, expected):
    assert expected in "\n".join(problems(load, MONOD.replace(old, new)))


def test_rates_that_double_each_other_are_refused_before_they_are_written_out(load):
    doubling = "\n".join(f'r{n} = "r{n - 1} + r{n - 1}"' for n in range(1, 60))
    assert "over the limit" in problems(load, MONOD.replace("[rates]", f'[rates]\nr0 = "X"\n{doubling}'))[0]


def test_an_unknown_name_suggests_a_shipped_model():
    with pytest.raises(ModelError, match='did you mean "droop"'):
        load_model("drop")


def test_new_values_make_a_changed_copy(load):
    model = load()
    changed = model.with_values(
        parameters={"K": Interval(1, 3)}, initial={"S": 4}, input_tolerance={"D": 0.1}
    )
    assert (changed.parameters["K"].value.half_width, changed.states["S"].value.mid) == (1, 4)
    assert changed.inputs["D"].spread(2.0) == pytest.approx(0.2)
    assert model == load()


def test_wrong_new_values_are_all_reported(load):
    with pytest.raises(ModelError) as caught:
        load().with_values(parameters={"mumax": 1}, initial={"S": -1}, input_tolerance={"D": 5})
    assert [p.split(":")[0] for p in caught.value.problems] == [
        "parameters.mumax",
        "initial.S",
        "input_tolerance.D",
    ]
    assert pickle.loads(pickle.dumps(caught.value)).problems == caught.value.problems


@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_model_can_be_sent_to_a_worker(name):
    assert pickle.loads(pickle.dumps(model := load_model(name))) == model


def test_loading_a_model_imports_no_heavy_library():
    script = "import sys, observers; observers.load_model('droop').compile(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"casadi", "cvxpy", "scipy", "osqp", "pint"} & set(loaded.split())
