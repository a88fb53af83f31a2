"""`hil train`."""

import json
from pathlib import Path

import numpy as np
import pytest

from hil.experiment.files import EXAMPLES
from observers.learned.maps import read_map

QUICK = ("--runs", 8, "--window", 3, "--size", 1)


def test_a_missing_map_is_trained_and_then_serves_the_experiment(hil):
    assert hil("new", "van-der-pol").status == 0
    Path("van-der-pol.map.json").unlink()
    Path("data.csv").write_text("time,y\n0,2.5\n0.1,3\n0.2,3.4\n")
    assert hil("replay", "van-der-pol.toml", "data.csv", "--out", "out.csv").status == 2
    result = hil("train", "van-der-pol.toml", *QUICK)
    assert result.status == 0, result.err
    assert 'learned-mho = { map = "van-der-pol.map.json" }' in result.out
    assert json.loads(Path("van-der-pol.map.json").read_text())["version"] == 1
    assert (
        "learned-mho: 2 starting, 1 ok"
        in hil("replay", "van-der-pol.toml", "data.csv", "--out", "out.csv").out
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ecoli-light", "--window 3"),
        ("van-der-pol-noise-free", "--no-noise --grid 4 --window 10 --size 5 --beta 0.5"),
    ],
)
def test_a_shipped_map_is_what_its_stated_command_gives(hil, name, options):
    example = name.removesuffix("-noise-free")
    assert options in (EXAMPLES / f"{example}.toml").read_text()
    assert hil("train", example, *options.split(), "--out", "new.json").status == 0
    new, shipped = read_map(Path("new.json")), read_map(EXAMPLES / f"{name}.map.json")
    assert (new.equations, new.values, new.targets.keys()) == (
        shipped.equations,
        shipped.values,
        shipped.targets.keys(),
    )
    for target, curve in shipped.targets.items():
        assert new.targets[target].error == pytest.approx(curve.error, rel=1e-3)
        assert np.allclose(new.targets[target].gamma, curve.gamma, atol=1e-3)


def test_a_chemostat_is_trained_around_its_profile(hil):
    assert hil("train", "haldane-digester", *QUICK, "--for", "10 d").status == 0
    learned = read_map(Path("haldane-digester.map.json"))
    assert (learned.period, list(learned.targets)) == (pytest.approx(0.1), ["s"])
    assert 0.8 * 0.4 <= learned.inputs["D"][0] < 0.4 < 0.7 < learned.inputs["D"][1] <= 1.2 * 0.7


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--target", "X1"], 'did you mean "x1"?'),
        (["--for", "0.2 h"], "too short for the window"),
        (["--for", "3 mL"], "--for: "),
        (["--runs", 10**6], "500,000 samples at most"),
        (["--beta", "nan"], "beta: it must be above 0"),
        (["--out", "nowhere/map.json"], "there is no folder"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(hil, options, complaint):
    result = hil("train", "van-der-pol", *options)
    assert (result.status, complaint in result.err) == (2, True), result.err
    assert not list(Path().iterdir())


def test_the_experiment_file_is_never_overwritten(hil):
    hil("new", "van-der-pol")
    assert "would be lost" in hil("train", "van-der-pol.toml", "--out", "van-der-pol.toml").err


def test_a_profile_that_feedback_decides_is_refused(hil):
    result = hil("train", "turbidostat")
    assert (result.status, "measurements decide the feed" in result.err) == (2, True), result.err


def test_a_doubtful_sensors_own_variable_is_a_target_and_the_symbols_of_its_errors_are_not(hil):
    Path("e.toml").write_text(
        'timing.cycle = "30 min"\nmodel.use = "monod"\n'
        '[sensors.X]\nnoise.floor = 0.02\ndrift = [0, 0.01]\nlag = ["1 min", "9 min"]\n'
    )
    assert hil("train", "e.toml", "--for", "5 h", *QUICK).status == 0
    assert list(read_map(Path("e.map.json")).targets) == ["X", "S", "growth"]
    with Path("e.toml").open("a") as file:
        file.write('[observers]\nlearned-mho = { map = "e.map.json", blend = 0.5 }\n')
    Path("data.csv").write_text("time,X\n0,0.1\n0.5,0.12\n1,0.15\n1.5,0.18\n")
    assert "3 starting" in hil("replay", "e.toml", "data.csv", "--out", "out.csv").out
