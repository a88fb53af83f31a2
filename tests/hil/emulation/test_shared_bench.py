"""Several experiment files on one emulated bench."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import drivers
from hil.emulation import standalone
from hil.emulation.pc import EmulatedPc
from hil.emulation.rig import Rig
from hil.errors import InputError
from hil.experiment.load import load_experiment
from tests.hil.emulation.benches import experiment


def vessel(stem, number, probe=None, **tables):
    """Each file has its own names for the line and the pump that all share."""
    devices = {
        f"pump {stem}": {"driver": "ismatec-reglo-icc", "bus": f"usb {stem}"},
        "probe": {"driver": "hamilton-dencytee", "bus": "rs485", "address": number} | (probe or {}),
    }
    base = {
        "model": {"use": "droop"},
        "buses": {f"usb {stem}": {"port": "COM1"}, "rs485": {"port": "COM2"}},
        "devices": devices,
        "sensors": {"S": {"source": "probe.cell_density"}},
        "pumps": {"feed": {"source": f"pump {stem}.{number}"}},
        "emulator": {"initial": {"X": 0, "S": 10 * number}},
    }
    return replace(experiment(**base | tables), path=Path(f"{stem}.toml"))


@pytest.fixture
def rig():
    return Rig([vessel("a", 1), vessel("b", 2)], seed=0)


def test_one_pump_and_one_line_serve_two_cultures(rig):
    with EmulatedPc(rig) as pc:
        pump, line = (drivers.Bus(port, host=pc) for port in ("COM1", "COM2"))
        reglo = drivers.create_device("ismatec-reglo-icc", pump, {})
        reglo.connect()
        rig.vessels["a"].inject("blocked", "feed")
        for head in (reglo.pumps["1"], reglo.pumps["2"]):
            head.start(head.plan(100, 3600))
        pc.sleep(3700)
        probes = [drivers.create_device("hamilton-dencytee", line, {"address": n}) for n in (1, 2)]
        read = [probe.read(["cell_density"])["cell_density"].value for probe in probes]
    assert read == pytest.approx([10, (20_000 + 10_000) / 1100], rel=1e-4)
    reports = rig.report()["vessels"]
    assert [reports[name]["totals_ml"]["feed"] for name in "ab"] == pytest.approx([0, 100])


def test_a_fault_of_a_shared_device_befalls_all_and_either_can_mend_it(rig):
    rig.vessels["b"].inject("silent", "pump b")
    rig.vessels["b"].inject("wear", "feed")
    assert [fault["target"] for fault in rig.vessels["a"].snapshot()["faults"]] == ["pump a"]
    rig.vessels["a"].inject("mend", "pump a")
    assert [fault["target"] for fault in rig.vessels["b"].snapshot()["faults"]] == ["feed"]


def test_the_bench_restores_whole_and_a_view_restores_alone(rig):
    rig.vessels["b"].vessel.tubes["feed"].motor.run(10)
    rig.vessels["b"].inject("wear", "feed")
    rig.advance(100)
    whole, alone = Rig([vessel("a", 1), vessel("b", 2)], seed=0), Rig(vessel("b", 2), seed=0)
    whole.restore(json.loads(json.dumps(rig.snapshot())))
    alone.restore(rig.vessels["b"].snapshot())
    for each in (rig, whole, alone):
        each.advance(600)
    assert rig.vessels["b"].truth() == whole.vessels["b"].truth() == alone.truth()
    assert alone.totals_ml() == pytest.approx({"feed": 70})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: vessel("a", 2), "same name"),
        (lambda: vessel("b", 1, {"driver": "hamilton-ph"}, sensors={}), "already has address 1"),
        (
            lambda: vessel("b", 2, buses={"usb b": {"port": "COM1", "baud": 300}, "rs485": {"port": "COM2"}}),
            "b.toml: buses.usb b: COM1 runs at 300",
        ),
    ],
)
def test_files_that_cannot_share_a_bench_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        Rig([vessel("a", 1), other()], seed=0)


def test_the_command_writes_a_copy_of_each_file_and_the_truth_of_each(hil, monkeypatch):
    monkeypatch.setattr(standalone, "serve", lambda *_: None)
    for number, stem in enumerate("ab", 1):
        Path(f"{stem}.toml").write_text(vessel(stem, number).text)
    assert hil("emulate", "a.toml", "b.toml", "--truth", "truth.json").status == 0
    a, b = (load_experiment(f"{stem}.emulated.toml").file.buses for stem in "ab")
    assert a["usb a"].port == b["usb b"].port != a["rs485"].port == b["rs485"].port
    truth = json.loads(Path("truth.json").read_text())["vessels"]
    assert (truth["a"]["truth"]["S"], truth["b"]["truth"]["S"]) == (10, 20)
