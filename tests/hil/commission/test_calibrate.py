import io
import signal
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

from hil.commission import walkthrough
from hil.commission.walkthrough import parse_number
from hil.commission.workbench import Workbench
from hil.emulation.lab import EmulatedLab
from hil.errors import InputError
from hil.experiment.calibration import Curve
from hil.experiment.load import load_experiment

FILE = """# my bench
vessel = { volume = "1 L" }
[buses]
usb = { port = "COM1" }
rs485 = { port = "COM2", format = "8N1", baud = 115200 }
scale = { port = "COM3" }
[devices]
pump = { driver = "ismatec-reglo-icc", bus = "usb" }
analog = { driver = "waveshare-ao", bus = "rs485", signal = "0-10V", pumps.1 = { max_rate_ml_min = 20 } }
probe = { driver = "hamilton-dencytee", bus = "rs485", address = 2 }
scale = { driver = "mettler-sics", bus = "scale" }
[sensors]
OD = { source = "probe.cell_density" } # the probe
medium = { source = "scale.weight" }
[pumps]
feed = { source = "FEED" }
harvest = { source = "pump.2" }
[bottles]
feed = { volume = "2 L", sensor = "medium" }
[emulator]
pumps = { feed = 0.9 }
"""


@pytest.fixture
def calibrate(hil, monkeypatch):
    def run(*arguments, typed="", feed="pump.1"):
        if not Path("bench.toml").exists():
            Path("bench.toml").write_text(FILE.replace("FEED", feed))
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        return hil("calibrate", "bench.toml", *arguments)

    return run


def stored():
    (path,) = Path().glob("*.calibration.toml")
    return tomllib.loads(path.read_text())


@pytest.mark.parametrize("feed", ["pump.1", "analog.1"])
def test_the_bottles_balance_finds_the_pumps_true_factor(calibrate, feed):
    assert calibrate("feed", "--emulate", "--repeats", "2", typed="\n", feed=feed).status == 0
    assert stored()["factor"] == pytest.approx(0.9, abs=0.01)
    assert set(stored()) == {"version", "kind", "name", "source", "date", "points", "error", "factor"}


def test_typed_weights_take_a_comma_and_are_asked_again_if_unclear(calibrate):
    result = calibrate("harvest", "--emulate", "--volume", "5 mL", typed="\n5,4\n\n5,600\n5.6\n\n\n")
    assert "could be thousands" in result.out
    assert (stored()["points"], stored()["factor"]) == ([[5, 5.4], [5, 5.6]], 1.1)


def test_an_early_end_keeps_the_points_so_far(calibrate):
    result = calibrate("harvest", "--emulate", "--volume", "5 mL", typed="\n5.4\n")
    assert result.status == 1
    assert "--point=5=5.4" in result.err


def test_ctrl_c_in_mid_dose_stops_a_pump_that_would_run_on(calibrate, monkeypatch):

    watch, leave, ends = Workbench._watch, EmulatedLab.__exit__, []

    def interrupt(bench, *arguments):
        bench._bench.host.sleep(3.0)
        signal.raise_signal(signal.SIGINT)
        return watch(bench, *arguments)

    monkeypatch.setattr(Workbench, "_watch", interrupt)
    monkeypatch.setattr(
        EmulatedLab, "__exit__", lambda lab, *_: (ends.append(lab.pc.rig.report()), leave(lab))[1]
    )
    assert calibrate("feed", "--emulate", "--prime", typed="\n", feed="analog.1").status == 1
    assert (len(ends[0]["doses"]["feed"]), ends[0]["running"]) == (1, [])


def test_a_sensor_is_read_in_each_standard(calibrate):
    assert calibrate("OD", "--emulate", typed="1\n2\n\n").status == 0
    assert [reading for reading, _ in stored()["points"]] == pytest.approx([0.5, 0.5], rel=0.01)


@pytest.mark.parametrize(("shape", "at_three"), [("linear", 80 / 7), ("polynomial", 10), ("table", 11)])
def test_a_curve_is_applied_to_the_file_and_copied_by_a_run(calibrate, hil, shape, at_three):
    points = [f"--point={x}={1 + x * x}" for x in (0, 1, 2, 4)]
    assert calibrate("OD", "--fit", shape, "--apply", *points).status == 0
    assert "# the probe" in Path("bench.toml").read_text()
    loaded = load_experiment("bench.toml")
    curve = loaded.file.sensors["OD"].calibration
    assert curve.apply(3) == pytest.approx(at_three)
    assert curve.apply(curve.invert(7)) == pytest.approx(7)
    if shape == "table":
        assert (
            hil(
                "run",
                "bench.toml",
                "--emulate",
                "--no-ui",
                "--until",
                "1 min",
                "--speed",
                "max",
                "--out",
                "run",
            ).status
            == 0
        )
        assert [path.name for path in Path("run").rglob("*calibration.toml")]


