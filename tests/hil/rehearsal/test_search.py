"""The search for accidents, on fixed seeds. `python -m benchmarks.accidents` goes much further."""

from itertools import count, islice

import pytest

from benchmarks.accidents.__main__ import write
from benchmarks.accidents.protections import PROTECTIONS
from benchmarks.accidents.scenarios import scenario
from benchmarks.accidents.shrinking import shrink
from tests.hil.control.harness import query


def is_small(seed):
    """The time that a scenario takes goes with its devices and its cycles."""
    each = scenario(seed)
    cycles = each.until_s / float(each.file["timing"]["cycle"].split()[0])
    return (len(each.file["devices"]) + len(each.file["pumps"])) * cycles < (330 if seed % 8 == 0 else 165)


@pytest.mark.parametrize("seed", list(islice(filter(is_small, count()), 100)))
def test_no_invariant_is_broken(seed):
    assert scenario(seed).violations() == []


def test_a_violation_shrinks_to_a_file_that_hil_run_repeats(hil, tmp_path):
    with PROTECTIONS["the ceiling of max_volume"]():
        large = scenario(11)
        (found,) = (each for each in large.violations() if each.rule == "overfilled")
        small, found = shrink(large, found)
        write(small, found, tmp_path)
        (name,) = small.texts()
        options = ("--emulate", "--speed", "max", "--seed", small.seed, "--until", f"{small.until_s} s")
        assert hil("run", name, *options, "--out", "run").status == 0
    assert len(small.texts()[name]) < len(large.texts()[name])
    ((greatest_ml,),) = query(tmp_path / "run", """SELECT max(series ->> '$."truth.volume"') FROM cycles""")
    assert greatest_ml > float(small.file["vessel"]["max_volume"].split()[0])
