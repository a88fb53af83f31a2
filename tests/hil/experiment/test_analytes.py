from pathlib import Path

import pytest

from hil import units
from hil.errors import InputError
from hil.experiment.analytes import Compound
from hil.experiment.load import parse_experiment


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_experiment(text, Path("e.toml"))
    return str(caught.value)


@pytest.mark.parametrize(
    ("formula", "grams", "degree"),
    [("C6H12O6", 180.16, 4), ("C2H5OH", 46.07, 6), ("CH1.8O0.5N0.2", 24.63, 4.2), ("C3H7NO2", 89.09, 4)],
)
def test_a_formula_gives_the_mass_and_the_degree_of_reduction(formula, grams, degree):
    compound = Compound.of(formula)
    assert (compound.grams, compound.electrons / compound.carbon) == pytest.approx((grams, degree), abs=0.01)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ('S = { formula = "glucose" }', "should be a formula"),
        ('S = { unit = "mg/L" }', "has it in g/L"),
        ('S = { feed = "Sin" }', 'did you mean "S_in"?'),
        ('S = { feed = "5 mM" }', "cannot be converted"),
        ('S = { source = "ekf.S" }', 'nothing gives "ekf.S"'),
        ('X = { role = "biomass" }\nOD = { role = "biomass" }', "X is the biomass already"),
    ],
)
def test_a_mistaken_analyte_is_named(entries, expected):
    assert expected in refusal(f'model.use = "monod"\n[analytes]\n{entries}')


def test_megalitres_are_refused_on_each_line_but_a_stored_run_still_opens():
    text = 'vessel = { volume = "0.5 L", max_volume = "600 ML" }\nsafety.max_dose = "10 Ml"\n'
    first, second = refusal(text).splitlines()
    assert first.startswith("e.toml:1: vessel.max_volume") and first.endswith('did you mean "mL"?')
    assert second.startswith("e.toml:2: safety.max_dose") and second.endswith('did you mean "ml"?')
    with units.on_record():
        assert parse_experiment(text, Path("e.toml")).file.vessel.volume_ml == 500


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('vessel = { volume = "0.5 L", max_volume = "600 L" }', "would never act on a culture of 500 mL"),
        ('vessel.volume = "500 m^3"', "more than any lab has"),
        ('model = { use = "monod", initial.X = "100 Mg/L" }', 'did you mean "mg/L"?'),
        ('timing.cycle = "500 Ms"', 'did you mean "ms"?'),
    ],
)
def test_a_size_that_no_bench_has_is_refused(text, expected):
    assert expected in refusal(text)
