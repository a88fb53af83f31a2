import pytest

from observers import load_model, shipped_models, unit_mismatches, unobservable_states


@pytest.fixture
def edited(tmp_path):
    def load(name, old, new):
        source = load_model(name).source
        assert old in source
        (path := tmp_path / "model.toml").write_text(source.replace(old, new), encoding="utf-8")
        return load_model(path)

    return load


@pytest.mark.parametrize("name", shipped_models())
def test_the_units_of_a_shipped_model_agree(name):
    assert unit_mismatches(load_model(name)) == []


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('K_S = { unit = "g/L"', 'K_S = { unit = "mg/L"', "rates.mu: K_S is in mg/L but S is in g/L"),
        ('time_unit = "h"', 'time_unit = "d"', "derivatives.X: it is in g/h/L but should be in g/L/d"),
        ('"(mu - D) * X"', '"mu - D * X"', "derivatives.X: mu is in 1/h but D * X is in g/h/L"),
        ('"(mu - D) * X"', '"(mu - D) * X * exp(-S)"', "exp(-S) needs a pure number, and is given g/L"),
        (
            '"g/L/h", value = "mu',
            '"mmol/L/h", value = "mu',
            "outputs.growth: it is in g/h/L but should be in",
        ),
        ('Y = { unit = "g/g"', 'Y = { unit = "OD/g"', "derivatives.S"),
        ('Y = { unit = "g/g"', 'Y = { unit = "g//g"', "parameters.Y.unit: 'g//g' cannot be read"),
    ],
)
def test_a_mismatch_is_placed_and_explained(edited, old, new, expected):
    assert expected in unit_mismatches(edited("monod", old, new))[0]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(
            ('K_S = { unit = "g/L"', f'K_S = {{ unit = "{unit}"')
            for unit in ("kg/m3", "g L-1", "g·L⁻¹", "mg/mL", "")
        ),
        ('mu_max = { unit = "1/h"', 'mu_max = { unit = "/hour"'),
        ('Y = { unit = "g/g"', 'Y = { unit = "-"'),
        ('"g/L/h", value = "mu', '"mg/L/h", value = "1000 * mu'),
        ("(K_S + S)", "sqrt((K_S + max(S, 0))^2)"),
    ],
)
def test_the_same_unit_written_another_way_is_no_mismatch(edited, old, new):
    assert unit_mismatches(edited("monod", old, new)) == []


@pytest.mark.parametrize(
    ("name", "measured", "hidden"),
    [
        ("droop", ["X"], ()),
        ("droop", [], ("X", "Q", "S")),
        ("monod-gas", ["CO2"], ()),
        ("am2", ["S1"], ("X2", "S2")),  # methanogenesis does not act back on acidogenesis
        ("am2", ["q_CH4"], ()),
    ],
)
def test_unobservable_states_are_named(name, measured, hidden):
    assert unobservable_states(load_model(name), measured) == hidden


def test_two_states_seen_only_as_their_sum_are_both_unobservable(tmp_path):
    (path := tmp_path / "twins.toml").write_text(
        'time_unit = "h"\nstates = { a = 1, b = 2, c = 1 }\noutputs.y = "a + b"\n'
        'derivatives = { a = "c - a", b = "-b", c = "-0.3 * c" }'
    )
    assert unobservable_states(load_model(path), ["y"]) == ("a", "b")