@pytest.mark.parametrize(
    ("name", "shape", "points", "named"),
    [
        ("feed", "linear", "6.5=6.21 6.5=62.3 6.5=6.19", "6.5=62.3"),
        ("feed", "linear", "6.5=0.98 6.5=6.19", "6.5=0.98"),
        ("feed", "linear", "6.5=62.3", "6.5=62.3"),
        ("OD", "linear", "1=0.1 2=0.2 3=3 4=0.4 5=0.5", "3=3"),
        ("OD", "polynomial", "1=1 2=9 10=10", "turns back between the points 2=9 and 10=10"),
    ],
)
def test_a_point_that_makes_no_sense_is_named_and_never_applied(calibrate, name, shape, points, named):
    arguments = [name, "--fit", shape, *(f"--point={point}" for point in points.split())]
    refusal = calibrate(*arguments, "--apply")
    assert (refusal.status, named in refusal.err) == (2, True)
    assert "calibration" not in Path("bench.toml").read_text()
    assert named in calibrate(*arguments).out


def test_an_earlier_calibration_is_never_replaced(calibrate):
    for grams in (9, 11):
        calibrate("feed", f"--point=10={grams}", "--apply")
    assert len(list(Path().glob("*.calibration.toml"))) == 2
    assert load_experiment("bench.toml").file.pumps["feed"].factor == 1.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "upgrade hil"),
        ('"pump"', '"sensor"', "not the calibration of a pump"),
        ("=", ":", "not a calibration file"),
    ],
)
def test_a_wrong_calibration_file_is_refused(calibrate, old, new, message):
    calibrate("feed", "--point=10=9", "--apply")
    (path,) = Path().glob("*.calibration.toml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"pumps.feed.calibration: .*{message}"):
        load_experiment("bench.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fed"], 'did you mean "feed"'),
        (["OD", "--prime"], "only a pump"),
        (["OD", "--point=1=2"], "needs 2 points"),
        (["OD", "--fit=table", "--point=1=2", "--point=2=5", "--point=3=4"], "only rise or only fall"),
        (["feed", "--point=10"], "like 10=9.82"),
        (["feed", "--point=10=0.01"], "primed"),
        (["feed", "--volume", "5"], "has no unit"),
        (["feed", "--emulate", "--rate", "1 L/min"], "to 13 mL/min"),
        (["feed", "--emulate", "--apply"], "emulated calibration"),
    ],
)
def test_bad_arguments_store_nothing(calibrate, arguments, message):
    result = calibrate(*arguments)
    assert (result.status, list(Path().glob("*.calibration.toml"))) == (2, [])
    assert message in result.err


@pytest.mark.parametrize("text", ["nan", "1e999", "1.2.3", "5 g", ""])
def test_only_plain_numbers_are_taken(text):
    with pytest.raises(ValueError, match="not a plain number"):
        parse_number(text)


def test_a_table_goes_on_past_its_ends():
    curve = Curve(table=[(20, 0), (4, 160), (12, 40)])
    assert [curve.apply(raw) for raw in (0, 4, 8, 12, 24)] == [220, 160, 100, 40, -20]


def test_a_probe_that_reads_the_same_in_two_standards_is_pointed_out(monkeypatch, capsys):
    answers, readings = iter(["4", "7", "10", ""]), iter([[4.0, 4.02], [4.01, 4.03], [9.9, 10.0]])
    monkeypatch.setattr("builtins.input", lambda _: next(answers))
    bench = SimpleNamespace(read=lambda _: next(readings))
    assert len(list(walkthrough.sensor_points(bench, "pH"))) == 3
    assert capsys.readouterr().out.count("the same as it read in 4;") == 1


def test_it_says_how_a_run_that_has_begun_gets_the_new_calibration(hil, calibrate):
    point = ("feed", "--point", "10=9", "--apply")
    hil("new", "turbidostat", "bench.toml")
    hil("run", "bench.toml", "--emulate", "--speed", "max", "--no-ui", "--until", "1 min", "--out", "run")
    assert "A run that has begun keeps the old one" in calibrate(*point).out
    assert "run --apply`" in hil("calibrate", "run/experiment.toml", *point).out
