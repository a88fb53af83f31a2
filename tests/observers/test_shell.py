from typing import NamedTuple

import pytest

from observers import Estimate, Noise, ObserverError, Sample, Status, create_observer, load_model
from observers.shell import Shell


class Memory(NamedTuple):
    diluted: float


class Meter(Shell):
    """Integrates the dilution rate."""

    Memory = Memory
    variables = ("diluted",)

    def start(self):
        return Memory(0.0)

    def advance(self, memory, step):
        total = memory.diluted + sum(segment.duration * segment.inputs[0] for segment in step.segments)
        return Memory(total), Estimate(step.time, {"diluted": total})


@pytest.fixture
def meter():
    return Meter.create(load_model("droop"), {"X": Noise(floor=1)}, {})


def test_an_input_holds_from_the_first_hold_until_it_is_next_given(meter):
    meter.hold(1, {"D": 2})
    meter.hold(2, {"D": float("nan"), "other": 9})
    assert meter.update(Sample(3, inputs={"D": 10})).values["diluted"] == 4
    assert meter.update(Sample(4)).values["diluted"] == 14


def test_a_sample_may_be_older_than_the_last_hold(meter):
    for time, rate in [(0, 1), (2, 5), (3, 0)]:
        meter.hold(time, {"D": rate})
    assert [meter.update(Sample(time)).values["diluted"] for time in (1, 4)] == [1, 7]


def test_a_gap_is_judged_by_the_usual_spacing_and_a_new_spacing_becomes_usual(meter):
    statuses = [meter.update(Sample(t, {"X": 1})).status for t in (0, 1, 2, 4, 14, 24, 34)]
    assert statuses == [*[Status.OK] * 4, Status.GAP, Status.OK, Status.OK]


def test_a_lab_result_does_not_end_a_sensors_gap():
    meter = Meter.create(load_model("droop"), {"X": Noise(floor=1)}, {"max_gap": 2})
    samples = [
        Sample(0, {"X": 1}),
        Sample(2, {"S": 1}),
        Sample(2.5, {"S": 1}, noise={"S": Noise(0.1)}),
        Sample(3, {"X": 1}),
    ]
    assert [meter.update(s).status for s in samples] == [Status.OK, Status.PREDICTED, Status.OK, Status.GAP]


@pytest.mark.parametrize(
    ("change", "expected"),
    [({"version": 2}, "upgrade"), ({"memory": ["text"]}, "damaged"), ({"timeline": None}, "damaged")],
)
def test_a_newer_or_damaged_snapshot_is_refused_and_changes_nothing(meter, change, expected):
    meter.update(Sample(0, inputs={"D": 1}))
    saved = meter.snapshot()
    with pytest.raises(ObserverError, match=expected):
        meter.restore(saved | change)
    assert meter.snapshot() == saved


def test_the_snapshot_of_another_observer_is_refused():
    model, noise = load_model("droop"), {"X": Noise(floor=1)}
    snapshot = create_observer("joint-mhe", model, noise).snapshot()
    with pytest.raises(ObserverError, match="another method or model"):
        create_observer("joint-mhe", model, noise, estimate=["k_Q"]).restore(snapshot)
