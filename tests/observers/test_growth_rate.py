"""The growth rate from optical density."""

import math

import numpy as np
import pytest

from benchmarks.estimation.papers.results import column, observe
from benchmarks.real import growth_rate
from observers import Noise, ObserverError, Sample, Status, create_observer, load_model
from tests.observers.written import model_of

TIMES = np.arange(480) / 60


def estimates(density, noise=Noise(relative=0.005), D=0.0):  # noqa: B008
    y = np.random.default_rng(0).normal(density, 0.005 * np.abs(density))
    rows = zip(TIMES, y, np.broadcast_to(D, y.shape), strict=True)
    observer = create_observer("growth-rate", load_model("optical-density"), {"OD": noise})
    return observe(observer, [Sample(t, {"OD": value}, {"D": rate}) for t, value, rate in rows])


@pytest.mark.parametrize("stated", [1.0, 0.3, 3.0, 0.0])
def test_a_10_percent_dilution_leaves_the_rate_alone_whatever_its_stated_size(stated):
    D = np.where(np.arange(480) == 300, -60 * math.log(0.9) * stated, 0.0)
    found = estimates(0.05 * np.exp(0.4 * TIMES) * np.where(TIMES > 5, 0.9, 1), D=D)
    assert column(found, "mu")[120:] == pytest.approx(0.4, rel=0.02)


@pytest.mark.parametrize("bursts", [False, True])
def test_a_doubled_rate_is_reported_within_5_percent(bursts):
    times, shares = growth_rate.doubling(0, 0.005, bursts=bursts)
    assert shares[((times > 2) & (times < 6)) | (times > 7.5)] == pytest.approx(1, abs=0.05)


def test_the_rate_falls_to_zero_when_growth_stops():
    assert column(estimates(0.1 * np.exp(0.5 * np.minimum(TIMES, 4))), "mu")[360:] == pytest.approx(
        0, abs=0.02
    )


def test_bubbles_and_dead_readings_do_not_move_it():
    density = 0.05 * np.exp(0.4 * TIMES)
    density[[200, 201, 250]] *= 3
    density[300:306], density[350:370] = 0, -999
    found = estimates(density)
    assert {found[k].status for k in (200, 201, 250, 305, 369)} == {Status.OUTLIER}
    assert column(found, "mu")[120:] == pytest.approx(0.4, rel=0.02)


def test_noise_that_was_not_declared_is_learnt_and_the_sd_is_honest():
    found = estimates(0.05 * np.exp(0.4 * TIMES), Noise())[180:]
    assert (np.abs(column(found, "mu") - 0.4) < 2.5 * column(found, "mu", "sd")).all()
    assert found[-1].sd["mu"] < 0.01


def test_a_fed_batch_is_diluted_by_its_flow_over_its_volume():
    model = model_of({"X": "0"}, inputs={"F": {"role": "feed_flow"}, "V": {"role": "volume"}})
    model = type(model)(**{**vars(model), "inputs": {name: model.inputs[name] for name in "FV"}})
    observer = create_observer("growth-rate", model, {"X": Noise(relative=0.01)})
    last = observe(observer, [Sample(t, {"X": 2.0}, {"F": 0.6, "V": 2}) for t in TIMES])[-1]
    assert last.values["mu"] == pytest.approx(0.3, rel=1e-3)


def test_one_of_several_sensors_must_be_named():
    model, noise = load_model("monod"), {"X": Noise(), "S": Noise()}
    with pytest.raises(ObserverError, match="signal: name the sensor"):
        create_observer("growth-rate", model, noise)
    assert create_observer("growth-rate", model, noise, signal="X").variables == ("X", "mu")


@pytest.mark.parametrize("size", [1.2, 0.0])
@pytest.mark.parametrize("vial", [0, 1, 3])
def test_it_does_not_dip_at_real_dilutions_of_unknown_size(real_data, vial, size):
    times, density, doses = growth_rate.read_vial(real_data, vial)
    mu = growth_rate.rates(times, density, doses, size)
    assert growth_rate.deepest_dip(times, mu, doses) < 0.05
    assert mu[times > doses[0]] == pytest.approx(growth_rate.fitted_rate(times, density, doses), rel=0.2)


def test_a_real_vial_without_growth_gives_no_rate(real_data):
    times, density, _ = growth_rate.read_vial(real_data, 2)
    observer = create_observer("growth-rate", load_model("optical-density"), {"OD": growth_rate.NOISE})
    found = observe(observer, [Sample(t, {"OD": y}) for t, y in zip(times, density, strict=True)])
    assert Status.OK not in {estimate.status for estimate in found}
    assert np.abs(column(found, "mu")[times > 0.5]).max() < 0.1


@pytest.mark.parametrize("noise", [Noise(), Noise(relative=0.001)])
def test_a_change_is_followed_when_every_exact_coarse_sample_looks_like_a_step(noise):
    times = np.arange(60) / 4
    density = 0.01 * np.exp(0.2 * times + 0.2 * np.maximum(times - 10, 0))
    observer = create_observer("growth-rate", load_model("optical-density"), {"OD": noise})
    mu = column(observe(observer, [Sample(t, {"OD": y}) for t, y in zip(times, density, strict=True)]), "mu")
    assert (mu[39], mu[-1]) == pytest.approx((0.2, 0.4), rel=0.02)


def test_the_quick_way_through_ordinary_readings_gives_exactly_what_update_does():
    rng, count = np.random.default_rng(0), 600
    times = np.cumsum(np.where(np.arange(count) == 300, 1.0, rng.uniform(0.01, 0.02, count))).tolist()
    readings = 0.1 * np.exp(0.2 * np.array(times)) * rng.normal(1, 0.01, count)
    readings[[100, 200, 400]] = 9.0, np.nan, -999
    noise = {"OD": Noise(relative=0.01)}
    slow, quick = (create_observer("growth-rate", load_model("optical-density"), noise) for _ in range(2))
    samples = [Sample(t, {"OD": y}, {"D": 0.3}) for t, y in zip(times, readings.tolist(), strict=True)]
    expected, row, singly = [slow.update(sample) for sample in samples], 0, []
    while row < count:
        found = quick.update_while_ok(times[row:], readings[row:].tolist())
        taken = expected[row : (row := row + len(found["values"]["mu"]))]
        for part, columns in found.items():
            assert columns == {name: [getattr(each, part)[name] for each in taken] for name in columns}
        if row < count:
            assert quick.update(samples[row]) == expected[row]
            singly.append(row)
            row += 1
    assert {row for row, each in enumerate(expected) if each.status is not Status.OK} <= set(singly)
    assert {100, 200, 300, 400} <= set(singly) and len(singly) < 50
    assert quick.snapshot() == slow.snapshot()
