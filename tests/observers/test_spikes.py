import numpy as np

from observers.tracking.spikes import Verdict, Watch

USE, ASIDE, STEP = Verdict


def verdicts(values):
    """Of readings whose prediction is 100 with a standard deviation of 1."""
    watch, found = Watch(), []
    for value in values:
        watch, verdict = watch.judge(value, 100, 1, threshold=5, patience=3)
        found.append(verdict)
    return found


def test_gaussian_noise_is_left_alone():
    assert set(verdicts(np.random.default_rng(0).normal(100, 1, 5000))) == {USE}


def test_a_burst_of_bubbles_is_set_aside_and_a_lasting_jump_is_a_step():
    assert verdicts([130, 131, 129, 100, 130, 131, 129, 130]) == [*[ASIDE] * 3, USE, *[ASIDE] * 3, STEP]


def test_wild_readings_that_disagree_are_not_a_step():
    assert set(verdicts([130, 60, 400, 0, 150, 20])) == {ASIDE}


def test_zeros_are_believed_only_after_long_and_placeholders_never():
    assert verdicts([0] * 20).index(STEP) == 12
    assert set(verdicts([-999] * 100)) == {ASIDE}


def test_a_step_too_small_to_be_suspect_is_found_by_its_persistence():
    assert verdicts([103.5] * 10).index(STEP) <= 3


def test_noise_that_was_declared_too_low_is_learnt():
    found = verdicts(np.random.default_rng(0).normal(100, 6, 400))
    assert set(found[200:]) == {USE}
