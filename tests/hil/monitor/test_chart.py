import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.monitor.charts.chart import GUTTER, Chart, Span, Trace, draw_chart
from hil.monitor.charts.scales import ValueScale, Window
from hil.monitor.screens.layout import clipped, text
from tests.hil.monitor.runs import DAY, make_manifest


def picture(*traces, logarithmic=False, coloured=True):
    lines = draw_chart(Chart("X", [], traces, logarithmic), Window(0, 100), GUTTER + 20, 6, coloured=coloured)
    return ["".join(segment.text for segment in line) for line in lines[1:]]


def trace(pen, points, **options):
    return Trace("", pen, "#ffffff", [Span(t, t, value, value) for t, value in points], **options)


def row_of(rows, label):
    return next(row[GUTTER:] for row in rows if row[: GUTTER - 1].strip() == label)


def test_a_line_runs_from_the_label_of_its_first_value_to_that_of_its_last():
    rows = picture(trace("line", [(0, 0), (100, 10)]))
    assert row_of(rows, "0")[0] != " " and row_of(rows, "0")[-1] == " "
    assert row_of(rows, "10")[-1] != " " and row_of(rows, "10")[0] == " "
    assert all(any(row[GUTTER + column] != " " for row in rows) for column in range(20))


def test_a_spike_inside_one_span_reaches_the_top():
    spans = [Span(t, t + 1, 0, 50 if t == 52 else 1) for t in range(0, 100, 2)]
    top = row_of(picture(Trace("", "points", "#ffffff", spans)), "50")
    assert [column for column, glyph in enumerate(top) if glyph != " "] == [10]


def test_a_line_does_not_bridge_an_outage():
    rows = picture(trace("line", [(0, 0), (5, 0), (95, 10), (100, 10)], gap_s=10))
    assert all(row[GUTTER + 2 : GUTTER + 18].isspace() for row in rows)


def test_a_band_shows_without_colour():
    band = Trace("", "band", "#ffffff", [Span(t, t, 0, 10) for t in (0, 100)])
    assert picture(band, coloured=False)[2].endswith("░" * 20)


def test_a_log_scale_has_decades_and_leaves_out_zero():
    rows = picture(trace("points", [(0, 0), (10, 0.02), (90, 70)]), logarithmic=True)
    assert [row[: GUTTER - 1].strip() for row in rows] == ["100", "", "1", "", "0.01"]


def test_labels_tell_close_values_apart():
    assert sorted(ValueScale.around(7.001, 7.004, 5, logarithmic=False).labels(4).values()) == [
        "7.001",
        "7.004",
    ]


@pytest.mark.parametrize(
    ("window", "labels"),
    [
        (Window(0, 30 * DAY), ["0 d", "10 d", "20 d", "30 d"]),
        (Window(20 * DAY + 3500, 20 * DAY + 7300), ["20d 1h00", "20d 1h30", "20d 2h00"]),
        (Window(10, 40), ["0h00:10", "0h00:20", "0h00:30", "0h00:40"]),
    ],
)
def test_times_are_round_at_any_zoom(window, labels):
    assert [label for _, label in window.ticks(4, make_manifest())] == labels


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(allow_nan=False, allow_infinity=False)), max_size=4),
    st.sampled_from(["band", "points", "dotted", "dashed", "line", "markers"]),
    st.booleans(),
)
def test_any_finite_numbers_give_a_picture_of_the_size_asked_for(points, pen, logarithmic):
    rows = picture(trace(pen, sorted(points), tag="a"), logarithmic=logarithmic)
    assert [len(row) for row in rows] == [GUTTER + 20] * 5


def test_a_label_wider_than_its_gutter_keeps_every_digit():
    rows = picture(trace("line", [(0, -4.19e-5), (100, -4.11e-5)]))
    assert (rows[0][:8], rows[-1][:8]) == ("-4.1e-5┤", "-4.2e-5┤")
    rows = picture(trace("line", [(0, -4.191e-5), (100, -4.195e-5)]))
    assert float(rows[0][:9]) == -4.191e-5 and {len(row) for row in rows} == {GUTTER + 20}


@pytest.mark.parametrize("width", range(1, 26))
def test_a_clipped_line_has_each_number_whole_or_not_at_all(width):
    line = clipped(text("rate -4.19e-05 ±0.125 g/L."), width)
    assert line.cell_len <= width
    assert set(re.findall(r"\S*\d[^\s…]*", line.plain)) <= {"-4.19e-05", "±0.125"}
