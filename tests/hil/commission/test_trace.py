"""`--trace` keeps the bytes, above all when a device does not answer."""

from pathlib import Path

import pytest

from hil.emulation.rig import Rig
from tests.hil.emulation.benches import lone

FIRST_QUESTION = "line > 01 03 05 07 00 08"


def write(*faults):
    emulator = {"faults": [{"fault": fault, "target": "line"} for fault in faults]}
    tables = {"sensors": {"y": {"source": "it.ph"}}, "emulator": emulator}
    Path("e.toml").write_text(lone("hamilton-ph", tables=tables).text)


@pytest.mark.parametrize(("fault", "line"), [("silent", FIRST_QUESTION), ("unplug", "line not opened: ")])
@pytest.mark.parametrize(
    ("command", "path"),
    [(("run", "--no-ui", "--speed", "max", "--out", "run"), "run/wire.log"), (("check",), "wire.log")],
)
def test_a_device_that_fails_to_connect_is_traced(hil, command, path, fault, line):
    write(fault)
    result = hil(command[0], "e.toml", "--emulate", "--trace", *command[1:])
    assert (result.status, f"The wire trace is in {Path(path)}" in result.err) == (2, True)
    assert line in Path(path).read_text()


def test_a_calibration_is_traced_and_nothing_is_written_unasked(hil, monkeypatch):
    write()
    answers = iter(["4", ""] * 2)
    monkeypatch.setattr("builtins.input", lambda _: next(answers))
    hil("calibrate", "e.toml", "y", "--emulate")
    assert not Path("wire.log").exists()
    hil("calibrate", "e.toml", "y", "--emulate", "--trace")
    assert FIRST_QUESTION in Path("wire.log").read_text()


def test_a_scan_is_traced(hil):
    with Rig(lone("hamilton-ph", port="tcp://gateway"), seed=0) as rig:
        result = hil("scan", rig.ports["line"], "--addresses", "1", "--timeout", "20 s", "--trace")
    assert 'driver = "hamilton-ph"' in result.out
    assert "01 03 05 07 00 08" in Path("wire.log").read_text()
