import pytest
from hypothesis import given
from hypothesis import strategies as st

from observers.numerics.held_inputs import Segment, cut, extend, simplify


def held(pairs, limit=8):
    segments = ()
    for duration, value in pairs:
        segments = extend(segments, Segment.constant(duration, (value,)), limit)
    return segments


@given(st.lists(st.tuples(st.floats(0.01, 10), st.floats(0, 5)), min_size=1, max_size=30))
def test_merging_keeps_the_time_the_integral_and_the_range(pairs):
    segments = simplify(held(pairs, limit=4), 0.01)
    assert len(segments) <= 4
    assert sum(s.duration for s in segments) == pytest.approx(sum(h for h, _ in pairs))
    assert sum(s.duration * s.inputs[0] for s in segments) == pytest.approx(sum(h * u for h, u in pairs))
    assert min(s.lowest[0] for s in segments) == min(u for _, u in pairs)
    assert max(s.highest[0] for s in segments) == max(u for _, u in pairs)


def test_wobble_is_merged_and_a_true_change_keeps_its_time():
    wobble = [(1, level * (1 + 0.004 * (-1) ** k)) for level in (1, 2) for k in range(50)]
    first, second = simplify(held(wobble), 0.01)
    assert (first.duration, second.duration) == (50, 50)
    assert (first.inputs[0], second.inputs[0]) == pytest.approx((1, 2))


def test_a_cut_divides_the_segment_it_falls_in():
    assert cut(held([(2, 1), (2, 5)]), 3) == (held([(1, 1)]), held([(1, 1), (2, 5)]))
