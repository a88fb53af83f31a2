"""What every method promises, whatever it is fed."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from observers import Noise, ObserverError, Sample, Status, create_observer, methods
from observers.errors import NumericalError
from observers.registry import method_class
from tests.observers.conventions import SCENARIOS

FAULT = 24  # the sample at which trouble starts
NONSENSE = [math.nan, math.inf, -math.inf, 0.0, -999.0, 1e300, 1e30, -1e9, 1e-300, None]


@pytest.fixture(scope="module", params=SCENARIOS, ids=lambda scenario: scenario.method)
def scenario(request):
    return request.param


@pytest.fixture(scope="module")
def clean_run(scenario):
    observer, samples = scenario.create(), scenario.case().samples
    before, snapshot = run(observer, samples[:FAULT]), observer.snapshot()
    return observer, snapshot, before + run(observer, samples[FAULT:])


@pytest.fixture
def clean(clean_run):
    return clean_run[2]


@pytest.fixture
def observer(clean_run):
    """As it was just before the fault. Going back is much quicker than getting there again."""
    observer, snapshot, _ = clean_run
    observer.restore(snapshot)
    return observer


@pytest.fixture
def samples(scenario):
    return list(scenario.case().samples)


def run(observer, samples):
    estimates = [observer.update(sample) for sample in samples]
    for estimate in estimates:
        parts = (estimate.values, estimate.sd, estimate.lower, estimate.upper, estimate.residuals)
        assert all(math.isfinite(number) for part in parts for number in (estimate.time, *part.values()))
        assert set(estimate.values) <= set(observer.variables)
        assert estimate.message or estimate.status is Status.OK
    return estimates


def altered(sample, change):
    return replace(sample, measurements={name: change(value) for name, value in sample.measurements.items()})


def assert_recovered(scenario, estimates, clean):
    if scenario.baseline:
        return
    assert estimates[-1].status is clean[-1].status
    for name in clean[-1].values.keys() - scenario.case().model.parameters.keys():
        size = max(abs(estimate.values.get(name, 0)) for estimate in clean)
        assert estimates[-1].values[name] == pytest.approx(
            clean[-1].values[name], abs=scenario.tolerance * size
        )


def test_every_method_has_a_scenario():
    assert {scenario.method for scenario in SCENARIOS} == set(methods())


@pytest.mark.parametrize("method", methods())
def test_every_setting_is_documented(method):
    assert all(field.description for field in method_class(method).Settings.model_fields.values())


def test_a_misspelt_setting_and_sensor_are_refused_together(scenario):
    with pytest.raises(ObserverError) as caught:
        create_observer(scenario.method, scenario.case().model, {"nothing": Noise(floor=1)}, maxgap=1)
    assert '"nothing" is not a state or output' in str(caught.value)
    assert 'maxgap: not a setting of this method; did you mean "max_gap"?' in caught.value.problems


def test_clean_data_cause_no_trouble(clean, samples):
    assert [estimate.time for estimate in clean] == [sample.time for sample in samples]
    assert not {Status.FAILED, Status.CONTRADICTED, Status.GAP} & {estimate.status for estimate in clean}
    assert clean[-1].values


def test_a_snapshot_through_json_continues_exactly(scenario, samples):
    samples[FAULT - 1] = altered(samples[FAULT - 1], lambda value: 20 * value + 1)
    del samples[FAULT + 12 :]
    original, fresh = scenario.create(), scenario.create()
    fresh.restore(json.loads(json.dumps(original.snapshot(), allow_nan=False)))
    run(original, samples[:FAULT])
    last, following = samples[FAULT - 1 : FAULT + 1]
    original.hold((last.time + following.time) / 2, {name: 1.1 * u for name, u in last.inputs.items()})
    saved = json.dumps(original.snapshot(), allow_nan=False)
    expected = run(original, samples[FAULT:])
    for observer in (fresh, original):
        observer.restore(json.loads(saved))
        assert run(observer, samples[FAULT:]) == expected


def test_spikes_zeros_and_nan_are_set_aside(scenario, observer, samples, clean):
    faults = {0: lambda y: 30 * y + 1, 2: lambda _: math.nan, 3: lambda _: -999.0, 5: lambda _: 0.0}
    for offset, fault in faults.items():
        samples[FAULT + offset] = altered(samples[FAULT + offset], fault)
    estimates = clean[:FAULT] + run(observer, samples[FAULT:])
    assert estimates[FAULT + 2].status is not Status.OK
    if not scenario.baseline:
        assert Status.OK not in (estimates[FAULT].status, estimates[FAULT + 3].status)
    assert_recovered(scenario, estimates, clean)


def test_a_true_step_is_followed(scenario, observer, samples):
    samples[FAULT:] = [altered(sample, lambda y: 0.4 * y) for sample in samples[FAULT:]]
    estimates = run(observer, samples[FAULT : FAULT + 8])
    if scenario.follows_steps and not scenario.baseline:
        for name in samples[0].measurements:
            level = np.mean([sample.measurements[name] for sample in samples[FAULT + 5 : FAULT + 8]])
            assert estimates[-1].values[name] == pytest.approx(level, rel=0.35)
        assert {estimate.status for estimate in estimates} != {Status.OK}


def test_a_gap_is_reported_and_survived(scenario, observer, samples, clean):
    for sample in samples[FAULT : FAULT + 10]:
        observer.hold(sample.time, sample.inputs)
    estimates = run(observer, samples[FAULT + 10 :])
    assert estimates[0].status is not Status.OK
    assert_recovered(scenario, estimates, clean)


def test_a_failed_solver_is_reported_and_survived(scenario, observer, samples, clean, monkeypatch):
    def fail(*_):
        raise NumericalError("the solver gave up")

    with monkeypatch.context() as patch:
        patch.setattr(observer, "advance", fail)
        failed = observer.update(samples[FAULT])
    assert (failed.status, failed.values) == (Status.FAILED, clean[FAULT - 1].values)
    assert "the solver gave up" in failed.message
    assert_recovered(scenario, run(observer, samples[FAULT + 1 :]), clean)


def test_times_may_repeat_and_one_that_goes_back_is_ignored(observer, samples, clean):
    assert run(observer, [samples[3], replace(samples[FAULT], time=math.nan)])[0].status is Status.OUTLIER
    assert run(observer, samples[FAULT : FAULT + 2]) == clean[FAULT : FAULT + 2]
    again = run(observer, [samples[FAULT + 1], Sample(samples[FAULT + 1].time)])
    assert Status.FAILED not in {estimate.status for estimate in again}


def test_nonsense_never_raises_and_leaves_a_snapshot_that_restores(scenario, samples):
    rng, observer = np.random.default_rng(0), scenario.create()

    def spoil(values, share):
        return {name: rng.choice(NONSENSE) if rng.random() < share else v for name, v in values.items()}

    spoilt = [
        Sample(s.time, spoil(s.measurements, 0.5) | {"other": 1.0}, spoil(s.inputs, 0.1))
        for s in samples[:30]
    ]
    run(observer, [*spoilt, replace(samples[-1], time=1e4 * samples[-1].time)])
    observer.restore(json.loads(saved := json.dumps(observer.snapshot(), allow_nan=False)))
    assert json.dumps(observer.snapshot()) == saved
