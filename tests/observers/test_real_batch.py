import pytest

from benchmarks.real.ecoli_offgas import BASELINE, GALACTOSE_TARGET_MM, errors, read_batch, variants


@pytest.mark.parametrize("variant", ["as recorded", "2 h later", "2 h earlier", "read every 30 min"])
def test_the_example_beats_the_baseline_from_co2_alone(real_data, variant):
    biomass, galactose, failures = errors(dict(variants(read_batch(real_data)))[variant])
    assert biomass < BASELINE
    assert galactose < GALACTOSE_TARGET_MM
    assert not failures
