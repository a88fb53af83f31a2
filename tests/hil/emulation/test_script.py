"""Accidents of the PC and deeds of the operator, played by `hil run --emulate`."""

import json

import pytest

from tests.hil.control.harness import query, write_experiment

RUN = ("--emulate", "--speed", "max", "--no-ui", "--out", "run")


def play(hil, tmp_path, *script, until="12 min"):
    return hil("run", write_experiment(tmp_path, {"emulator": {"script": script}}), *RUN, "--until", until)


def logged(tmp_path, kind):
    return [text for (text,) in query(tmp_path / "run", "SELECT message FROM events WHERE kind = ?", kind)]


def fed_ml(tmp_path):
    return json.loads((tmp_path / "run/status.json").read_text())["pumps"]["feed"]["total_ml"]


@pytest.mark.parametrize("deed", ["kill", "hang", "pc-off", "power-cut", "stop"])
def test_the_run_goes_on_after_an_outage_and_makes_nothing_up(hil, tmp_path, deed):
    assert play(hil, tmp_path, {"do": deed, "at": "170 s", "for": "5 min"}).status == 0
    assert len(logged(tmp_path, "gap")) == 1
    assert fed_ml(tmp_path) == pytest.approx(70, abs=4)  # seven of twelve minutes, at 10 mL each


def test_the_operator_overrides_samples_and_edits(hil, tmp_path):
    script = [
        {"do": "set", "value": "0 /h", "at": "90 s", "for": "2 min"},
        {"do": "sample", "value": "15 mL", "at": "4 min"},
        {"do": "edit", "target": "profile.1.hold", "value": "0.3 /h", "at": "355 s", "for": "1 s"},
    ]
    assert play(hil, tmp_path, *script).status == 0
    assert query(tmp_path / "run", "SELECT withdrawn_ml FROM lab_samples") == [(15,)]
    assert fed_ml(tmp_path) == pytest.approx(4 * 10 + 6 * 5, abs=2)


def test_a_resume_plays_what_is_still_to_come(hil, tmp_path):
    play(hil, tmp_path, {"do": "kill-service", "at": "70 s"}, {"do": "kill", "at": "5 min"}, until="3 min")
    assert hil("resume", "run", "--until", "9 min", "--no-ui").status == 0
    assert sum("the controller died" in text for text in logged(tmp_path, "gap")) == 1
    assert sum("service has died" in text for text in logged(tmp_path, "alarm")) == 1


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ({"do": "sample"}, '"sample" needs a value'),
        ({"do": "kill", "target": "feed"}, '"kill" takes no target'),
        ({"do": "refill", "target": "fed"}, 'there is no "fed" to refill'),
        ({"do": "edit", "target": "profile.7.hold", "value": "1 /h"}, 'no "profile.7.hold" to edit'),
    ],
)
def test_a_bad_entry_is_named(hil, tmp_path, entry, complaint):
    result = play(hil, tmp_path, entry | {"at": "1 min"})
    assert (result.status, complaint in result.err) == (2, True)
