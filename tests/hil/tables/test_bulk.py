"""A long table is read in bulk, which must give exactly what reading it row by row gives."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from hil.errors import InputError
from hil.tables import reader, sources
from hil.tables.bulk import Block
from hil.tables.reader import read_table

ROWS, START = 120, datetime(2024, 5, 13, 22, 57, 1, 250000)


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    """Gives the table or its refusal, and how many rows went in bulk."""
    monkeypatch.setattr(sources, "_BLOCK", 400)
    take_block, taken = reader._Reading._take_block, []

    def counted(reading, block, decimal):
        taken.append(len(block) * take_block(reading, block, decimal))
        return bool(taken[-1])

    def outcome(first_rows):
        monkeypatch.setattr(reader, "_KEPT_ROWS", first_rows)
        try:
            table = read_table(tmp_path / "a.csv", {"X": "g/L"}, "h")
        except InputError as error:
            return str(error)
        return [table.times, table.columns["X"], table.dates and table.dates.seconds, table.notes]

    def read(lines):
        (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
        in_bulk = outcome(10)
        np.testing.assert_equal(in_bulk, outcome(10 * ROWS))
        return in_bulk, sum(taken)

    monkeypatch.setattr(reader._Reading, "_take_block", counted)
    return read


def lines_of(heading, row):
    values = np.random.default_rng(0).normal(0, 30, ROWS).tolist()
    moments = (START + timedelta(seconds=97.125 * n) for n in range(ROWS))
    return [heading, *(row.format(n=n / 8, x=values[n], t=moment) for n, moment in enumerate(moments))]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("time,X", "{n},{x:.4f}"),
        ("time,X", "{n},{x!r}"),
        ("time,X", "{n}, {x:+.5e}"),
        ("time\tX [mg/L]\tnote", "{n}\t{x:.12f}\tgrün"),
        ("id,time,X", '"a",{n},"{x:.0f}"'),
        ("time,X", "{t:%Y-%m-%dT%H:%M:%S.%f}+02:00,{x:.2f}"),
        ("date,time,X", "{t:%m/%d/%Y},{t:%I:%M %p},{x:.2f}"),
    ],
)
def test_a_clean_table_goes_in_bulk(both_ways, heading, row):
    (_, values, _, _), in_bulk = both_ways([*lines_of(heading, row), "", ""])
    assert (len(values), in_bulk) == (ROWS, ROWS - 10)


def test_so_does_one_with_decimal_commas_and_gaps(both_ways):
    lines = [line.replace(".", ",") for line in lines_of("time;X", "{t:%d-%m-%Y %H:%M:%S.%f};{x:.2f}")]
    for row, cell in {50: "", 51: "NA", 52: "1,250"}.items():
        lines[row + 1] = f"{lines[row + 1].partition(';')[0]};{cell}"
    (_, values, _, _), in_bulk = both_ways(lines)
    np.testing.assert_equal([*values[50:53], in_bulk], [np.nan, np.nan, 1.25, ROWS - 10])


@pytest.mark.parametrize(
    "odd",
    [
        *("a,10,ERR", "a,10,1e999", "a,10,1_0", "a,10,1.2.3", "a,10,1-2", "a,10,5 mg/L", "a,10,1,5", "a,10"),
        *("a,,1", "a,2,1", "", "# a remark", "id,time,X", "Total,10,5", 'a,10,"1', '"a\nb",10,1', "[notes]"),
    ],
)
def test_an_odd_row_far_down_is_dealt_with_as_anywhere_else(both_ways, odd):
    lines = lines_of("id,time,X", "a,{n},{x:.2f}")
    assert both_ways([*lines[:81], odd, *lines[81:]])[1] > 0


@pytest.mark.parametrize("odd", ["2024-05-14 01:66:00", "2024-05-14 1:06:30", "2024-05-34 01:06:30", "soon"])
def test_so_is_an_odd_date(both_ways, odd):
    lines = lines_of("time,X", "{t:%Y-%m-%d %H:%M:%S},{x:.2f}")
    assert both_ways([*lines[:81], f"{odd},1", *lines[82:]])[1] > 0


def test_each_number_is_the_float_that_python_reads():
    rng = np.random.default_rng(0)
    values, places = rng.normal(size=3000) * 10.0 ** rng.integers(-9, 17, 3000), rng.integers(0, 18, 3000)
    cells = [*(f"{value:.{n}f}" for value, n in zip(values, places, strict=True)), ".5", "5.", "-.5", "007"]
    assert Block.of("\n".join(cells), ",", 1).numbers(0, ".").tolist() == list(map(float, cells))
