import os

import pytest

from hil.errors import InputError
from hil.experiment.files import shipped_examples
from hil.experiment.load import load_experiment
from hil.units import DURATION, EVERYDAY, RATE, VOLUME, factor

DROOP = shipped_examples()["droop-chemostat"].read_text()


def problems(tmp_path, *edits):
    text = DROOP
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_experiment(tmp_path / "mine.toml")
    return [problem.removeprefix(f"{tmp_path}{os.sep}") for problem in caught.value.problems]


MISTAKES = [
    (
        'hold = "0.97 /d"',
        'hold = "0.5 mL"',
        'profile[2].hold: "0.5 mL" is a volume; a dilution rate looks like',
    ),
    ('cycle = "15 min"', 'cycel = "15 min"', 'timing.cycel: unknown key; did you mean "cycle"?'),
    ('volume = "1.8 L"', "volume = 1.8", "vessel.volume: 1.8 has no unit"),
    ("mu_bar = [1.6, 3.0]", "mu_bar = [3.0, 1.6]", "model.parameters.mu_bar: the interval is backwards"),
    ("S_in = 100", "Sin = 100", 'model.inputs.Sin: the model has no such symbol here; did you mean "S_in"?'),
    ("address = 1", "address = 300", "devices.probe.address: "),
    ('"/dev/ttyUSB1"', '"tcp://plc:port"', "buses.usb.port: "),
    ('source = "pump.2"', 'source = "pmup.2"', 'pumps.harvest.source: there is no device "pmup"'),
    ("horizon = 5", "horizn = 5", "horizon"),
    ('use = "droop"', 'use = "drop"', 'did you mean "droop"?'),
    ("[sensors.X]", "[sensors.x]", 'sensors.x: the model has no such symbol; did you mean "X"?'),
    ('max_volume = "2.0 L"', 'max_volume = "1 L"', "vessel.max_volume: is less than the volume"),
    ('bus = "usb"', 'bus = "USB"', 'devices.pump.bus: there is no bus "USB"; did you mean "usb"?'),
]


@pytest.mark.parametrize(("old", "new", "expected"), MISTAKES)
def test_one_mistake_gives_one_message_with_its_file_and_line(tmp_path, old, new, expected):
    line = DROOP[: DROOP.index(old)].count("\n") + 1
    (problem,) = problems(tmp_path, (old, new))
    assert problem.startswith(f"mine.toml:{line}: ")
    assert expected in problem


def test_all_mistakes_are_reported_at_once(tmp_path):
    found = problems(tmp_path, *((old, new) for old, new, _ in MISTAKES[:9]))
    assert len(found) == 9
    assert all(any(expected in problem for problem in found) for _, _, expected in MISTAKES[:9])


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ('"15 min"', "15 min", "go in quotes"),
        ("slope = 21.0", "slope = 21,5", "decimal point"),
        ('"droop"', "\u201cdroop\u201d", "curly quotes"),
        ("format = 1", "format = 2", "upgrade hil"),
    ],
)
def test_a_file_that_cannot_be_parsed_gets_its_usual_cure(tmp_path, old, new, cure):
    assert cure in problems(tmp_path, (old, new))[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_by_notepad_loads(tmp_path, encoding):
    text = DROOP.replace("Dunaliella chemostat", "Algue n°2 à 25 µM").replace("\n", "\r\n")
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    assert load_experiment(tmp_path / "mine.toml").name == "Algue n°2 à 25 µM"


def test_an_unknown_code_page_is_named_and_not_guessed(tmp_path, monkeypatch):
    (tmp_path / "mine.toml").write_bytes(DROOP.replace("Dunaliella chemostat", "Хемостат").encode("cp1251"))
    monkeypatch.setattr("locale.getencoding", lambda: "UTF-8")
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load_experiment(tmp_path / "mine.toml")
    monkeypatch.setattr("locale.getencoding", lambda: "cp1251")
    assert load_experiment(tmp_path / "mine.toml").name == "Хемостат"


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        *((RATE, text, 0.5 / 86400) for text in ("0.5 /d", "0.5/day", "0.5 1/d", "0.5 d-1", "0.5 per day")),
        *((VOLUME, text, 1800) for text in ("1.8 L", "1.8l", "1800 ml", "1.8e6 µL", "1.8 litres")),
        *((DURATION, text, 5400) for text in ("90 min", "1.5h", "1.5 hours", "1.5 Hours", "1.5 hrs")),
    ],
)
def test_quantities_read_in_their_usual_spellings(kind, text, value):
    assert kind.parse(text) == pytest.approx(value, rel=1e-14)


def test_the_everyday_units_agree_with_pint():
    for source, (kind, _) in EVERYDAY.items():
        for target in (unit for unit in EVERYDAY if EVERYDAY[unit][0] == kind):
            assert factor(source, target) == pytest.approx(factor(f" {source}", target), rel=1e-14)


@pytest.mark.parametrize("text", ["1,800 mL", "-1 L", "1e999 L", "L", "1 L**9**9**9", "1 (", "2 m"])
def test_a_doubtful_quantity_is_refused(text):
    with pytest.raises(ValueError, match="a volume looks like"):
        VOLUME.parse(text)


def test_a_scheduled_input_is_averaged_over_the_stretch_that_it_changes_in(tmp_path):
    schedule = 'schedule = { S_in = [["0 d", 80], ["10 s", 120]] }'
    (tmp_path / "mine.toml").write_text(DROOP.replace("inputs = { S_in = 100 }", schedule))
    experiment = load_experiment(tmp_path / "mine.toml")
    means = [experiment.scheduled_inputs(*span)["S_in"] for span in [(0, 0), (0, 10), (0, 40), (10, 20)]]
    assert means == [80, 80, 110, 120]
