"""What `hil check` says of a soft sensor on top of a controller that does its own feeding."""

import pytest

from hil.commission.model_remarks import model_remarks
from tests.hil.emulation.benches import lone


def notes(feed_unit=None, sensor=None, **model):
    channels = {"od": {"node": "ns=2;s=OD"}, "feed": {"node": "ns=2;s=Feed", "unit": feed_unit or ""}}
    sensors = {"OD": {"source": "it.od", "noise": {"floor": 0.01}}}
    sensors |= {"D": {"source": "it.feed", **(sensor or {})}} if feed_unit else {}
    tables = {"model": {"use": "optical-density", **model}, "sensors": sensors}
    loaded = lone("opc-ua", channels=channels, pumps=None, tables=tables)
    return [words for is_well, words in model_remarks(loaded, loaded.model) if not is_well]


def test_a_dilution_rate_that_nothing_gives_is_not_taken_for_zero_in_silence():
    [note] = notes()
    assert "takes D to be 0" in note
    assert notes(inputs={"D": 0.2}) == notes("1/h") == []


@pytest.mark.parametrize(("unit", "cure"), [("1/min", "{ slope = 60 }"), ("mL/h", "a calibration that")])
def test_a_reading_in_another_unit_than_the_models_is_named(unit, cure):
    [note] = notes(unit)
    assert f"D is read in {unit}, but the model takes that number as 1/h" in note
    assert cure in note
    assert notes(unit, {"calibration": {"slope": 60}}) == []
