"""The normal form, its ranges and its invariants."""

import math

import numpy as np
import pytest

from observers import load_model
from observers.balance.nominal import nominal_form, value_of
from observers.enclosure.chemostat import recognise
from observers.enclosure.ranges import range_of
from observers.model.structure.invariants import invariants
from observers.model.structure.normal_form import NormalForm
from tests.observers.written import model_of

DIGESTER = {"m": [0.7, 0.8], "K": [9, 10], "I": 256, "Y": [0.004, 0.005]}


def random_expression(rng, depth):
    if not depth:
        return str(rng.choice(["a", "a", "b", "b", "p", "q", "0.5", "2", "0"]))
    x, y = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    forms = [
        "X + Y",
        "X - Y",
        "X * Y",
        "X / Y",
        "X / (X + Y)",
        "min(X, Y)",
        "max(X, Y)",
        "X^2",
        "X^-1",
        "X^3",
    ]
    forms += ["X^p", "X^1.5", "exp(-X)", "log(X)", "sqrt(X)", "abs(X)", "tanh(X)", "max(X, 0)"]
    return f"({rng.choice(forms).replace('X', x).replace('Y', y)})"


def test_the_range_of_any_expression_holds_its_values():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(400):
        text = random_expression(rng, 3)
        model = model_of(
            {"a": text, "b": "0"},
            initial={"b": {"initial": 0, "bounds": [-math.inf, math.inf]}},
            parameters={"p": [0.5, 3], "q": [-1, 2]},
        )
        form, exact = NormalForm(model), model.compile().derivatives
        box = {"a": (rng.choice([0.0, 0.3]), rng.uniform(0.4, 3)), "b": tuple(sorted(rng.uniform(-2, 2, 2)))}
        lower, upper = range_of(form, form.derivatives["a"])({n: tuple(map(float, box[n])) for n in box})
        for _ in range(10):
            a, b, p, q = (rng.uniform(*ends) for ends in (*box.values(), (0.5, 3), (-1, 2)))
            # Where a part is undefined, min and max may hide that, and nothing is promised.
            if math.isfinite(value := exact([a, b], [0], [p, q])[0]) and not _hides_nan(text):
                assert lower - 1e-9 * (1 + abs(value)) <= value <= upper + 1e-9 * (1 + abs(value)), text
                checked += 1
    assert checked > 1500


def _hides_nan(text):
    return ("min(" in text or "max(" in text) and any(
        part in text for part in ("log", "sqrt", "^p", "^1.5", "0)")
    )


@pytest.mark.parametrize("law", ["m * S / (K + S)", "m / (1 + K / S)", "m * 2 * S / (2 * K + S + S)"])
def test_the_range_of_a_monod_rate_is_exact_however_it_is_spelt(law):
    form = NormalForm(model_of({"S": law}, parameters={"m": [1, 2], "K": [0.1, 0.2]}))
    found = range_of(form, form.derivatives["S"])({"S": (0.2, 100.0)})
    assert found == pytest.approx((1 * 0.2 / 0.4, 2 * 100 / 100.1))


@pytest.mark.parametrize("name", ["am2", "contois", "droop", "ecoli-light", "hill", "yeast-overflow"])
def test_the_normal_form_keeps_the_value_of_each_equation(name):
    model = load_model(name)
    form, x, u = (
        nominal_form(model),
        [s.value.upper + 0.1 for s in model.states.values()],
        [0.3] * len(model.inputs),
    )
    values = dict(zip([*model.states, *model.inputs], x + u, strict=True))
    expected = model.compile().derivatives(x, u, [p.value.mid for p in model.parameters.values()])
    assert [value_of(form, f)(values) for f in form.derivatives.values()] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("biomass", "acid"),
    [
        ("(m * a / (K + a + a^2 / I) - 0.5 * D) * b", "D * (80 - a) - m * a / (K + a + a^2 / I) * b / Y"),
        (
            "b * m / (1 + K / a + a / I) - b * D / 2",
            "80 * D - a * D - m * I * a * b / (Y * (K * I + I * a + a * a))",
        ),
        (
            "m * b * max(a, 0) / (K + a * (1 + a / I)) - 0.5 * D * b",
            "-(a - 80) * D - b * a * m * (K + a + a^2 / I)^-1 / Y",
        ),
    ],
)
def test_a_digester_is_recognised_in_any_spelling(biomass, acid):
    plant = recognise(NormalForm(model_of({"a": acid, "b": biomass}, parameters=DIGESTER)))
    assert (plant.x, plant.s) == ("b", "a")
    found = [*plant.mu0, *plant.ks, *plant.inhibition, *plant.k]
    assert found == pytest.approx([0.7, 0.8, 9, 10, 1 / 256, 1 / 256, 200, 250])


@pytest.mark.parametrize("name", ["contois", "droop", "haldane", "hill", "van-der-pol"])
def test_other_models_are_not_taken_for_a_digester(name):
    assert recognise(NormalForm(load_model(name))) is None


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("monod", [{("X",), ("S",)}]),
        ("am2", [{("X1",), ("S1",)}, {("X1",), ("X2",), ("S2",)}]),
        ("droop", [{("S",), ("X", "Q")}]),
        ("van-der-pol", []),
    ],
)
def test_the_textbook_invariants_are_found(name, parts):
    assert [set(z.weights) for z in invariants(NormalForm(load_model(name)), ["X", "X1", "X2"])] == parts


def test_a_yield_that_is_a_sum_still_cancels():
    derivatives = {"x": "(1 - f) * r - D * x", "s": "-r - D * s", "e": "f * r - D * e"}
    model = model_of(derivatives, parameters={"f": [0.2, 0.3]}, rates={"r": "s * x / (1 + s)"})
    form = NormalForm(model)
    assert [(form.symbols(z.gain), form.symbols(z.loss)) for z in invariants(form)] == [(set(), {"D"})] * 2


def test_huge_powers_and_products_stay_small():
    rates = {"r0": "(a + b + p + 1.1)^8"} | {f"r{i}": f"(1.7 * r{i - 1})^8" for i in range(1, 9)}
    form = NormalForm(model_of({"a": "r8", "b": "-r8"}, parameters={"p": [1, 2]}, rates=rates))
    assert range_of(form, form.derivatives["a"])({"a": (0.0, 1.0), "b": (0.0, 1.0)})[1] == math.inf
